//! `smc backup` and `smc restore`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use lab::{Fleet, PASSWORD, sandboxed};

use crate::{assert_only_open, opening, web_host};

#[test]
fn a_restored_smc_shows_who_is_ahead_and_deploys_again() {
    sandboxed(|| {
        let mut fleet = Fleet::with(None, "[login]\ntoken_lifetime = \"1h\"\n");
        let agent = web_host(&mut fleet, "a");
        let admin = fleet.senior("ada", "X");
        admin.deploy(&opening(80, &["a"]));

        let backup = Fleet::file("backup", "");
        fleet.smc.cli(&["backup", &backup]).ok();
        assert_eq!(
            fs::metadata(&backup).unwrap().permissions().mode() & 0o777,
            0o600
        );

        admin.deploy(&opening(81, &["a"]));
        admin.cli(&["ban", "192.0.2.7", "--yes"]).ok();

        fleet
            .smc
            .cli(&["restore", &backup])
            .fails(1, "stop it first");

        fleet.smc.kill();
        let lost = std::mem::replace(&mut fleet.smc.directory, Fleet::path("new"));
        fleet.smc.cli(&["restore", &backup]).ok();

        for file in ["ca.pem", "smc.toml"] {
            assert_eq!(
                fs::read(lost.join(file)).unwrap(),
                fs::read(Fleet::path("new").join(file)).unwrap()
            );
        }

        fleet.smc.start();

        // The admin's token and the agent's certificate are from before the restore.
        admin.await_state("a", "ahead");
        assert_eq!(admin.firewall("a")["in_sync"], false);
        assert_only_open(&fleet, &agent, 81);

        admin.log_in(&fleet.smc, PASSWORD).ok();
        admin.cli(&["deploy", "--yes"]).ok();
        admin.await_state("a", "in_sync");
        assert_only_open(&fleet, &agent, 80);

        admin
            .cli(&["unban", "192.0.2.7", "--yes"])
            .fails(1, "--force");
        assert!(agent.host.netns.nft("list ruleset").contains("192.0.2.7"));

        admin.cli(&["unban", "192.0.2.7", "--force", "--yes"]).ok();
        assert!(!agent.host.netns.nft("list ruleset").contains("192.0.2.7"));
    });
}

#[test]
fn a_bad_backup_changes_nothing_and_a_good_one_keeps_what_it_replaces() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let backup = Fleet::file("backup", "");

        // The second replaces the first.
        for _ in 0..2 {
            fleet.smc.cli(&["backup", &backup]).ok();
        }

        fleet.smc.join_token("later", "X");
        fleet.smc.kill();

        let smc = &fleet.smc;
        let knows_later = || {
            smc.cli(&["space", "read", "firewallC", "key(later)"])
                .status
                == 0
        };

        let notes = Fleet::file("notes", "mine");
        smc.cli(&["backup", &notes]).fails(1, "is not a backup");
        assert_eq!(fs::read_to_string(&notes).unwrap(), "mine");

        let good = fs::read(&backup).unwrap();
        let changed = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
        for (bytes, words) in [
            (Vec::new(), "not a file that `smc backup` wrote"),
            (good[..good.len() - 1].to_vec(), "damaged or cut short"),
            (
                changed(good.len() / 2, !good[good.len() / 2]),
                "damaged or cut short",
            ),
            (
                changed("{\"spacewall_backup\":".len(), b'2'),
                "use a newer release",
            ),
        ] {
            fs::write(&notes, bytes).unwrap();
            smc.cli(&["restore", &notes]).fails(1, words);
        }

        assert!(knows_later());

        let restored = smc.cli(&["restore", &backup, "--json"]).json();
        assert!(!knows_later());

        let kept = format!("{}/smc.db", restored["replaced"].as_str().unwrap());
        fs::rename(kept, smc.directory.join("smc.db")).unwrap();
        assert!(knows_later());
    });
}

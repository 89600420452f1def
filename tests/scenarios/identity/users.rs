//! Built-in users, job tokens, and the key that signs logins.

use lab::{Admin, CommandResult, Fleet, PASSWORD, Smc, eventually, run, sandboxed};
use serde_json::json;

use crate::{assert_cut_off, follower, opening, reconfigure};

fn use_token(smc: &Smc, admin: &Admin, token: &str) -> CommandResult {
    run(
        &mut admin.command(&[
            "login",
            &smc.address,
            "--ca",
            &smc.ca(),
            "--token-file",
            "-",
        ]),
        token,
    )
}

#[test]
fn a_change_to_a_user_ends_their_open_connections() {
    sandboxed(|| {
        let fleet = Fleet::start();
        let smc = &fleet.smc;
        let ann = fleet.admin("ann", "X");
        let bob = fleet.admin("bob", "X");

        let cut_off_by = |change: &[&str]| {
            let open = follower(smc, &ann);
            smc.cli(&[&["user"], change].concat()).ok();
            assert_cut_off(open);
            ann.cli(&["whoami"]).fails(3, "your account has changed");
        };
        cut_off_by(&["set", "ann", "--role", "admin", "--role", "auditor"]);
        ann.log_in(smc, PASSWORD).ok();
        cut_off_by(&["disable", "ann"]);
        ann.log_in(smc, PASSWORD).fails(3, "wrong");

        assert_eq!(
            smc.cli(&["user", "list", "--json"]).json()[0],
            json!({"name": "ann", "roles": ["admin", "auditor"], "affiliations": ["X"], "login": "password", "disabled": true})
        );

        smc.cli(&["user", "enable", "ann"]).ok();
        ann.cli(&["whoami"]).fails(3, "your account has changed");
        ann.log_in(smc, PASSWORD).ok();
        cut_off_by(&["remove", "ann"]);
        smc.cli(&["user", "disable", "ann"])
            .fails(1, "there is no user `ann`");
        smc.cli(&["user", "set", "bob", "--role", "smc"])
            .fails(1, "for machines");
        smc.cli(&["user", "set", "bob"]).fails(2, "--role");
        bob.cli(&["whoami"]).ok();
        smc.join_token("ann", "X");
    });
}

#[test]
fn passwords_are_changed_by_their_owner_or_the_operator() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let ann = fleet.admin("ann", "X");
        let smc = &mut fleet.smc;

        let elsewhere = Admin {
            name: "ann".into(),
            home: Fleet::path("laptop"),
        };
        elsewhere.log_in(smc, PASSWORD).ok();

        let change = |lines: &str| run(&mut ann.command(&["password", "--password-stdin"]), lines);
        change("a guess\nsecond\n").fails(3, "wrong");
        change(PASSWORD).fails(1, "two lines");
        change(&format!("{PASSWORD}\r\nsecond\r\n")).ok();
        ann.cli(&["whoami"]).ok();
        elsewhere
            .cli(&["whoami"])
            .fails(3, "your account has changed");
        elsewhere.log_in(smc, PASSWORD).fails(3, "wrong");
        elsewhere.log_in(smc, "second").ok();

        smc.kill();

        run(
            &mut smc.command(&["user", "password", "ann", "--password-stdin"]),
            "third",
        )
        .ok();
        smc.start();
        ann.cli(&["whoami"]).fails(3, "your account has changed");
        ann.log_in(smc, "third").ok();
    });
}

#[test]
fn guessing_is_throttled_without_locking_the_user_out() {
    sandboxed(|| {
        let fleet = Fleet::start();
        let smc = &fleet.smc;
        let ann = fleet.admin("ann", "X");
        let from_the_client = |password: &str| {
            let mut login = fleet.client.netns.command(lab::program("admin-tui"));
            login.args([
                "login",
                &smc.address,
                "--ca",
                &smc.ca(),
                "--user",
                "ann",
                "--password-stdin",
            ]);

            run(
                login.env("XDG_CONFIG_HOME", Fleet::path("guesser")),
                password,
            )
        };

        let guesses = (0..25).position(|_| {
            from_the_client("a guess")
                .fails(3, "wrong")
                .stderr
                .contains("too many")
        });
        assert!(guesses.is_some_and(|guesses| guesses >= 10), "{guesses:?}");

        ann.log_in(smc, PASSWORD).ok();
    });
}

#[test]
fn a_job_deploys_with_a_token_until_it_is_revoked() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let _firewall = fleet.firewall("FW24", "X");
        let job = Admin::new("ci");
        let smc = &fleet.smc;

        let add_user = [
            "user",
            "add",
            "ci",
            "--role",
            "admin",
            "--role",
            "seniorAdmin",
            "--affiliation",
            "X",
            "--no-password",
        ];

        smc.cli(&add_user).ok();
        job.log_in(smc, PASSWORD).fails(3, "wrong");
        let add = |name: &str, lifetime: &str| {
            smc.cli(&["token", "add", name, "--user", "ci", "--expires", lifetime])
        };
        let nightly = add("nightly", "1d").ok();
        let spare = add("spare", "1d").ok();
        let brief = add("brief", "1s").ok();

        add("nightly", "1d").fails(1, "revoke it first");
        let (start, secret) = nightly.trim().rsplit_once('.').unwrap();
        use_token(smc, &job, &format!("{start}.0{secret}")).fails(3, "not from this SMC");
        assert!(
            use_token(smc, &job, &nightly)
                .ok()
                .contains("Logged in as ci")
        );

        job.deploy(&opening(80));
        let listed = smc.cli(&["token", "list", "--json"]).json();
        assert_eq!(
            (&listed[1]["name"], &listed[1]["user"]),
            (&json!("nightly"), &json!("ci"))
        );

        for container in ["userC", "auditC"] {
            assert!(
                !smc.cli(&["space", "read", container, "any(ALL)"])
                    .ok()
                    .contains(secret)
            );
        }

        let open = follower(smc, &job);
        smc.cli(&["token", "revoke", "nightly", "--user", "ci"])
            .ok();
        assert_cut_off(open);

        use_token(smc, &job, &nightly).fails(3, "revoked");
        eventually("the brief token expires", || {
            use_token(smc, &job, &brief).stderr.contains("expired")
        });
        use_token(smc, &job, &spare).ok();
        smc.cli(&["user", "disable", "ci"]).ok();
        job.cli(&["whoami"]).fails(3, "disabled");
        smc.cli(&["user", "remove", "ci"]).ok();
        smc.cli(&add_user).ok();
        job.cli(&["whoami"]).fails(3, "revoked");
    });
}

#[test]
fn token_keys_rotate_without_logging_anyone_out() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let ann = fleet.admin("ann", "X");
        let bob = fleet.admin("bob", "X");

        let key = |smc: &Smc| {
            // A rotation locks the entry until it commits.
            let read = [
                "space",
                "read",
                "keyC",
                "key(keys)",
                "--timeout",
                "10s",
                "--json",
            ];

            smc.cli(&read).json()[0]["value"]["token_key"].clone()
        };

        let first = key(&fleet.smc);
        let smc = &mut fleet.smc;
        smc.cli(&["keys", "rotate"]).ok();

        let second = key(smc);
        assert!(first.is_array() && first != second);

        bob.log_in(smc, PASSWORD).ok();

        reconfigure(smc, "[login]\nkey_lifetime = '2s'\n");
        eventually("the key rotates by itself", || key(smc) != second);
        bob.cli(&["whoami"]).ok();

        let open = follower(smc, &ann);
        smc.cli(&["keys", "rotate", "--log-out"]).ok();
        assert_cut_off(open);

        bob.cli(&["whoami"]).fails(3, "not valid");
        bob.log_in(smc, PASSWORD).ok();
        bob.cli(&["whoami"]).ok();
    });
}

#[test]
fn automatic_bans_end_with_the_standing_of_their_admin() {
    sandboxed(|| {
        let fleet = Fleet::start();
        let smc = &fleet.smc;
        let watcher = fleet.admin("watcher", "X");
        let _tokens = ["FW24", "FW42"].map(|id| smc.join_token(id, "X"));

        let raise = |from: &str| {
            for source in ["FW24", "FW42"] {
                let alert = json!({"source": source, "kind": "alert", "time": jiff::Timestamp::now(), "count": 1, "from": from});
                smc.write_event(&alert);
            }

            watcher.await_event(&[], |event| {
                event["kind"] == "correlated" && event["from"] == from
            });
        };

        let changes: [&[&str]; 3] = [
            &["disable", "a"],
            &["remove", "b"],
            &["set", "c", "--role", "admin"],
        ];

        for (number, change) in changes.into_iter().enumerate() {
            let banned = format!("192.0.2.{number}");
            let spared = format!("198.51.100.{number}");

            fleet
                .senior(change[1], "X")
                .cli(&["defence", "--auto-ban", "1h"])
                .ok();
            raise(&banned);
            eventually("the source is banned", || {
                watcher.cli(&["bans"]).ok().contains(&banned)
            });
            smc.cli(&[&["user"], change].concat()).ok();

            assert_eq!(
                watcher.cli(&["defence", "--json"]).json()["auto_ban_seconds"],
                0
            );

            raise(&spared);
        }

        // Alerts are handled in turn, so by this one all the earlier ones are done with.
        raise("203.0.113.1");
        assert!(!watcher.cli(&["bans"]).ok().contains("198.51.100"));
    });
}

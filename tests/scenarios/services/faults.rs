//! Crashes, partitions and broken tools in each step of a deployment.

use std::fs;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use lab::{Admin, Agent, Fleet, eventually, sandboxed, succeed};
use nix::sys::signal::Signal;
use protocol::configure::Selection;
use space::ErrorKind;

use crate::{deployed_pair, opening, opens, runtime};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Stage,
    Apply,
    Prove,
    /// The commit is recorded, and B has not heard of it.
    Decide,
}

/// Injects a fault while B is held in each step in turn. Both hosts must end on the one recorded
/// outcome, and have rules throughout. The fault's last argument releases B.
fn in_each_step(inject_fault: impl Fn(&mut Fleet, &mut Agent, &dyn Fn())) {
    let mut fleet = Fleet::with(None, "[deployment]\nrevert_after = \"8s\"\n");
    let (a, mut b, senior) = deployed_pair(&mut fleet);
    let pause = |step: Step| {
        let hold = Fleet::path(&format!("{step:?}")).display().to_string();
        format!(
            "if [ -e {hold} ]; then touch {hold}.reached; while [ -e {hold} ]; do sleep 0.05; done; fi"
        )
    };

    b.before_nft(&format!(
        "case $1 in -c) {};; -j) [ $2 = -t ] || {{ {}; }};; esac",
        pause(Step::Stage),
        pause(Step::Apply)
    ));

    b.configure(&format!(
        "nft_timeout = \"1m\"\n[[health]]\ncommand = [\"sh\", \"-c\", \"{}\"]\ntimeout = \"1m\"",
        pause(Step::Prove)
    ));
    b.stop();
    fleet.bring_online(&mut b);

    let mut in_force = 80;
    for (port, step) in (81..).zip([Step::Stage, Step::Apply, Step::Prove, Step::Decide]) {
        let hold = Fleet::file(&format!("{step:?}"), "");
        senior.push(&opening(port, &["A", "B"])).ok();
        let soak = if step == Step::Decide { "2s" } else { "0s" };
        let mut client = senior.spawn(
            &["deploy", "--yes", "--soak", soak],
            &format!("{step:?}.log"),
        );

        if step == Step::Decide {
            eventually("B is proved", || client.log().contains("B: proved"));
            b.process().signal(Signal::SIGSTOP);
            eventually("the commit is recorded", || outcome(&senior) == "committed");
        } else {
            eventually("B is in the step", || {
                fs::exists(format!("{hold}.reached")).unwrap()
            });
        }

        inject_fault(&mut fleet, &mut b, &|| fs::remove_file(&hold).unwrap());
        let status = client.wait();
        assert_eq!(
            status == 0,
            outcome(&senior) == "committed",
            "{step:?}: {}",
            client.log()
        );

        assert_eq!(
            status == 0,
            step == Step::Decide,
            "{step:?}: {}",
            client.log()
        );

        let is_committed = status == 0;
        if is_committed {
            in_force = port;
        }
        let state = if is_committed { "in_sync" } else { "pending" };

        eventually(&format!("both run tcp/{in_force} after {step:?}"), || {
            assert!(a.rules().contains("policy drop") && b.rules().contains("policy drop"));
            let is_settled =
                |id| senior.firewall(id)["online"] == true && senior.firewall(id)["state"] == state;
            is_settled("A") && is_settled("B") && opens(&a, in_force) && opens(&b, in_force)
        });
    }
}

fn outcome(admin: &Admin) -> serde_json::Value {
    admin.cli(&["history", "--json"]).json()["deployments"][0]["state"].take()
}

#[test]
fn the_smc_is_killed_in_each_step() {
    sandboxed(|| {
        in_each_step(|fleet, b, release| {
            fleet.smc.kill();
            release();
            b.process().signal(Signal::SIGCONT);
            fleet.smc.start();
        });
    });
}

#[test]
fn an_agent_is_killed_in_each_step() {
    sandboxed(|| {
        in_each_step(|_, b, release| {
            b.kill();
            release();
            b.start();
        });
    });
}

#[test]
fn a_host_is_cut_off_in_each_step() {
    sandboxed(|| {
        in_each_step(|fleet, b, release| {
            b.host.disconnect();
            release();
            b.process().signal(Signal::SIGCONT);

            fleet
                .smc
                .cli(&[
                    "space",
                    "read",
                    "statusC",
                    "key(B) | query(online = false, 1)",
                    "--timeout",
                    "60s",
                ])
                .ok();

            b.host.reconnect();
        });
    });
}

#[test]
fn a_host_that_hears_nothing_reverts_at_its_deadline_and_after_a_reboot() {
    sandboxed(|| {
        let mut fleet = Fleet::with(None, "[deployment]\nrevert_after = \"3s\"\n");
        let (a, mut b, senior) = deployed_pair(&mut fleet);
        senior.push(&opening(81, &["A", "B"])).ok();

        let _client = senior.spawn(&["deploy", "--yes", "--soak", "10m"], "client.log");

        eventually("both try the rules", || opens(&a, 81) && opens(&b, 81));
        fleet.smc.kill();
        b.kill();
        b.host.netns.nft("flush ruleset");
        b.cli(&["restore"]).ok();
        assert!(opens(&b, 80));

        eventually("A reverts by itself", || opens(&a, 80));
    });
}

#[test]
fn an_nft_that_fails_or_hangs_leaves_every_host_as_it_was() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, mut b, senior) = deployed_pair(&mut fleet);
        b.configure("nft_timeout = \"3s\"");
        b.stop();
        fleet.bring_online(&mut b);
        senior.push(&opening(81, &["A", "B"])).ok();

        let once = Fleet::path("once").display().to_string();
        for first_argument in ["-c", "-j"] {
            for (fault, words) in [
                (
                    "echo 'Error: out of luck' >&2; exit 1",
                    "B: nft: Error: out of luck",
                ),
                ("sleep 600", "B: nft: it did not finish"),
            ] {
                fs::write(&once, "").unwrap();
                b.before_nft(&format!(
                    "if [ $1 = {first_argument} ] && rm {once} 2>/dev/null; then {fault}; fi"
                ));
                senior.cli(&["deploy", "--yes"]).fails(1, words);
                assert!(opens(&a, 80) && opens(&b, 80));
            }
        }

        senior.await_event(&["--firewall", "B", "--kind", "error"], |event| {
            event["message"].to_string().contains("out of luck")
        });
        senior.cli(&["deploy", "--yes"]).ok();
    });
}

#[test]
fn rules_that_cut_off_new_connections_to_the_smc_are_taken_back() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, b, senior) = deployed_pair(&mut fleet);
        b.host.netns.nft("table inet other { chain out { type filter hook output priority 5; udp dport 7443 ct state new drop; }; }");
        senior.push(&opening(81, &["A", "B"])).ok();

        senior.cli(&["deploy", "--yes"]).fails(
            1,
            "B: under the new rules it cannot open a connection to the SMC",
        );
        assert!(opens(&a, 80) && opens(&b, 80));
    });
}

#[test]
fn a_full_disk_on_either_side_changes_nothing() {
    sandboxed(|| {
        let small_disk = |name: &str| {
            let path = Fleet::path(name);
            fs::create_dir(&path).unwrap();

            succeed(
                Command::new("mount")
                    .args(["-t", "tmpfs", "-o", "size=24m", "small"])
                    .arg(&path),
                "",
            );

            path.join("filler")
        };

        let fillers = [small_disk("B"), small_disk("smc")];
        let fill = |filler| assert!(fs::write(filler, vec![0; 25 << 20]).is_err());
        let mut fleet = Fleet::start();
        let (a, b, senior) = deployed_pair(&mut fleet);
        senior.push(&opening(81, &["A", "B"])).ok();
        fill(&fillers[0]);
        senior.cli(&["deploy", "--yes"]).fails(1, "No space left");

        assert!(opens(&a, 80) && opens(&b, 80));

        fs::remove_file(&fillers[0]).unwrap();

        let mut client = senior.spawn(&["deploy", "--yes", "--soak", "3s"], "client.log");

        eventually("both are proved", || {
            client.log().matches(": proved").count() == 2
        });
        fill(&fillers[1]);
        assert_eq!(client.wait(), 1);
        assert!(client.log().contains("could not be stored") && opens(&a, 80) && opens(&b, 80));

        fs::remove_file(&fillers[1]).unwrap();
        senior.cli(&["deploy", "--yes"]).ok();
        assert!(opens(&a, 81) && opens(&b, 81));
    });
}

#[test]
fn another_organisations_flood_and_stalled_peers_stop_no_deployment() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, b, senior) = deployed_pair(&mut fleet);
        let stalled = fleet.firewall("Y1", "Y");
        let other = fleet.senior("other", "Y");
        other.push(&opening(80, &["Y1"])).ok();

        let follower = other.spawn(&["events", "--follow"], "follow.log");

        for peer in [stalled.process(), &follower] {
            peer.signal(Signal::SIGSTOP);
        }

        let _theirs = other.spawn(&["deploy", "--yes"], "theirs.log");

        let runtime = runtime();
        let client = other.client();
        let refused = Arc::new(AtomicBool::new(false));
        for _ in 0..200 {
            let client = client.clone();
            let refused = refused.clone();
            runtime.spawn(async move {
                for _ in 0..10_000 {
                    let answer = client.ask(Selection::default()).await;
                    if answer.is_err_and(|error| error.kind() == ErrorKind::Busy) {
                        refused.store(true, Ordering::Relaxed);
                    }
                }
            });
        }

        eventually("the flood is past its limit", || {
            refused.load(Ordering::Relaxed)
        });
        senior.deploy(&opening(81, &["A", "B"]));
        assert!(opens(&a, 81) && opens(&b, 81));
    });
}

//! Deployments that go as they should: offline hosts, waves, rollback, approval, open connections.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, thread};

use lab::{Fleet, Host, carries, eventually, sandboxed};

use crate::{deployed_pair, opening, opens};

#[test]
fn an_offline_target_refuses_by_name_or_catches_up() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, mut b, senior) = deployed_pair(&mut fleet);
        b.stop();
        assert!(opens(&b, 80), "stopping the agent leaves the rules");

        eventually("B is offline", || senior.firewall("B")["online"] == false);
        senior.push(&opening(81, &["A", "B"])).ok();
        senior
            .cli(&["deploy", "--yes"])
            .fails(1, "B: it is offline");
        assert!(opens(&a, 80));

        assert!(
            senior
                .cli(&["deploy", "--yes", "--catch-up"])
                .ok()
                .contains("catch up: B")
        );
        assert_eq!(senior.firewall("B")["state"], "behind");

        b.start();
        eventually("B catches up", || senior.firewall("B")["in_sync"] == true);
        assert!(opens(&a, 81) && opens(&b, 81));
    });
}

#[test]
fn deployments_run_side_by_side_unless_they_overlap_and_outlive_their_client() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, b, senior) = deployed_pair(&mut fleet);
        let hold = Fleet::file("hold", "");
        a.before_nft(&format!("while [ -e {hold} ]; do sleep 0.05; done"));
        senior.push(&opening(81, &["A", "B"])).ok();

        let client = senior.spawn(&["deploy", "A", "--yes"], "client.log");

        eventually("A is deploying", || {
            senior.firewall("A")["state"] == "deploying"
        });
        drop(client);
        senior
            .cli(&["deploy", "--yes"])
            .fails(1, "A: deployment X/2 is still at work");
        senior.cli(&["deploy", "B", "--yes"]).ok();

        assert!(opens(&b, 81));

        fs::remove_file(hold).unwrap();
        eventually("A is done", || senior.firewall("A")["in_sync"] == true);
        assert!(opens(&a, 81));
    });
}

#[test]
fn a_failed_health_check_takes_back_all_waves() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, mut b, senior) = deployed_pair(&mut fleet);
        fleet.client.serve(5432);

        let sick = Fleet::path("sick");

        b.configure(&format!(
            "[[health]]\ntcp = \"{}:5432\"\ntimeout = \"2s\"",
            fleet.client.v4
        ));

        b.configure(&format!(
            "[[health]]\ncommand = [\"sh\", \"-c\", \"! cat {}\"]",
            sick.display()
        ));
        b.stop();
        fleet.bring_online(&mut b);

        senior
            .push(&(opening(81, &["A", "B"]) + "[firewall.B]\ndefault.output = \"drop\""))
            .ok();

        let failed = senior
            .cli(&["deploy", "--yes", "--canary", "A", "--soak", "1s"])
            .fails(1, "B: the health check of 10.7.2.1:5432 failed");
        assert!(
            failed.stderr.contains("A (wave 1): proved") && opens(&a, 80) && opens(&b, 80),
            "{failed:?}"
        );

        senior.push(&opening(81, &["A", "B"])).ok();

        let mut soaking = senior.spawn(
            &["deploy", "--yes", "--canary", "B", "--soak", "10m"],
            "client.log",
        );

        eventually("the canary soaks", || {
            soaking.log().contains("B (wave 1): proved")
        });
        assert!(opens(&a, 80) && opens(&b, 81));

        fs::write(&sick, "no database").unwrap();
        assert_eq!(soaking.wait(), 1);
        assert!(soaking.log().contains("no database") && opens(&a, 80) && opens(&b, 80));

        fs::remove_file(&sick).unwrap();

        let mut soaking = senior.spawn(
            &["deploy", "--yes", "--canary", "A", "--soak", "10m"],
            "again.log",
        );

        eventually("the canary soaks", || opens(&a, 81));
        senior.cli(&["cancel", "4"]).ok();
        assert!(soaking.wait() == 1 && opens(&a, 80));

        senior
            .cli(&["deploy", "--yes", "--wave-size", "1", "--soak", "1s"])
            .ok();
        assert!(opens(&a, 81) && opens(&b, 81));
    });
}

#[test]
fn rules_that_drop_everything_deploy_and_are_rolled_back() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (mut a, _b, senior) = deployed_pair(&mut fleet);
        senior.deploy(&opening(81, &["A"]));

        senior.deploy(
            r#"[firewall.A]
            default = { input = "drop", forward = "drop", output = "drop" }
            builtin = []
            block = ["0.0.0.0/0", "::/0"]"#,
        );
        assert!(!a.host.reaches(fleet.client.v4, 1) && !opens(&a, 81));

        fleet.smc.start();
        fleet.bring_online(&mut a);
        senior.cli(&["rollback", "A", "--yes"]).ok();
        assert!(opens(&a, 81));

        senior.cli(&["rollback", "A", "--to", "1", "--yes"]).ok();
        assert!(opens(&a, 80));

        senior
            .cli(&["rollback", "A", "--to", "9", "--yes"])
            .fails(1, "no revision 9");
        assert!(
            senior
                .cli(&["history", "A"])
                .ok()
                .contains("rollback to 1 committed")
        );
    });
}

#[test]
fn a_second_person_approves_the_exact_frozen_plan() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, _b, author) = deployed_pair(&mut fleet);
        let second = fleet.senior("second", "X");
        let junior = fleet.admin("junior", "X");
        let outsider = fleet.senior("outsider", "Y");

        fleet
            .smc
            .cli(&["organisation", "X", "--four-eyes", "true"])
            .ok();
        assert!(author.deploy(&opening(81, &["A"])).contains("approve 2"));
        assert!(author.deploy(&opening(82, &["A"])).contains("approve 3"));

        author
            .cli(&["approve", "2", "--yes"])
            .fails(3, "second person");
        junior.cli(&["approve", "2", "--yes"]).fails(3, "roles");
        outsider
            .cli(&["approve", "2", "--yes"])
            .fails(1, "no deployment");

        assert!(opens(&a, 80));
        assert!(
            second
                .cli(&["approve", "2", "--yes"])
                .ok()
                .contains("now allows tcp/81")
        );
        assert!(opens(&a, 81), "what was pushed later is no part of it");

        second
            .cli(&["approve", "3", "--yes"])
            .fails(1, "deployed to after this plan was made");

        author.cli(&["deploy", "--yes"]).ok();
        fleet.smc.cli(&["policy", "remove", "approvalRule"]).ok();
        second.cli(&["approve", "4", "--yes"]).fails(3, "approve");
        assert!(opens(&a, 81));
    });
}

#[test]
fn a_stale_plan_is_refused() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, _b, senior) = deployed_pair(&mut fleet);
        senior.push(&opening(81, &["A"])).ok();

        let shown = senior.cli(&["plan", "--json"]).json();
        senior.push(&opening(22, &["A"])).ok();
        let request = serde_json::json!({"op": "deploy", "selection": {}, "moves": shown["moves"]})
            .to_string();

        senior
            .cli(&[
                "space",
                "write",
                "requestC",
                "--type",
                "deployReq",
                &request,
            ])
            .ok();

        assert!(
            senior
                .cli(&["space", "take", "responseC", "any(1)", "--timeout", "30s"])
                .ok()
                .contains("stale")
        );
        assert!(opens(&a, 80));
    });
}

#[test]
fn refused_connections_end_whichever_side_sends_next() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let a = fleet.firewall("A", "X");
        let senior = fleet.senior("senior", "X");
        let client = fleet.client.clone();
        let listener = a.host.listen(80);

        let open = |address| {
            (
                client.connect(address, 80).unwrap(),
                listener.accept().unwrap().0,
            )
        };

        let older_than_the_rules = open(a.host.v4);
        senior.deploy(&opening(81, &["A"]));
        assert!(!carries(&older_than_the_rules.1, &older_than_the_rules.0));

        senior.deploy(&opening(80, &["A"]));
        client.serve(9);
        let first = open(a.host.v4);
        let second = open(a.host.v6);
        let outbound = a.host.connect(client.v4, 9).unwrap();
        senior.push(&opening(81, &["A"])).ok();
        senior.cli(&["deploy", "--yes", "--keep-connections"]).ok();

        assert!(
            carries(&first.0, &first.1)
                && carries(&second.1, &second.0)
                && !client.reaches(a.host.v4, 80)
        );

        senior.deploy(&opening(82, &["A"]));
        assert!(!carries(&first.0, &first.1) && !carries(&second.1, &second.0));
        assert!(Host::echoes(&outbound));
    });
}

#[test]
fn a_hundred_deployments_lose_no_allowed_packet_and_pass_no_forbidden_one() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let a = fleet.firewall("A", "X");
        let senior = fleet.senior("senior", "X");

        // Without `established`, every packet meets the rules. Every tenth change is too large for one batch.
        let configuration = |round: u16| {
            let filler = (0..if round % 10 == 9 { 500 } else { round % 7 }).map(|at| {
                format!("{{ from = \"192.0.{}.{}\", service = \"udp/{}\", limit = \"1/s\", action = \"drop\" }},\n", at / 250, at % 250, round + at + 1)
            });
            format!(
                "[firewall.A]\nbuiltin = []\nrule = [{}{{ service = \"udp/5000\", action = \"accept\" }}]",
                filler.collect::<String>()
            )
        };
        senior.deploy(&configuration(100));

        let allowed = a.host.udp(5000);
        let forbidden = a.host.udp(5001);
        let sender = fleet.client.udp(0);
        allowed
            .set_read_timeout(Some(Duration::from_secs(20)))
            .unwrap();
        forbidden.set_nonblocking(true).unwrap();

        let done = AtomicBool::new(false);
        let target = a.host.v4;
        let stream = || {
            let mut last = 0;
            for number in (0..10_000_000_u32).take_while(|_| !done.load(Ordering::Relaxed)) {
                for port in [5001, 5000] {
                    assert!(
                        sender
                            .send_to(&number.to_be_bytes(), (target, port))
                            .is_ok()
                    );
                }

                let mut received = [0; 4];
                allowed
                    .recv(&mut received)
                    .expect("an allowed packet was lost");
                assert_eq!(u32::from_be_bytes(received), number);

                thread::sleep(Duration::from_micros(200));
                last = number;
            }

            last
        };

        let sent = thread::scope(|scope| {
            let streaming = scope.spawn(stream);
            let deploying = scope.spawn(|| {
                for round in 0..100 {
                    assert!(senior.deploy(&configuration(round)).contains("committed"));
                }
            });
            let deployed = deploying.join();

            done.store(true, Ordering::Relaxed);
            deployed.and(streaming.join()).unwrap()
        });

        assert!(sent > 1000 && forbidden.recv(&mut [0; 4]).is_err());
    });
}

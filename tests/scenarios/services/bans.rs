//! From a scan to a correlated alert and a fleet-wide ban.

use lab::{Daemon, Fleet, Host, UseCase, eventually, sandboxed};
use serde_json::json;

use crate::opening;

#[test]
fn a_scan_of_two_organisations_is_one_alert_for_each_and_a_ban_ends_it() {
    sandboxed(|| {
        let mut lab = UseCase::start();
        let x = &lab.senior_x;
        let y = &lab.senior_y;
        let scanner = &lab.fleet.client;
        x.deploy(&opening(80, &["FW24", "FW42"]));
        y.deploy(&opening(80, &["FW11"]));
        for admin in [x, y] {
            admin.cli(&["defence", "--share-alerts", "true"]).ok();
        }

        let hosts = [
            lab.fw24.host.clone(),
            lab.fw42.host.clone(),
            lab.fw11.host.clone(),
        ];

        let open = hosts.each_ref().map(|host| {
            host.serve(80);
            scanner.connect(host.v4, 80).unwrap()
        });

        scanner.probe(hosts[0].v4, 1000..1040);
        x.await_event(&["--kind", "alert"], |event| event["rule"] == "port scan");
        assert!(
            x.events(&["--kind", "correlated"]).is_empty(),
            "one firewall alone raises none"
        );

        for host in &hosts[1..] {
            scanner.probe(host.v4, 1000..1040);
        }

        for (admin, others) in [
            (x, &["FW11", "10.7.1.3"][..]),
            (y, &["FW24", "FW42", "10.7.1.1", "10.7.1.2"]),
        ] {
            admin.await_event(&["--kind", "correlated"], |event| {
                event["count"] == 3 && event["from"] == "10.7.2.1"
            });
            assert_eq!(admin.events(&["--kind", "correlated"]).len(), 1);
            let seen = admin.cli(&["events", "--json"]).ok() + &admin.cli(&["top", "--json"]).ok();
            assert!(others.iter().all(|other| !seen.contains(other)), "{seen}");
        }

        assert_eq!(
            x.cli(&["bans", "--json"]).json(),
            json!([]),
            "automatic bans are off"
        );

        x.cli(&["ban", "10.7.2.1"]).fails(1, "--yes");
        assert_eq!(
            x.cli(&["ban", "10.7.2.1", "--for", "1h", "--yes", "--json"])
                .json()["applied"],
            json!(["FW24", "FW42"])
        );
        assert_eq!(open.each_ref().map(Host::echoes), [false, false, true]);

        lab.fw24.kill();
        lab.fw24.host.netns.nft("flush ruleset");
        lab.fw24.cli(&["restore"]).ok();
        assert!(!scanner.reaches(hosts[0].v4, 80), "a ban survives a reboot");

        lab.fw42.stop();
        lab.fw24.start();
        x.cli(&["unban", "10.7.2.1", "--yes"]).ok();
        assert_eq!(
            x.cli(&["ban", "fd07::201", "--yes", "--json"]).json()["later"],
            json!(["FW42"])
        );
        assert!(x.cli(&["bans"]).ok().contains("no end"));

        lab.fw42.start();
        eventually("an offline host gets both changes", || {
            scanner.reaches(hosts[1].v4, 80) && !scanner.reaches(hosts[1].v6, 80)
        });
        x.cli(&["ban", "10.7.2.0/24", "--for", "5s", "--yes"]).ok();
        lab.fleet.smc.kill();

        assert!(scanner.connect(hosts[0].v4, 80).is_none());

        eventually("the ban expires without the SMC", || {
            scanner.reaches(hosts[0].v4, 80)
        });
    });
}

#[test]
fn a_ban_that_is_lost_with_one_connection_goes_over_the_next_and_leaves_it_open() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut agent = fleet.firewall("A", "X");
        let senior = fleet.senior("senior", "X");
        senior.deploy(&opening(80, &["A"]));

        for count in 1..=5 {
            agent.kill();
            let address = format!("192.0.2.{count}");
            let mut ban = senior.command(&["ban", &address, "--yes"]);
            let mut ban = Daemon::start(&mut ban, Fleet::path("ban.log"));
            eventually("the SMC has the ban", || {
                senior.cli(&["bans"]).ok().contains(&address)
            });
            agent.start();

            assert_eq!(ban.wait(), 0);
            let kernel = || agent.host.netns.nft("list ruleset");
            eventually("the host has it", || kernel().contains(&address));
        }

        let log = agent.process().log();
        assert!(!log.contains("no connection"), "{log}");
    });
}

#[test]
fn automatic_bans_spare_the_never_ban_list_and_nothing_is_shared_unasked() {
    sandboxed(|| {
        let lab = UseCase::start();
        lab.deploy_examples();
        let spared = lab.fleet.network.host("spared", 0x0202);
        let x = &lab.senior_x;

        x.cli(&[
            "defence",
            "--auto-ban",
            "1h",
            "--never-ban",
            "10.7.2.2",
            "--share-alerts",
            "true",
        ])
        .ok();

        for scanner in [&spared, &lab.fleet.client] {
            for agent in [&lab.fw11, &lab.fw24, &lab.fw42] {
                scanner.probe(agent.host.v4, 1000..1020);
            }
            lab.senior_y.await_event(&["--kind", "alert"], |event| {
                event["from"] == scanner.v4.to_string()
            });

            let alert = x.await_event(&["--kind", "correlated"], |event| {
                event["from"] == scanner.v4.to_string()
            });
            assert_eq!(alert["count"], 2);
        }

        eventually("the ban is in the kernel", || {
            lab.fw24
                .host
                .netns
                .nft("list ruleset")
                .contains("10.7.2.1 timeout")
        });

        let bans = x.cli(&["bans", "--json"]).json();
        assert_eq!(
            (bans.as_array().unwrap().len(), &bans[0]["author"]),
            (1, &json!("seniorX"))
        );
        assert!(lab.senior_y.events(&["--kind", "correlated"]).is_empty());
    });
}

#[test]
fn an_automatic_ban_is_renewed_while_the_probing_goes_on() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let agents = ["A", "B"].map(|id| fleet.enrolled(id, "X", &[]));
        let senior = fleet.senior("senior", "X");
        senior.cli(&["defence", "--auto-ban", "3s"]).ok();

        let runtime = crate::runtime();
        let alert = |agent: &lab::Agent| {
            let event = json!({"source": agent.id, "kind": "alert", "severity": "warning", "count": 1,
                "time": jiff::Timestamp::now(), "from": "192.0.2.7"});
            runtime.block_on(async {
                let smc = agent.impersonate(&fleet.smc).await.unwrap();
                let entry = space::Entry::new(protocol::event::TYPE, event);
                smc.handle()
                    .write("eventC", [entry], space::Timeout::ZERO)
                    .await
                    .unwrap();
            });
        };

        let is_banned = || senior.cli(&["bans", "--json"]).json() != json!([]);
        for _ in 0..2 {
            for agent in &agents {
                alert(agent);
            }
            eventually("it is banned", is_banned);
            eventually("the ban runs out", || !is_banned());
        }

        assert_eq!(senior.events(&["--kind", "correlated"]).len(), 1);
    });
}

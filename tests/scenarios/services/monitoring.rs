//! From a dropped packet to a fleet-wide ban.

use std::fs;

use lab::{Admin, Daemon, Fleet, Host, UseCase, eventually, sandboxed};
use serde_json::{Value, json};

use crate::{deployed_pair, opening, opens};

fn total(events: &[Value]) -> u64 {
    events
        .iter()
        .map(|event| event["count"].as_u64().unwrap())
        .sum()
}

#[test]
fn a_scan_of_two_organisations_is_one_alert_for_each_and_a_ban_ends_it() {
    sandboxed(|| {
        let mut lab = UseCase::start();
        let x = &lab.senior_x;
        let y = &lab.senior_y;
        let scanner = &lab.fleet.client;
        x.deploy(&opening(80, &["FW24", "FW42"]));
        y.deploy(&opening(80, &["FW11"]));
        [x, y]
            .iter()
            .for_each(|admin| drop(admin.cli(&["defence", "--share-alerts", "true"]).ok()));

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

        hosts[1..]
            .iter()
            .for_each(|host| scanner.probe(host.v4, 1000..1040));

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

        lab.fw42.daemon.take().unwrap().stop();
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
            [&lab.fw11, &lab.fw24, &lab.fw42]
                .iter()
                .for_each(|agent| scanner.probe(agent.host.v4, 1000..1020));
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
fn events_of_an_outage_arrive_exactly_once() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (mut a, _b, senior) = deployed_pair(&mut fleet);
        let spool = a.directory.join("spool");
        let spooled = |port: u16| {
            fs::read_dir(&spool).unwrap().any(|file| {
                fs::read_to_string(file.unwrap().path())
                    .unwrap_or_default()
                    .contains(&format!("udp/{port}"))
            })
        };

        fleet.smc.kill();

        for port in 2000..2006 {
            fleet.client.probe(a.host.v4, [port; 3]);
            eventually("it is in the spool", || spooled(port));
            a.daemon.take().unwrap().stop();
            a.start();
            a.cli(&["restore"]).ok();
            eventually("the agent runs", || {
                a.cli(&["status", "--json"]).json()["running"] == true
            });
        }

        a.kill();

        let copy: Vec<_> = fs::read_dir(&spool)
            .unwrap()
            .map(|file| file.unwrap().path())
            .map(|path| (fs::read(&path).unwrap(), path))
            .collect();

        fleet.smc.start();
        a.start();
        eventually("the spool drains", || !spooled(2002));

        // As if each side had died between storing a batch and saying so.
        a.kill();
        fleet.smc.start();
        copy.iter()
            .for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
        a.start();
        eventually("the spool drains again", || {
            fs::read_dir(&spool).unwrap().count() == 0
        });

        let events = senior.events(&["--kind", "packet", "--address", "10.7.2.1"]);
        for port in 2000..2006 {
            let own: Vec<Value> = events
                .iter()
                .filter(|event| event["service"] == format!("udp/{port}"))
                .cloned()
                .collect();
            assert_eq!(total(&own), 3, "{port}: {events:?}");
        }
    });
}

#[test]
fn a_flood_is_counted_costs_little_and_stops_no_deployment() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut a = fleet.enrolled("A", "X", &[]);
        let senior = fleet.senior("senior", "X");
        a.configure("report_interval = \"1s\"");
        fleet.bring_online(&mut a);
        senior.deploy(&opening(80, &["A"]));
        a.host.serve(80);

        assert!(fleet.client.reaches(a.host.v4, 80));

        let client = &fleet.client;
        let target = a.host.v4;
        std::thread::scope(|scope| {
            scope.spawn(|| (0..10).for_each(|_| client.probe(target, 1..=50_000)));
            senior.await_event(&["--kind", "packet"], |_| true);
            senior.deploy(&opening(81, &["A"]));
        });

        assert!(opens(&a, 81));

        let counted = || total(&senior.events(&["--kind", "packet,skipped", "--limit", "10000"]));
        eventually("every packet is accounted for", || counted() >= 500_000);
        assert!(counted() < 501_000);

        // A debug build's code is no measure, so this is what the agent has allocated.
        assert!(a.process().memory("RssAnon") < 15 << 10);
    });
}

#[test]
fn events_are_filtered_paged_summed_and_followed() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (a, b, senior) = deployed_pair(&mut fleet);
        let follower = Daemon::start(
            &mut senior.command(&["events", "--follow", "--json", "--firewall", "B"]),
            Fleet::path("follow.log"),
        );
        eventually("it follows", || follower.log().contains("online"));
        fleet.client.probe(a.host.v4, [7, 7, 7, 8]);
        fleet.smc.host.probe(b.host.v4, [9]);
        eventually("all are there", || {
            total(&senior.events(&["--kind", "packet"])) == 5
        });
        eventually("the follower has it", || follower.log().contains("udp/9"));

        assert!(!follower.log().contains("udp/7"));

        for command in [&["events", "--firewall", "b"][..], &["history", "b"]] {
            senior.cli(command).fails(0, "did you mean `B`?");
        }

        let count = |options: &[&str]| total(&senior.events(options));
        assert_eq!(
            [
                count(&["--address", "10.7.2.0/24"]),
                count(&["--rule", "default", "--firewall", "B"])
            ],
            [4, 1]
        );

        assert_eq!(
            [
                count(&["--severity", "error"]),
                count(&["--until", "1h"]),
                count(&["--since", "1h", "--kind", "apply"])
            ],
            [0, 0, 2]
        );

        let all = senior.events(&[]);
        let newest = senior.events(&["--limit", "3"]);
        assert_eq!(
            [
                senior.events(&["--before", &newest[0]["id"].to_string()]),
                newest
            ]
            .concat(),
            all
        );

        let top = senior
            .cli(&["top", "--kind", "packet", "--every", "100years", "--json"])
            .json();
        assert_eq!(
            [&top["sources"][0], &top["services"][0], &top["rules"][0]],
            [
                &json!(["10.7.2.1", 4]),
                &json!(["udp/7", 3]),
                &json!(["default", 5])
            ]
        );

        assert_eq!(
            (&top["total"], &top["over_time"][0][1]),
            (&json!(5), &json!(5))
        );
    });
}

#[test]
fn hits_outlast_deployments_and_audit_mode_drops_nothing() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut a = fleet.enrolled("A", "X", &[]);
        let senior = fleet.senior("senior", "X");
        a.configure("report_interval = \"200ms\"");
        fleet.bring_online(&mut a);

        let rules = "[group.all]\napplies_to = {}\nrule = [{ name = \"seven\", service = \"udp/7\", action = \"drop\" }]\n";
        let hits = |admin: &Admin, options: &[&str]| {
            lab::run(admin.command(&["hits", "--json"]).args(options), "").json()
        };

        for (round, port) in [(1, 80), (2, 81)] {
            senior.deploy(&format!("{rules}{}", opening(port, &["A"])));
            fleet.client.probe(a.host.v4, [7; 4]);
            eventually("the hits are counted", || {
                hits(&senior, &[])[0]["packets"] == 4 * round
            });
            fleet.bring_online(&mut a);
        }

        assert!(
            hits(&senior, &[])[0]["rule"] == "all/seven"
                && hits(&senior, &[])[0]["last_hit"].is_string()
        );

        assert_eq!(
            hits(&senior, &["--unused"]),
            json!([{"rule": "open", "firewall": "A", "builtin": false, "packets": 0, "last_hit": null}])
        );

        senior.deploy("[firewall.A]\nmode = \"audit\"");
        a.host.serve(9000);
        assert!(fleet.client.reaches(a.host.v4, 9000));

        senior.await_event(&[], |event| {
            event["service"] == "tcp/9000" && event["verdict"] == "would-drop"
        });
    });
}

#[test]
fn suricatas_alerts_arrive_as_text() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let mut a = fleet.enrolled("A", "X", &[]);
        let senior = fleet.senior("senior", "X");
        let alert = json!({"event_type": "alert", "src_ip": "192.0.2.9", "alert": {"signature": "ET \u{1b}[2J'; DROP TABLE entries;--"}});

        let eve = Fleet::file(
            "eve.json",
            &format!("{{\"event_type\": \"flow\"}}\n{alert}\n"),
        );
        a.configure(&format!("suricata = \"{eve}\""));
        fleet.bring_online(&mut a);

        assert_eq!(
            senior.await_event(&["--kind", "alert"], |_| true)["rule"],
            alert["alert"]["signature"]
        );
        assert!(!senior.cli(&["events"]).ok().contains('\u{1b}'));

        a.kill();
        fs::rename(&eve, format!("{eve}.1")).unwrap();
        assert!(a.cli(&["status"]).ok().contains("cannot read Suricata's"));

        fs::write(
            &eve,
            format!("{}\n", alert.to_string().replace("192.0.2.9", "192.0.2.10")),
        )
        .unwrap();
        a.start();
        senior.await_event(&[], |event| event["from"] == "192.0.2.10");

        assert_eq!(senior.events(&["--kind", "alert"]).len(), 2);
    });
}

#[test]
fn a_noisy_host_pushes_out_only_its_own_events_and_old_ones_go() {
    sandboxed(|| {
        let mut fleet = Fleet::with(None, "[events]\nmax_kib = 8\n");
        let (a, _b, senior) = deployed_pair(&mut fleet);
        senior.await_event(&["--firewall", "B"], |event| event["kind"] == "apply");

        let quiet = senior.events(&["--firewall", "B"]);
        fleet.client.probe(a.host.v4, 1..=150);

        eventually("A's oldest are gone", || {
            senior
                .events(&["--firewall", "A", "--kind", "online"])
                .is_empty()
        });
        assert_eq!(senior.events(&["--firewall", "B"]), quiet);

        eventually("A is within its share", || {
            (1..40).contains(&senior.events(&["--firewall", "A"]).len())
        });

        let settings = fleet.smc.directory.join("smc.toml");
        fs::write(
            &settings,
            fs::read_to_string(&settings).unwrap() + "max_age = \"1s\"",
        )
        .unwrap();
        fleet.smc.start();
        eventually("old events are gone", || senior.events(&[]).is_empty());
    });
}

#[test]
fn the_audit_trail_says_who_did_what_and_no_remote_principal_alters_it() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let (_a, _b, senior) = deployed_pair(&mut fleet);
        let junior = fleet.admin("junior", "X");
        let outsider = fleet.senior("outsider", "Y");
        let auditor = fleet.user("auditor", "X", &["auditor"]);
        junior.cli(&["deploy", "--yes"]).fails(3, "roles");
        junior.log_in(&fleet.smc, "wrong").fails(3, "wrong");
        fleet
            .smc
            .load_policy("RULE everything SUBJECTS: [userId: senior] EFFECT: PERMIT");

        let trail = |admin: &Admin| {
            admin
                .cli(&["audit", "--limit", "1000", "--json"])
                .json()
                .as_array()
                .unwrap()
                .clone()
        };

        for (who, kind, what) in [
            ("senior", "login", "logged in from"),
            ("junior", "login", "failed to log in"),
            ("junior", "denial", "requestC"),
            ("system", "inventory", "added firewall A"),
            ("senior", "configuration", "added config B"),
            ("senior", "deployment", "added deployment X/1"),
            ("system", "deployment", "committed"),
            ("system", "policy", "added rule everything"),
        ] {
            let says = |record: &Value| {
                record["who"] == who
                    && record["kind"] == kind
                    && record["what"].to_string().contains(what)
            };

            eventually(&format!("{who} {what} is on record"), || {
                trail(&auditor).iter().any(says)
            });
        }

        assert!(
            trail(&junior).is_empty()
                && trail(&outsider)
                    .iter()
                    .all(|record| record["organisation"] == "Y")
        );

        senior
            .cli(&["space", "write", "auditC", "--type", "audit", "{}"])
            .fails(3, "auditC");
        senior
            .cli(&["space", "take", "auditC", "any(1)"])
            .fails(1, "too few");
        senior
            .cli(&["space", "read", "keyC", "any(1)"])
            .fails(1, "too few");
    });
}

#[test]
fn a_flood_of_denials_pushes_out_nobody_elses_audit_records() {
    sandboxed(|| {
        let fleet = Fleet::with(None, "[audit]\nmax_kib = 2\n");
        let senior = fleet.senior("senior", "X");
        let noisy = fleet.admin("noisy", "X");
        senior.cli(&["ban", "192.0.2.7", "--yes"]).ok();

        for _ in 0..30 {
            noisy
                .cli(&["space", "write", "configC", "--type", "config", "{}"])
                .fails(3, "");
        }

        let count = |who: &str, kind: &str| {
            let records = senior.cli(&["audit", "--json"]).json();
            let is_wanted = |record: &&Value| record["who"] == who && record["kind"] == kind;
            records.as_array().unwrap().iter().filter(is_wanted).count()
        };

        eventually("the oldest denials are gone", || {
            (1..10).contains(&count("noisy", "denial"))
        });
        assert_eq!([count("senior", "login"), count("senior", "ban")], [1, 1]);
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
            agents.iter().for_each(alert);
            eventually("it is banned", is_banned);
            eventually("the ban runs out", || !is_banned());
        }

        assert_eq!(senior.events(&["--kind", "correlated"]).len(), 1);
    });
}

//! Events and hit counts: from a dropped packet to what an admin sees.

use std::fs;

use lab::{Admin, Fleet, eventually, sandboxed};
use serde_json::{Value, json};

use crate::{deployed_pair, opening, opens};

fn total(events: &[Value]) -> u64 {
    events
        .iter()
        .map(|event| event["count"].as_u64().unwrap())
        .sum()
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
            a.stop();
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
        for (bytes, path) in &copy {
            fs::write(path, bytes).unwrap();
        }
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
            scope.spawn(|| {
                for _ in 0..10 {
                    client.probe(target, 1..=50_000);
                }
            });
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
        let follower = senior.spawn(
            &["events", "--follow", "--json", "--firewall", "B"],
            "follow.log",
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

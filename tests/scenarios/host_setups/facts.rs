//! The facts that a host reports, who may read them, and their quota.

use std::process::Command;

use lab::{Fleet, eventually, sandboxed, succeed};
use serde_json::{Value, json};
use space::{Entry, ErrorKind, Timeout};

use crate::{accepting, await_facts, one_host, show, warnings};

#[test]
fn facts_follow_the_host_and_are_its_organisations_alone() {
    sandboxed(|| {
        let (fleet, a, senior) = one_host();
        let first = show(&senior, "A");
        assert_eq!(first["addresses"], json!(["10.7.1.1", "fd07::101"]));
        assert_eq!(
            (&first["mode"], &first["listening"]),
            (&json!("enforce"), &json!([]))
        );

        let nft = succeed(Command::new("nft").arg("--version"), "");
        assert!(nft.contains(&format!(" v{} ", first["nft"].as_str().unwrap())));

        let listener = a.host.listen(5432);
        a.host.netns.ip("address add 10.7.1.99/16 dev eth0");
        await_facts(&senior, "A", |facts| {
            facts["listening"][0]["service"] == "tcp/5432" && facts["addresses"][1] == "10.7.1.99"
        });
        assert_eq!(show(&senior, "A")["listening"][0]["address"], "::");

        assert!(
            senior
                .cli(&["firewall", "show", "A"])
                .ok()
                .contains("tcp/5432")
        );

        drop(listener);
        await_facts(&senior, "A", |facts| facts["listening"] == json!([]));

        senior.deploy("[firewall.A]\nmode = \"audit\"");
        assert_eq!(
            (&show(&senior, "A")["mode"], &senior.firewall("A")["mode"]),
            (&json!("audit"), &json!("audit"))
        );

        fleet
            .senior("other", "Y")
            .cli(&["firewall", "show", "A"])
            .fails(1, "no firewall `A`");
        fleet.smc.cli(&["policy", "remove", "factRule"]).ok();
        assert_eq!(show(&senior, "A")["addresses"], json!([]));
        assert!(
            warnings(&senior, &accepting("A", &["tcp/80"]))[0].contains("its facts are unknown")
        );

        senior.cli(&["firewall", "remove", "A", "--yes"]).ok();
        assert!(
            !fleet
                .smc
                .cli(&["space", "read", "factC", "any(ALL)"])
                .ok()
                .contains("10.7.1.1")
        );
    });
}

#[test]
fn a_compromised_host_reports_only_its_own_facts_as_text_and_within_its_quota() {
    sandboxed(|| {
        let (mut fleet, a, senior) = one_host();
        let _b = fleet.firewall("B", "X");
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let link = runtime.block_on(a.impersonate(&fleet.smc)).unwrap();

        let report = |source: &str, facts: Value| {
            let report = json!({"source": source, "connection": {"current": 1}, "facts": facts});
            let written = link.handle();
            let written = written.write("reportC", [Entry::new("facts", report)], Timeout::ZERO);
            runtime.block_on(written).map_err(|error| error.kind())
        };

        assert_eq!(report("B", json!({})), Err(ErrorKind::Denied));
        assert_eq!(
            report("A", json!({"kernel": "x".repeat(200_000)})),
            Err(ErrorKind::Invalid)
        );

        let forged = json!({"firewalls": [{"name": "x\n  + now allows\u{1b}[2J", "unread": true}]});
        eventually("the SMC has them", || {
            report("A", forged.clone()).unwrap();
            show(&senior, "A")["firewalls"][0].is_object()
        });
        senior.push(&accepting("A", &["tcp/80"])).ok();

        let shown = senior.cli(&["plan"]).ok() + &senior.cli(&["firewall", "show", "A"]).ok();
        assert!(
            shown.contains("x\u{fffd}  + now allows\u{fffd}[2J also filters"),
            "{shown}"
        );

        assert!((0..500).any(|_| report("A", json!({})) == Err(ErrorKind::Busy)));
        assert_eq!(show(&senior, "B")["addresses"][0], "10.7.1.2");
    });
}

#[test]
fn a_cloned_host_is_reported_and_not_deployed_to_until_one_copy_stops() {
    sandboxed(|| {
        let (mut fleet, mut a, senior) = one_host();
        senior.deploy(&accepting("A", &["tcp/80"]));

        for _ in 0..3 {
            fleet.bring_online(&mut a);
        }

        assert_eq!(
            senior.firewall("A")["state"],
            "in_sync",
            "restarts are no copies"
        );

        a.kill();
        let mut copy = fleet.host("copy");
        succeed(
            Command::new("cp")
                .arg("-a")
                .arg(&a.directory)
                .arg(Fleet::path("copy")),
            "",
        );

        a.start();
        copy.start();
        senior.await_event(&["--severity", "critical"], |event| {
            event["source"] == "A" && event["message"].to_string().contains("two machines")
        });

        let listed = senior.firewall("A");
        assert_eq!(
            (&listed["state"], &listed["in_sync"]),
            (&json!("cloned"), &json!(false))
        );

        senior.push(&accepting("A", &["tcp/81"])).ok();
        senior
            .cli(&["deploy", "--yes"])
            .fails(1, "A: two machines use its identity");

        copy.kill();
        eventually("it is one again", || {
            senior.firewall("A")["state"] == "pending"
        });
        senior.cli(&["deploy", "--yes"]).ok();
    });
}

#[test]
fn a_firewall_shows_the_mode_of_its_deployed_rules_and_else_of_its_pushed_ones() {
    sandboxed(|| {
        let (_fleet, _a, senior) = one_host();
        let in_mode = |mode: &str| format!("firewall.A.mode = \"{mode}\"\n");
        let shows = |mode: &str| {
            assert_eq!(senior.firewall("A")["mode"], mode);
            assert_eq!(show(&senior, "A")["mode"], mode);
        };

        shows("enforce");
        senior.push(&in_mode("audit")).ok();
        shows("audit");

        senior.cli(&["deploy", "--yes"]).ok();
        senior.push(&in_mode("enforce")).ok();
        shows("audit");

        senior.cli(&["deploy", "--yes"]).ok();
        shows("enforce");
    });
}

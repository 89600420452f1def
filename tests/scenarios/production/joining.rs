//! Join tokens, and registering, removing and handing over a firewall.

use lab::{Fleet, sandboxed};
use serde_json::json;

use crate::{assert_only_open, opening, web_host};

#[test]
fn a_token_for_many_hosts_has_a_count_an_expiry_and_fixed_labels() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let admin = fleet.senior("ada", "X");
        let token = admin
            .cli(&["firewall", "add", "--uses", "2", "--label", "role=web"])
            .ok();

        let brief = [
            "firewall",
            "add",
            "--uses",
            "9",
            "--expires",
            "1ms",
            "--affiliation",
            "X",
        ];

        let expired = fleet.smc.cli(&brief).ok();
        let [mut first, second, third] = ["a", "b", "c"].map(|id| fleet.host(id));

        first.enrol(&expired, &["--name", "a"]).fails(3, "expired");
        first.enrol(&token, &["--name", "a"]).ok();

        // These cost no use.
        for (name, words) in [
            ("A", "is taken"),
            ("ada", "is taken"),
            ("../b", "cannot name"),
        ] {
            second.enrol(&token, &["--name", name]).fails(1, words);
        }

        second.enrol(&token, &["--name", "b"]).ok();
        third.enrol(&token, &["--name", "c"]).fails(3, "used");

        fleet.bring_online(&mut first);

        for id in ["a", "b"] {
            assert_eq!(admin.firewall(id)["labels"], json!({"role": "web"}));
        }

        assert!(admin.firewall("c").is_null());
    });
}

#[test]
fn only_a_permitted_admin_registers_and_removes_a_firewall() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let senior = fleet.senior("ada", "X");
        let junior = fleet.admin("bob", "X");
        let stranger = fleet.senior("eve", "Y");
        junior
            .cli(&["firewall", "add", "a"])
            .fails(3, "does not let you");
        junior
            .cli(&["firewall", "add", "--uses", "2"])
            .fails(3, "does not let you");

        let mut agent = fleet.host("a");
        agent
            .enrol(&senior.cli(&["firewall", "add", "a"]).ok(), &[])
            .ok();
        for port in [80, 81] {
            agent.host.serve(port);
        }
        fleet.bring_online(&mut agent);
        senior.deploy(&opening(80, &["a"]));

        let remove = ["firewall", "remove", "a", "--yes"];
        assert_ne!(stranger.cli(&["firewall", "add", "a"]).status, 0);

        stranger.cli(&remove).fails(1, "there is no firewall");
        junior.cli(&remove).fails(3, "does not let you");
        senior.await_state("a", "in_sync");
        senior.cli(&remove).ok();
        assert!(senior.firewall("a").is_null());

        lab::eventually("the agent says that it is removed", || {
            agent.cli(&["status"]).ok().contains("has been removed")
        });
        assert_only_open(&fleet, &agent, 80);
    });
}

#[test]
fn a_host_that_changes_owner_takes_no_bans_or_events_along() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let old = fleet.senior("ada", "X");
        let new = fleet.senior("eve", "Y");
        let agent = web_host(&mut fleet, "a");
        old.deploy(&opening(80, &["a"]));
        new.cli(&["ban", "192.0.2.7", "--yes"]).ok();
        old.cli(&["ban", "192.0.2.8", "--yes"]).ok();
        old.cli(&["firewall", "remove", "a", "--yes"]).ok();
        fleet.client.probe(agent.host.v4, [2000]);

        let spool = agent.directory.join("spool");
        lab::eventually("an event waits", || spool.read_dir().unwrap().count() > 0);

        // The agent goes on running.
        agent
            .enrol(
                &fleet.smc.join_token("a", "Y"),
                &["--failsafe-ssh", "198.51.100.1"],
            )
            .ok();

        lab::eventually("it has the new owner's bans and the new failsafe", || {
            let rules = agent.host.netns.nft("list ruleset");
            rules.contains("192.0.2.7") && rules.contains("198.51.100.1")
        });
        assert!(!agent.host.netns.nft("list ruleset").contains("192.0.2.8"));
        assert_only_open(&fleet, &agent, 80);

        fleet.client.probe(agent.host.v4, [2001]);
        new.await_event(&["--kind", "packet"], |event| {
            event["service"] == "udp/2001"
        });
        assert!(!new.cli(&["events", "--json"]).ok().contains("udp/2000"));
    });
}

#[test]
fn a_disabled_admins_join_tokens_and_waiting_deployments_are_void() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let captured = fleet.senior("ada", "X");
        let second = fleet.senior("bob", "X");
        let _agent = fleet.firewall("a", "X");
        let thief = fleet.host("thief");
        let [stolen, sound] =
            [&captured, &second].map(|admin| admin.cli(&["firewall", "add", "--uses", "9"]).ok());

        fleet
            .smc
            .cli(&["organisation", "X", "--four-eyes", "true"])
            .ok();
        captured.push(&opening(80, &["a"])).ok();

        let _waiting = captured.spawn(&["deploy", "--yes"], "deploy.log");

        fleet
            .smc
            .cli(&["space", "read", "deploymentC", "any(1)", "--timeout", "60s"])
            .ok();

        fleet.smc.cli(&["user", "disable", "ada"]).ok();
        second
            .cli(&["approve", "1", "--yes"])
            .fails(3, "has lost a right");
        thief
            .enrol(&stolen, &["--name", "b"])
            .fails(3, "join token");
        thief.enrol(&sound, &["--name", "b"]).ok();
    });
}

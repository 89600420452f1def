use lab::{Fleet, sandboxed};
use serde_json::json;

use crate::{assert_only_open, await_state, opening};

#[test]
fn a_token_for_many_hosts_has_a_count_an_expiry_and_fixed_labels() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let admin = fleet.senior("ada", "X");
        let token = admin.cli(&["firewall", "add", "--uses", "2", "--label", "role=web"]).ok();
        let brief = ["firewall", "add", "--uses", "9", "--expires", "1ms", "--affiliation", "X"];
        let expired = fleet.smc.cli(&brief).ok();
        let [mut first, second, third] = ["a", "b", "c"].map(|id| fleet.host(id));

        first.enrol(&expired, &["--name", "a"]).fails(3, "expired");
        first.enrol(&token, &["--name", "a"]).ok();
        // These cost no use.
        for (name, words) in [("A", "is taken"), ("ada", "is taken"), ("../b", "cannot name")] {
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
        let (senior, junior, stranger) =
            (fleet.senior("ada", "X"), fleet.admin("bob", "X"), fleet.senior("eve", "Y"));
        junior.cli(&["firewall", "add", "a"]).fails(3, "does not let you");
        junior.cli(&["firewall", "add", "--uses", "2"]).fails(3, "does not let you");
        let mut agent = fleet.host("a");
        agent.enrol(&senior.cli(&["firewall", "add", "a"]).ok(), &[]).ok();
        [80, 81].into_iter().for_each(|port| agent.host.serve(port));
        fleet.bring_online(&mut agent);
        senior.deploy(&opening(80, &["a"]));

        let remove = ["firewall", "remove", "a", "--yes"];
        assert_ne!(stranger.cli(&["firewall", "add", "a"]).status, 0);
        stranger.cli(&remove).fails(1, "there is no firewall");
        junior.cli(&remove).fails(3, "does not let you");
        await_state(&senior, "a", "in_sync");
        senior.cli(&remove).ok();
        assert!(senior.firewall("a").is_null());
        lab::eventually("the agent says that it is removed", || {
            agent.cli(&["status"]).ok().contains("has been removed")
        });
        assert_only_open(&fleet, &agent, 80);
    });
}

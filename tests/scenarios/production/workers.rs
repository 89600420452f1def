//! Workers: processes that answer requests for the SMC from other machines.

use lab::{Daemon, Fleet, Smc, eventually, run, sandboxed};

use crate::{assert_only_open, opening, web_host};

const MORE: &str = r#"
[addresses]
scanners = { file = "scanners.txt" }

[inventory.a]
labels = { role = "web" }

[inventory.printer]
addresses = ["192.0.2.9"]

[group.base]
applies_to = { role = "web" }

[[group.base.rule]]
name = "no-scanners"
from = "scanners"
action = "drop"
"#;

fn machine(fleet: &Fleet, name: &str, number: u16) -> Smc {
    let host = fleet.network.host(name, number);
    Smc {
        host,
        directory: Fleet::path(name),
        address: String::new(),
        daemon: None,
    }
}

fn enrol(machine: &Smc, token: &str) -> lab::CommandResult {
    run(
        &mut machine.command(&["worker", "enroll", "--token-file", "-"]),
        token,
    )
}

fn start_worker(machine: &Smc) -> Daemon {
    let daemon = Daemon::start(
        &mut machine.command(&["worker"]),
        machine.directory.with_extension("log"),
    );
    eventually("the worker works", || daemon.log().contains("working as"));
    daemon
}

#[test]
fn a_worker_alone_answers_as_the_node_would() {
    sandboxed(|| {
        let mut fleet = Fleet::with(None, "workers_only = true\n");
        let agent = web_host(&mut fleet, "a");
        let admin = fleet.senior("ada", "X");
        admin.cli(&["plan"]).fails(1, "no service handles");

        let machine = machine(&fleet, "w1", 0x0401);
        enrol(&machine, &fleet.smc.cli(&["worker", "add", "w1"]).ok()).ok();
        let worker = start_worker(&machine);

        admin.write("scanners.txt", "192.0.2.64/26\n");
        admin.deploy(&(opening(81, &["a"]) + MORE));
        admin.deploy(&(opening(80, &["a"]) + MORE));
        assert_only_open(&fleet, &agent, 80);

        admin.push(&(opening(81, &["a"]) + MORE)).ok();

        fleet
            .admin("eve", "Y")
            .push(&opening(22, &["a"]))
            .fails(3, "a");

        fleet
            .admin("bob", "X")
            .cli(&["firewall", "add", "b"])
            .fails(3, "does not let you");

        fleet
            .smc
            .cli(&["organisation", "X", "--four-eyes", "true"])
            .ok();

        // A record that a worker may not read would look absent, and change these answers.
        let answers = || {
            admin.await_state("a", "pending");
            admin.cli(&["pull", "/run/pulled"]).ok();
            let pulled = std::fs::read_to_string("/run/pulled/main.toml").unwrap();
            std::fs::remove_dir_all("/run/pulled").unwrap();

            (
                pulled,
                admin.cli(&["plan", "--diff"]).ok(),
                admin.cli(&["history", "--json"]).json(),
            )
        };

        admin.cli(&["firewall", "add", "b"]).ok();
        admin.cli(&["firewall", "remove", "b", "--yes"]).ok();

        fleet
            .smc
            .cli(&["space", "read", "joinC", "any(1)"])
            .fails(1, "");
        fleet.smc.join_token("b", "Y");

        // It comes back by itself after the SMC does.
        fleet.smc.start();
        let by_worker = answers();
        worker.stop();

        let settings = format!("address = \"{}\"", fleet.smc.address);
        std::fs::write(fleet.smc.directory.join("smc.toml"), settings).unwrap();
        fleet.smc.start();
        assert_eq!(answers(), by_worker);
    });
}

#[test]
fn a_token_makes_one_worker_until_it_is_removed() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let [first, second] =
            [("w1", 0x0401), ("w2", 0x0402)].map(|(name, number)| machine(&fleet, name, number));
        first.cli(&["worker"]).fails(1, "smc worker enroll");
        enrol(&first, &fleet.smc.join_token("a", "X")).fails(3, "not a worker's");
        fleet.smc.cli(&["worker", "add", "a"]).fails(1, "is taken");

        let token = fleet.smc.cli(&["worker", "add", "w1"]).ok();
        fleet
            .host("b")
            .enrol(&token, &["--name", "b"])
            .fails(3, "join token");
        enrol(&first, &token).ok();
        enrol(&second, &token).fails(3, "used");

        let listed = fleet.smc.cli(&["worker", "list", "--json"]).json();
        assert_eq!(
            listed,
            serde_json::json!([{"name": "w1", "enrolled": true}])
        );

        let mut worker = start_worker(&first);
        fleet.smc.cli(&["node", "add", "10.7.4.2:7443"]).ok();

        eventually("the worker learns of the node", || {
            std::fs::read_to_string(first.directory.join("worker.json"))
                .unwrap()
                .contains("10.7.4.2")
        });
        fleet.smc.cli(&["worker", "remove", "w1"]).ok();

        assert_eq!(worker.wait(), 3);
        assert!(worker.log().contains("smc worker add"));

        // The requests that it was waiting for go to the node's own instance.
        fleet.admin("ada", "X").push(&opening(80, &["a"])).ok();
    });
}

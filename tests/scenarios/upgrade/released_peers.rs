//! The released agent and the released client, against the current SMC.

use lab::released::answers::{self, assert_kept};
use lab::released::site::{self, FIRST_PORT, SECOND_PORT, Visitors, assert_no_errors};
use lab::released::{use_current, use_released};
use lab::{Admin, Agent, Fleet, PASSWORD, eventually, sandboxed};
use serde_json::{Value, json};

const FAILED: i32 = 1;
const DENIED: i32 = 3;
const UNREACHABLE: i32 = 4;

#[test]
fn the_released_agent_and_client_deploy_and_roll_back() {
    sandboxed(|| {
        use_released(&["firewall-agent", "admin-tui"]);
        let (fleet, web1, ada) = start();
        let visitors = Visitors::join(&fleet);
        site::deploy(&ada, FIRST_PORT);
        site::ban(&ada);
        visitors.assert_verdicts(&web1, FIRST_PORT);

        site::push(&ada, SECOND_PORT);
        ada.await_state("web1", "pending");

        let plan = json!({
            "organisation": "X",
            "moves": [{"firewall": "web1", "revision": 2}],
            "groups": [{"firewalls": ["web1"]}],
            "offline": [],
            "needs_approval": false,
        });
        assert_answer(&ada, &["plan"], &plan);

        let deployed = json!({
            "id": 2,
            "author": "ada",
            "goal": "latest",
            "state": "committed",
            "finished": true,
            "targets": [{"firewall": "web1", "revision": 2, "progress": "committed"}],
        });
        assert_answer(&ada, &["deploy", "--yes"], &deployed);

        assert_answer(
            &ada,
            &["deploy", "--yes"],
            &json!({"state": "unchanged", "targets": []}),
        );

        visitors.assert_verdicts(&web1, SECOND_PORT);

        let firewalls = json!([{
            "id": "web1",
            "organisation": "X",
            "online": true,
            "in_sync": true,
            "state": "in_sync",
            "labels": {"role": "web"},
            "addresses": ["10.7.1.1"],
            "revision": 2,
            "pushed_revision": 2,
            "problem": null,
        }]);

        ada.await_state("web1", "in_sync");
        assert_answer(&ada, &["firewalls"], &firewalls);

        let rolled_back = json!({"id": 3, "state": "committed", "targets": [{"revision": 1}]});
        assert_answer(&ada, &["rollback", "web1", "--yes"], &rolled_back);

        visitors.assert_verdicts(&web1, FIRST_PORT);

        let history = json!({
            "revisions": [{"revision": 2, "message": "Serve on port 80"}, {"revision": 1}],
            "deployments": [rolled_back, deployed, {"id": 1}],
        });
        assert_answer(&ada, &["history"], &history);
        assert_answer(&ada, &["pull", "/run/lab/pulled"], &json!({"revision": 2}));
        assert_no_errors(&ada);
    });
}

#[test]
fn the_released_agent_and_client_ban_and_report() {
    sandboxed(|| {
        use_released(&["firewall-agent", "admin-tui"]);
        let (fleet, web1, ada) = start();
        site::deploy(&ada, FIRST_PORT);

        let applied = json!({"applied": ["web1"], "later": [], "refusing": []});
        assert_answer(
            &ada,
            &["ban", "10.7.2.1", "--reason", "scans", "--yes"],
            &applied,
        );
        assert!(!fleet.client.reaches(web1.host.v4, FIRST_PORT));

        let bans = json!([
            {"address": "10.7.2.1/32", "author": "ada", "reason": "scans", "expires": null},
        ]);
        assert_answer(&ada, &["bans"], &bans);

        let dropped = json!({
            "source": "web1",
            "organisation": "X",
            "kind": "packet",
            "to": "10.7.1.1",
            "service": "tcp/81",
            "chain": "input",
            "verdict": "drop",
        });

        let event = ada.await_event(&["--kind", "packet"], |event| event["from"] == "10.7.2.1");
        assert_kept("event", &dropped, &event);

        assert_answer(&ada, &["unban", "10.7.2.1", "--yes"], &applied);
        assert!(fleet.client.reaches(web1.host.v4, FIRST_PORT));

        eventually("the agent's hit counts arrive", || {
            let hits = ada.cli(&["hits", "--json"]).json();
            let mut rules = hits.as_array().unwrap().iter();
            rules.any(|rule| rule["rule"] == "web" && rule["packets"] != 0)
        });

        let audit = ada.cli(&["audit", "--json"]).json();
        let mut records = audit.as_array().unwrap().iter();
        assert!(records.any(|record| record["who"] == "ada" && record["kind"] == "login"));

        ada.cli(&["top", "--json"]).json();
        assert_no_errors(&ada);
    });
}

#[test]
fn the_released_client_keeps_its_exit_statuses() {
    sandboxed(|| {
        use_released(&["firewall-agent", "admin-tui"]);
        let (mut fleet, _web1, ada) = start();
        let junior = fleet.admin("jun", "X");
        site::push(&ada, FIRST_PORT);

        assert_eq!(
            Admin::new("jun")
                .log_in(&fleet.smc, "a wrong password")
                .status,
            DENIED
        );

        junior.log_in(&fleet.smc, PASSWORD).ok();
        assert_eq!(junior.cli(&["deploy", "--yes"]).status, DENIED);
        assert_eq!(ada.cli(&["deploy", "unknown", "--yes"]).status, DENIED);

        assert_eq!(ada.cli(&["rollback", "web1", "--yes"]).status, FAILED);
        assert_eq!(
            ada.cli(&["firewall", "remove", "unknown", "--yes"]).status,
            FAILED
        );

        fleet.smc.kill();
        assert_eq!(ada.cli(&["firewalls"]).status, UNREACHABLE);
    });
}

#[test]
fn the_current_client_deploys_to_the_released_agent() {
    sandboxed(|| {
        use_released(&["firewall-agent"]);
        let (fleet, web1, ada) = start();

        site::deploy(&ada, FIRST_PORT);
        site::deploy(&ada, SECOND_PORT);
        site::ban(&ada);

        Visitors::join(&fleet).assert_verdicts(&web1, SECOND_PORT);
        assert_no_errors(&ada);
    });
}

#[test]
fn the_current_client_prints_all_that_the_released_one_does() {
    sandboxed(|| {
        use_released(&["admin-tui"]);
        let (_fleet, _web1, ada) = start();
        site::deploy(&ada, FIRST_PORT);
        site::ban(&ada);
        site::push(&ada, SECOND_PORT);
        ada.await_state("web1", "pending");
        ada.await_event(&["--kind", "apply"], |_| true);

        let commands: [&[&str]; 6] = [
            &["whoami"],
            &["firewalls"],
            &["history"],
            &["bans"],
            &["defence"],
            &["events", "--kind", "online,apply"],
        ];

        let released = commands.map(|command| ask(&ada, command));

        use_current("admin-tui");

        for (command, answer) in commands.iter().zip(&released) {
            assert_answer(&ada, command, answer);
        }
    });
}

/// The current SMC, with `web1` enrolled and online and its senior admin logged in.
fn start() -> (Fleet, Agent, Admin) {
    let mut fleet = Fleet::start();
    let ada = fleet.senior("ada", "X");

    let mut web1 = fleet.host("web1");
    let token = ada.cli(&["firewall", "add", "web1"]).ok();
    web1.enrol(&token, &[]).ok();
    fleet.bring_online(&mut web1);
    site::serve(&web1);

    (fleet, web1, ada)
}

#[track_caller]
fn ask(admin: &Admin, command: &[&str]) -> Value {
    answers::parse(command[0], admin.cli(&[command, &["--json"]].concat()))
}

/// The command must succeed, and print at least these values.
#[track_caller]
fn assert_answer(admin: &Admin, command: &[&str], expected: &Value) {
    assert_kept(command[0], expected, &ask(admin, command));
}

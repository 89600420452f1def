//! What happens to the fleet before its files are saved.

use lab::released::site::{self, FIRST_PORT, SECOND_PORT, Visitors};
use lab::{Admin, Agent, Fleet, eventually};

/// One edited default rule, and one rule of the operator's own.
const POLICY: &str = "
RULE configurationRule
SUBJECTS: [role: seniorAdmin]
RESOURCES: requestC
ACTIONS: write
SCOPE: type(configureReq)
EFFECT: PERMIT

RULE viewerRule
SUBJECTS: [role: viewer]
RESOURCES: requestC
ACTIONS: write
SCOPE: type(monitorReq)
EFFECT: PERMIT
";

/// Users of every kind, a job token, and a join token that nobody has used.
pub fn add_identities(fleet: &Fleet) {
    let smc = &fleet.smc;

    fleet.senior("bea", "Y");
    fleet.admin("jun", "X");
    fleet.user("vic", "X", &["viewer"]);
    fleet.user("aud", "X", &["auditor"]);
    fleet.admin("dan", "X");
    smc.cli(&["user", "disable", "dan"]).ok();

    smc.cli(&[
        "user",
        "add",
        "ci",
        "--role",
        "admin",
        "--affiliation",
        "X",
        "--no-password",
    ])
    .ok();

    let token = smc
        .cli(&[
            "token",
            "add",
            "nightly",
            "--user",
            "ci",
            "--expires",
            "30y",
        ])
        .ok();

    Fleet::file("ci.token", &token);

    let token = smc.cli(&[
        "firewall",
        "add",
        "web2",
        "--affiliation",
        "X",
        "--expires",
        "30y",
    ]);
    Fleet::file("web2.token", &token.ok());
}

/// X deploys two revisions to `web1`, bans addresses, and gets events and hit counts.
pub fn run_x(fleet: &Fleet, ada: &Admin, web1: &Agent) {
    site::deploy(ada, FIRST_PORT);
    site::deploy(ada, SECOND_PORT);
    site::ban(ada);

    ada.cli(&[
        "defence",
        "--share-alerts",
        "true",
        "--never-ban",
        "198.51.100.0/24",
    ])
    .ok();

    site::serve(web1);
    Visitors::join(fleet).assert_verdicts(web1, SECOND_PORT);

    ada.await_event(&["--kind", "packet"], |event| event["from"] == "10.7.2.4");

    eventually("the hits are counted", || {
        let hits = ada.cli(&["hits", "--json"]).json();
        let mut rules = hits.as_array().expect("a list").iter();
        rules.any(|rule| rule["rule"] == "web" && rule["packets"] != 0)
    });
}

/// Y opens port 5432 on `db1`. Its move to port 5433 is left waiting for approval.
pub fn run_y(fleet: &Fleet, bob: &Admin) {
    let opening = |port: u16| {
        format!(
            "[[firewall.db1.rule]]\nname = \"sql\"\nservice = \"tcp/{port}\"\naction = \"accept\"\n"
        )
    };

    bob.deploy(&opening(5432));

    fleet
        .smc
        .cli(&["organisation", "Y", "--four-eyes", "true"])
        .ok();
    bob.deploy(&opening(5433));
}

/// Edits, adds and removes an access rule.
pub fn edit_policy(fleet: &Fleet) {
    fleet.smc.load_policy(POLICY);
    fleet
        .smc
        .cli(&["policy", "remove", "auditorRequestRule"])
        .ok();
}

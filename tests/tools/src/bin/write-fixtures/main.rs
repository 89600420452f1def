//! Has the released programs run a small fleet, and saves what they stored in a new folder.
//!
//! `make released-fixtures` runs it, and `tests/released/README.md` describes the result.

mod history;

use std::path::PathBuf;
use std::{env, fs};

use lab::released::{answers, fixtures, site, use_released};
use lab::{Admin, Agent, Fleet, Privilege, enter_sandbox, eventually};
use serde_json::{Map, Value};

/// Nothing may expire or be swept before the CA does, which is after 30 years.
const SETTINGS: &str = r#"
[login]
token_lifetime = "30y"

[certificates]
agent_lifetime = "30y"

[events]
max_age = "30y"

[audit]
max_age = "30y"
"#;

/// The `admin-tui` commands whose answers are recorded, each for both organisations.
const COMMANDS: [&[&str]; 6] = [
    &["history"],
    &["bans"],
    &["defence"],
    &["hits"],
    &["events"],
    &["audit", "--limit", "1000"],
];

const SAVED: [&str; 11] = [
    "answers.json",
    "ci.token",
    "db1",
    "home-ada",
    "home-bob",
    "smc",
    "smc.bak",
    "web1",
    "web2.token",
    "work-ada",
    "work-bob",
];

fn main() {
    enter_sandbox(Privilege::User);

    let folder = PathBuf::from(env::args_os().nth(1).expect("usage: write-fixtures FOLDER"));
    assert!(
        !folder.exists(),
        "{} exists; a release's fixtures never change",
        folder.display()
    );

    use_released(&["smc", "firewall-agent", "admin-tui"]);
    let mut fleet = Fleet::with(None, SETTINGS);
    let mut web1 = fleet.firewall("web1", "X");
    let mut db1 = fleet.firewall("db1", "Y");
    let ada = fleet.senior("ada", "X");
    let bob = fleet.senior("bob", "Y");

    history::add_identities(&fleet);
    history::run_x(&fleet, &ada, &web1);
    history::run_y(&fleet, &bob);
    history::edit_policy(&fleet);

    fleet.smc.stop();
    fill_spool(&fleet, &web1);
    web1.stop();
    db1.stop();

    // With the agents stopped, the answers, the backup and the database all hold the same.
    fleet.smc.start();
    record_answers(&[&ada, &bob]);

    fleet
        .smc
        .cli(&["backup", &Fleet::path("smc.bak").to_string_lossy()])
        .ok();
    fleet.smc.stop();

    fixtures::save(&SAVED, &folder);
}

/// Has `web1` drop packets, and waits until it has their events on disk.
fn fill_spool(fleet: &Fleet, web1: &Agent) {
    fleet.client.probe(web1.host.v4, site::SPOOLED_PORTS);

    eventually("the events are in the spool", || {
        let batches = fs::read_dir(web1.directory.join("spool")).expect("list the spool");
        let spooled: String = batches
            .flatten()
            .filter_map(|batch| fs::read_to_string(batch.path()).ok())
            .collect();

        site::SPOOLED_PORTS
            .iter()
            .all(|port| spooled.contains(&format!("udp/{port}")))
    });
}

/// Writes `answers.json`: for each admin, the JSON that each command line printed.
fn record_answers(admins: &[&Admin]) {
    let mut recorded = Map::new();

    for admin in admins {
        let mut own = Map::new();
        for command in COMMANDS {
            let result = admin.cli(&[command, &["--json"]].concat());
            own.insert(command.join(" "), answers::parse(command[0], result));
        }
        recorded.insert(admin.name.clone(), own.into());
    }

    Fleet::file("answers.json", &format!("{:#}\n", Value::Object(recorded)));
}

//! The current SMC on a database and a backup that a release wrote.

use std::fs;
use std::process::Command;

use lab::released::answers::{self, assert_kept, assert_log_kept};
use lab::released::site::assert_no_errors;
use lab::{Admin, Fleet, PASSWORD, Smc, run};
use serde_json::{Value, json};

use crate::stored::Stored;

const DENIED: i32 = 3;

pub(crate) fn the_database_holds_everything(mut stored: Stored) {
    // The first start may convert the database. What it wrote must be whole too.
    stored.fleet.smc.start();
    assert_answers_kept();
    stored.fleet.smc.start();

    assert_everything_kept(&stored.fleet.smc);
}

pub(crate) fn the_backup_restores_everything(stored: Stored) {
    let Stored {
        mut fleet,
        mut web1,
        ada,
        ..
    } = stored;

    fleet.smc.directory = Fleet::path("restored");
    fleet.smc.cli(&["restore", &lab_path("smc.bak")]).ok();

    for file in ["ca.pem", "smc.toml"] {
        assert_eq!(
            read(&format!("restored/{file}")),
            read(&format!("smc/{file}"))
        );
    }

    fleet.smc.start();
    assert_everything_kept(&fleet.smc);

    fleet.bring_online(&mut web1);
    ada.await_state("web1", "in_sync");
}

pub(crate) fn a_waiting_deployment_can_be_approved(stored: Stored) {
    let Stored {
        mut fleet, mut db1, ..
    } = stored;
    db1.host.serve(5432);
    db1.host.serve(5433);

    fleet.smc.start();
    fleet.bring_online(&mut db1);
    let bea = log_in(&fleet.smc, "bea");
    bea.await_state("db1", "pending");
    assert!(fleet.client.reaches(db1.host.v4, 5432));

    let deployment = bea.cli(&["approve", "2", "--yes", "--json"]).json();
    let approved = json!({"state": "committed", "author": "bob", "approver": "bea"});
    assert_kept("approve", &approved, &deployment);
    assert!(fleet.client.reaches(db1.host.v4, 5433));
    assert!(!fleet.client.reaches(db1.host.v4, 5432));
    assert_no_errors(&bea);

    // The organisation still requires approval.
    let rollback = bea.cli(&["rollback", "db1", "--yes", "--json"]).json();
    assert_eq!(rollback["state"], "awaiting_approval");
}

pub(crate) fn an_unused_join_token_enrols(stored: Stored) {
    let Stored { mut fleet, ada, .. } = stored;
    fleet.smc.start();

    let mut web2 = fleet.host("web2");
    web2.enrol(&read("web2.token"), &[]).ok();
    fleet.bring_online(&mut web2);

    ada.await_state("web2", "unconfigured");
}

fn assert_everything_kept(smc: &Smc) {
    assert_answers_kept();
    assert_inventory_kept();
    assert_configuration_kept();
    assert_users_kept(smc);
    assert_policy_kept(smc);
}

/// History, bans, settings, hit counts, events and audit records are as the release printed them.
fn assert_answers_kept() {
    let recorded: Value = serde_json::from_str(&read("answers.json")).unwrap();

    for name in ["ada", "bob"] {
        for (line, released) in recorded[name].as_object().unwrap() {
            let words: Vec<&str> = line.split(' ').chain(["--json"]).collect();
            let current = answers::parse(words[0], Admin::new(name).cli(&words));
            let what = format!("{name}'s {line}");

            match words[0] {
                "events" | "audit" => assert_log_kept(&what, released, &current),
                "hits" => assert_hits_kept(&what, released, &current),
                _ => assert_kept(&what, released, &current),
            }
        }
    }
}

/// A later release may count more built-in steps.
fn assert_hits_kept(what: &str, released: &Value, current: &Value) {
    for hits in released.as_array().unwrap() {
        let same_rule = current
            .as_array()
            .unwrap()
            .iter()
            .find(|now| now["rule"] == hits["rule"]);
        assert_kept(what, hits, same_rule.unwrap_or(&Value::Null));
    }
}

/// Each organisation sees its own firewalls, and no others.
fn assert_inventory_kept() {
    let of_x = json!([
        {
            "id": "web1",
            "organisation": "X",
            "online": false,
            "state": "in_sync",
            "revision": 2,
            "labels": {"role": "web"},
            "addresses": ["10.7.1.1"],
        },
        {"id": "web2", "organisation": "X", "state": "not_enrolled"},
    ]);

    assert_kept(
        "firewalls",
        &of_x,
        &Admin::new("ada").cli(&["firewalls", "--json"]).json(),
    );

    let of_y = json!([{"id": "db1", "organisation": "Y", "revision": 1, "pushed_revision": 2}]);
    assert_kept(
        "firewalls",
        &of_y,
        &Admin::new("bob").cli(&["firewalls", "--json"]).json(),
    );
}

/// `pull` gives the files that were pushed, and pushing them again changes nothing.
fn assert_configuration_kept() {
    for name in ["ada", "bob"] {
        let admin = Admin::new(name);
        let pushed = lab_path(&format!("work-{name}"));
        let pulled = lab_path(&format!("pulled-{name}"));

        admin.cli(&["pull", &pulled]).ok();
        run(Command::new("diff").args(["-r", &pushed, &pulled]), "").ok();

        let unchanged = json!({"revision": 2, "changed": [], "removed": [], "affected": []});
        assert_kept(
            "push",
            &unchanged,
            &admin.cli(&["push", &pushed, "--json"]).json(),
        );
    }
}

fn assert_users_kept(smc: &Smc) {
    log_in(smc, "ada");
    log_in(smc, "bob");
    assert_eq!(
        Admin::new("jun").log_in(smc, "a wrong password").status,
        DENIED
    );

    assert_eq!(
        Admin::new("dan").log_in(smc, PASSWORD).status,
        DENIED,
        "dan is disabled"
    );

    let job = Admin::new("ci");
    let token = lab_path("ci.token");
    job.cli(&[
        "login",
        &smc.address,
        "--ca",
        &smc.ca(),
        "--token-file",
        &token,
    ])
    .ok();

    assert_eq!(job.firewall("web1")["organisation"], "X");
}

/// The default policy would give the opposite answer to each of these.
fn assert_policy_kept(smc: &Smc) {
    let edited = log_in(smc, "jun").cli(&["pull", &lab_path("pulled-jun")]);
    assert_eq!(
        edited.status, DENIED,
        "the edit of configurationRule is lost: {edited:?}"
    );

    let added = log_in(smc, "vic").cli(&["firewalls"]);
    assert_eq!(added.status, 0, "viewerRule is lost: {added:?}");

    let removed = log_in(smc, "aud").cli(&["audit"]);
    assert_eq!(
        removed.status, DENIED,
        "auditorRequestRule is back: {removed:?}"
    );
}

#[track_caller]
fn log_in(smc: &Smc, name: &str) -> Admin {
    let admin = Admin::new(name);
    admin.log_in(smc, PASSWORD).ok();
    admin
}

fn lab_path(name: &str) -> String {
    Fleet::path(name).to_string_lossy().into_owned()
}

fn read(name: &str) -> String {
    fs::read_to_string(Fleet::path(name)).unwrap()
}

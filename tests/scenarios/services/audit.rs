//! The audit trail: what it records, and who may read or alter it.

use lab::{Admin, Fleet, eventually, sandboxed};
use serde_json::Value;

use crate::deployed_pair;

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

//! A compromised firewall, a forged credential and an impostor SMC gain nothing.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use lab::{Admin, Fleet, PASSWORD, Smc, UseCase, eventually, run, sandboxed};
use serde_json::json;
use space::net::Dialer;
use space::{Attributes, Entry, ErrorKind, Query, Timeout};

use crate::{opening, opens, runtime};

fn event(source: &str, kind: &str) -> [Entry; 1] {
    let value = json!({"source": source, "kind": kind, "time": "2026-01-01T00:00:00Z", "count": 1, "organisation": "Y", "message": "forged"});
    [Entry::new("event", value).with_label("FW11")]
}

#[test]
fn a_compromised_firewall_reports_only_as_itself_and_within_its_quota() {
    sandboxed(|| {
        let lab = UseCase::start();
        lab.deploy_examples();
        let runtime = runtime();
        let link = runtime
            .block_on(lab.fw24.impersonate(&lab.fleet.smc))
            .unwrap();
        let own = link.handle();

        let write = |container: &str, entries: Vec<Entry>| {
            runtime
                .block_on(own.write(container, entries, Timeout::ZERO))
                .map_err(|error| error.kind())
        };

        for source in ["FW42", "FW11", "smc"] {
            assert_eq!(
                write("eventC", event(source, "error").into()),
                Err(ErrorKind::Denied)
            );

            assert_eq!(
                write(
                    "reportC",
                    vec![Entry::new(
                        "report",
                        json!({"source": source, "status": {}})
                    )]
                ),
                Err(ErrorKind::Denied)
            );
        }

        assert_eq!(
            write("eventC", event("FW24", "correlated").into()),
            Err(ErrorKind::Denied)
        );
        assert_eq!(write("eventC", event("FW24", "error").into()), Ok(()));

        let forged = |admin: &Admin| {
            admin
                .events(&[])
                .iter()
                .filter(|event| event["message"] == "forged")
                .count()
        };
        assert_eq!((forged(&lab.senior_x), forged(&lab.senior_y)), (1, 0));

        for spec in runtime.block_on(own.containers()).unwrap() {
            assert!(
                runtime
                    .block_on(own.read(&spec.name, &Query::all(), Timeout::ZERO))
                    .unwrap()
                    .is_empty(),
                "{}",
                spec.name
            );

            assert!(
                write(
                    &spec.name,
                    vec![Entry::new("deployReq", json!({})).with_key("FW42")]
                )
                .is_err(),
                "{}",
                spec.name
            );
        }

        let flood = |_| write("eventC", vec![event("FW24", "error")[0].clone(); 5000]);
        assert!(
            (0..20)
                .map(flood)
                .any(|outcome| outcome == Err(ErrorKind::Busy))
        );

        lab.fleet.smc.cli(&["firewall", "remove", "FW24"]).ok();
        assert_eq!(
            runtime.block_on(link.closed()).kind(),
            ErrorKind::Unauthenticated
        );

        lab.fleet.smc.join_token("FW24", "X");
        let again = runtime.block_on(lab.fw24.impersonate(&lab.fleet.smc));
        assert_eq!(
            again.err().map(|error| error.kind()),
            Some(ErrorKind::Unauthenticated)
        );

        assert!(
            lab.fw24.rules().contains("spacewall"),
            "a removed firewall keeps its rules"
        );
    });
}

#[test]
fn an_agent_refuses_an_impostor() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let agent = fleet.firewall("FW24", "X");
        let latecomer = fleet.host("FW42");
        let token = fleet.smc.join_token("FW42", "X");
        fleet.smc.kill();
        fleet.smc = Smc::init(fleet.smc.host.clone(), "impostor", None, "");
        fleet.smc.start();
        fleet.smc.join_token("FW24", "X");

        let senior = fleet.senior("senior", "X");
        eventually("the agent sees the wrong certificate", || {
            agent.process().log().contains("certificate")
        });
        senior.push(&opening(22, &["FW24"])).ok();
        senior
            .cli(&["deploy", "--yes"])
            .fails(1, "FW24: it is offline");

        assert_eq!(agent.rules(), "");

        latecomer.enrol(&token, &[]).fails(4, "certificate");
    });
}

#[test]
fn an_agent_takes_settings_only_from_whom_its_own_policy_names() {
    sandboxed(|| {
        let mut fleet = Fleet::with(Some(lab::PAPER_POLICY), "");
        let only = "RULE only SUBJECTS: [role: smc, DA.userId: Admin24] RESOURCES: settingsC ACTIONS: write EFFECT: PERMIT";
        let mut fw24 = fleet.enrolled(
            "FW24",
            "X",
            &["--policy", &Fleet::file("only.policy", only)],
        );
        fleet.bring_online(&mut fw24);

        let fw42 = fleet.firewall("FW42", "X");
        let admin24 = fleet.senior("Admin24", "X");
        let other = fleet.senior("other", "X");
        other.push(&opening(80, &["FW24", "FW42"])).ok();
        other
            .cli(&["deploy", "--yes"])
            .fails(1, "FW24: its own policy refuses");

        assert_eq!(fw24.rules() + &fw42.rules(), "");

        admin24.cli(&["deploy", "--yes"]).ok();
        assert!(opens(&fw24, 80) && opens(&fw42, 80));

        other
            .cli(&["ban", "192.0.2.1", "--yes"])
            .fails(1, "refused by the own policy of FW24");

        assert!(fw24.cli(&["policy", "list"]).ok().contains("Admin24"));

        fw24.cli(&[
            "policy",
            "load",
            &Fleet::file("only.policy", &only.replace("Admin24", "other")),
        ])
        .ok();
        other.deploy(&opening(81, &["FW24", "FW42"]));

        assert!(opens(&fw24, 81));
    });
}

#[test]
fn used_expired_altered_and_forged_credentials_get_nothing() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let first = fleet.host("first");
        let second = fleet.host("second");
        let token = fleet.smc.join_token("FW24", "X");
        first.enrol(&token, &[]).ok();
        second.enrol(&token, &[]).fails(3, "used");

        let add_user = [
            "user",
            "add",
            "fw24",
            "--role",
            "admin",
            "--affiliation",
            "X",
            "--password-stdin",
        ];

        run(&mut fleet.smc.command(&add_user), PASSWORD).fails(1, "taken");

        let admin = fleet.admin("admin", "X");
        Admin::new("admin")
            .log_in(&fleet.smc, "wrong")
            .fails(3, "wrong");
        Admin::new("nobody")
            .cli(&["firewalls"])
            .fails(3, "not logged in");

        let profile = admin.home.join("spacewall/profiles.toml");
        let saved = fs::read_to_string(&profile).unwrap();
        let token = saved
            .lines()
            .find_map(|line| line.strip_prefix("token = "))
            .unwrap()
            .trim_matches('"');

        let senior = fleet.senior("senior", "X");
        let theirs = fs::read_to_string(senior.home.join("spacewall/profiles.toml")).unwrap();
        let their_claims = theirs
            .lines()
            .find(|line| line.starts_with("token"))
            .unwrap()
            .split('.')
            .nth(1)
            .unwrap();

        fs::write(
            &profile,
            saved.replace(token.split('.').nth(1).unwrap(), their_claims),
        )
        .unwrap();
        admin.cli(&["firewalls"]).fails(3, "not valid");
        fs::write(&profile, &saved).unwrap();

        senior.push(&opening(80, &["FW24"])).ok();

        let claims = [
            "localAccess=system",
            "localAccess=delegation",
            "trustedNode=true",
            "DA.role=admin",
            "DA.affiliation=X",
        ];

        let read = run(
            admin
                .command(&["space", "read", "configC", "any(ALL)", "--json"])
                .args(claims.iter().flat_map(|claim| ["--context", claim])),
            "",
        );
        assert_eq!(read.json(), json!([]));

        let other = fleet.admin("other", "Y");
        let request = r#"{"op": "pull", "DA": {"affiliation": ["X"]}, "DA.affiliation": "X"}"#;
        other
            .cli(&[
                "space",
                "write",
                "requestC",
                "--type",
                "configureReq",
                "--key",
                "forged",
                request,
            ])
            .ok();

        let answer = other
            .cli(&[
                "space",
                "take",
                "responseC",
                "any(1)",
                "--timeout",
                "30s",
                "--json",
            ])
            .json();

        assert_eq!(
            (
                &answer[0]["value"]["ok"]["organisation"],
                &answer[0]["value"]["ok"]["folder"]
            ),
            (&json!("Y"), &json!({}))
        );

        runtime().block_on(async {
            let dialer = Dialer::new(&fs::read_to_string(fleet.smc.ca()).unwrap(), None).unwrap();
            let link = dialer
                .connect(&[fleet.smc.address.parse().unwrap()], Some(token))
                .await
                .unwrap();

            let posing = link.handle().on_behalf_of(
                &Attributes::new()
                    .with("role", "admin")
                    .with("affiliation", "X"),
            );

            assert_eq!(
                posing
                    .read("configC", &Query::all(), Timeout::ZERO)
                    .await
                    .unwrap_err()
                    .kind(),
                ErrorKind::Denied
            );
        });

        for secret in [
            profile,
            first.directory.join("identity.json"),
            fleet.smc.directory.join("smc.db"),
        ] {
            assert_eq!(
                secret.metadata().unwrap().permissions().mode() & 0o777,
                0o600,
                "{secret:?}"
            );
        }

        let log = fleet.smc.process().log();
        assert!(!log.contains(PASSWORD) && !log.contains(token));
    });
}

#[test]
fn an_expired_token_gets_nothing_and_ends_a_blocked_operation() {
    sandboxed(|| {
        let fleet = Fleet::with(None, "[login]\ntoken_lifetime = \"3s\"\n");
        let admin = fleet.admin("admin", "X");
        admin.cli(&["events", "--follow"]).fails(3, "expired");
        std::thread::sleep(Duration::from_secs(1));
        admin.cli(&["firewalls"]).fails(3, "expired");
    });
}

#[test]
fn the_policy_and_the_space_are_administered_locally_and_remotely() {
    sandboxed(|| {
        let mut fleet = Fleet::start();
        let admin = fleet.admin("admin", "X");
        let keeper = fleet.user("keeper", "X", &["policyAdmin"]);

        fleet
            .smc
            .cli(&[
                "space",
                "create",
                "noteC",
                "--coordinators",
                "key,label,fifo,type,query",
            ])
            .ok();

        let write = [
            "space",
            "write",
            "noteC",
            "--type",
            "Note",
            "--label",
            "admin",
            r#"{"priority": 2}"#,
        ];

        admin.cli(&write).fails(3, "policy");

        let rule = Fleet::file(
            "notes.policy",
            "RULE notes SUBJECTS: [role: admin] RESOURCES: noteC SCOPE: label($userId) EFFECT: PERMIT",
        );
        admin.cli(&["policy", "load", &rule]).fails(3, "policy");
        keeper.cli(&["policy", "load", &rule]).ok();
        admin.cli(&write).ok();

        let explain = [
            "policy",
            "explain",
            "[role: admin, userId: admin]",
            "read",
            "noteC",
        ];
        assert!(keeper.cli(&explain).ok().contains("notes"));

        admin.cli(&explain).fails(3, "policy");

        fleet.smc.kill();
        assert_eq!(
            fleet
                .smc
                .cli(&["space", "read", "noteC", "type(Note, 1)", "--json"])
                .json()[0]["value"]["priority"],
            2
        );

        fleet.smc.cli(&["policy", "remove", "notes"]).ok();
        fleet.smc.start();
        admin
            .cli(&["space", "take", "noteC", "any(1)"])
            .fails(1, "too few");
        assert!(!keeper.cli(&["policy", "list"]).ok().contains("noteC"));
    });
}

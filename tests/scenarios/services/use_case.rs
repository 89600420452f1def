//! The paper's use case, under the paper's own policy.

use lab::{Fleet, UseCase, eventually, program, run, sandboxed};

use crate::{opening, opens};

#[test]
fn a_rule_opens_and_closes_a_port_in_both_families_and_the_drop_is_an_event() {
    sandboxed(|| {
        let lab = UseCase::start();
        let client = &lab.fleet.client;
        let web = &lab.fw24.host;
        web.serve(80);
        assert_eq!(lab.fw24.rules(), "", "enrolling changes no rules");

        lab.senior_x.deploy(&opening(80, &["FW24"]));
        assert!(client.reaches(web.v4, 80) && client.reaches(web.v6, 80));
        assert_eq!(lab.senior_x.firewall("FW24")["in_sync"], true);

        lab.senior_x.push(&opening(81, &["FW24"])).ok();
        assert_eq!(lab.senior_x.firewall("FW24")["in_sync"], false);

        lab.senior_x.cli(&["deploy"]).fails(1, "--yes");
        assert!(
            client.reaches(web.v4, 80),
            "neither a push nor a refused deployment changes a rule"
        );

        let plan = lab.senior_x.cli(&["deploy", "--yes"]).ok();
        assert!(
            plan.contains("now allows tcp/81") && plan.contains("now blocks tcp/80"),
            "{plan}"
        );

        assert!(
            plan.contains("built-in steps: loopback, neighbours, established"),
            "{plan}"
        );

        for (from, to) in [(client.v4, web.v4), (client.v6, web.v6)] {
            assert!(!client.reaches(to, 80));

            let event = lab.senior_x.await_event(&["--firewall", "FW24"], |event| {
                event["from"] == from.to_string() && event["service"] == "tcp/80"
            });
            assert_eq!(
                [
                    &event["source"],
                    &event["kind"],
                    &event["rule"],
                    &event["to"]
                ],
                ["FW24", "packet", "default", &to.to_string()]
            );
        }
    });
}

#[test]
fn an_admin_configures_and_monitors_and_only_a_senior_deploys() {
    sandboxed(|| {
        let lab = UseCase::start();
        let admin = lab.fleet.admin("adminX", "X");
        admin.push(&opening(80, &["FW24"])).ok();
        assert!(admin.cli(&["plan"]).ok().contains("FW24"));
        assert_eq!(admin.firewall("FW24")["online"], true);

        admin.await_event(&["--firewall", "FW42"], |event| event["kind"] == "online");
        admin.cli(&["deploy", "--yes"]).fails(3, "roles");
        admin.cli(&["ban", "192.0.2.1", "--yes"]).fails(3, "roles");
        assert_eq!(lab.fw24.rules(), "");

        lab.senior_x.cli(&["deploy", "--yes"]).ok();
        assert!(opens(&lab.fw24, 80));
    });
}

#[test]
fn the_papers_policy_keeps_organisations_apart() {
    sandboxed(|| keeps_organisations_apart(Fleet::with(Some(lab::PAPER_POLICY), "")));
}

#[test]
fn the_default_policy_keeps_organisations_apart() {
    sandboxed(|| keeps_organisations_apart(Fleet::start()));
}

fn keeps_organisations_apart(mut fleet: Fleet) {
    let fw24 = fleet.firewall("FW24", "X");
    let _fw11 = fleet.firewall("FW11", "Y");
    let x = fleet.senior("seniorX", "X");
    let y = fleet.senior("seniorY", "Y");
    x.deploy(&opening(80, &["FW24"]));
    x.await_event(&[], |event| event["kind"] == "apply");

    x.cli(&[
        "space",
        "write",
        "requestC",
        "--type",
        "monitorReq",
        "--key",
        "mine",
        r#"{"op": "get_firewalls"}"#,
    ])
    .ok();

    x.cli(&[
        "space",
        "read",
        "responseC",
        "key(seniorX/mine)",
        "--timeout",
        "30s",
    ])
    .ok();

    y.push(&opening(22, &["FW24"])).fails(3, "FW24");
    y.push(&(opening(22, &["FW24"]) + "[inventory.FW24]"))
        .fails(3, "FW24");
    y.cli(&["deploy", "FW24", "--yes"]).fails(3, "FW24");
    y.cli(&["rollback", "FW24", "--yes"]).fails(3, "FW24");
    y.cli(&["plan", "--organisation", "X"]).fails(3, "X");
    y.cli(&["firewall", "add", "FW24"]).fails(3, "register");
    y.cli(&["firewall", "remove", "FW24", "--yes"])
        .fails(1, "no firewall");
    y.cli(&["space", "take", "responseC", "key(seniorX/mine)"])
        .fails(1, "too few");

    let pulled = Fleet::path("pulled");
    let views = [
        &["firewalls"][..],
        &["events"],
        &["history"],
        &["top"],
        &["hits"],
        &["plan"],
        &["pull", pulled.to_str().unwrap()],
    ];

    for view in views
        .into_iter()
        .chain([&["space", "read", "responseC", "any(ALL)"][..]])
    {
        let seen = run(y.command(view).arg("--json"), "").ok();
        assert!(
            !seen.contains("FW24") && !seen.contains("seniorX"),
            "{view:?}: {seen}"
        );
    }

    assert_eq!(std::fs::read_dir(pulled).unwrap().count(), 0);

    for container in ["configC", "eventC", "firewallC", "sourceC", "userC", "keyC"] {
        assert_eq!(
            x.cli(&["space", "read", container, "any(ALL)", "--json"])
                .json(),
            serde_json::json!([]),
            "{container}"
        );

        x.cli(&[
            "space", "write", container, "--type", "config", "--key", "FW24", "{}",
        ])
        .fails(3, "policy");
    }

    assert!(opens(&fw24, 80));
    assert_eq!(x.firewall("FW24")["in_sync"], true);
}

#[test]
fn all_that_was_acknowledged_survives_kill_9_and_the_agents_come_back() {
    sandboxed(|| {
        let mut lab = UseCase::start();
        lab.deploy_examples();
        lab.fleet.client.probe(lab.fw24.host.v4, [9]);

        let event = lab
            .senior_x
            .await_event(&[], |event| event["service"] == "udp/9");
        let configuration = format!("# kept\n{}", opening(8080, &["FW24"]));
        lab.senior_x.push(&configuration).ok();
        lab.fleet.smc.kill();
        lab.senior_x.cli(&["firewalls"]).fails(4, "cannot reach");

        lab.fleet.smc.start();
        let pulled = Fleet::path("pulled");
        lab.senior_x.cli(&["pull", pulled.to_str().unwrap()]).ok();
        assert_eq!(
            std::fs::read_to_string(pulled.join("main.toml")).unwrap(),
            configuration
        );
        assert!(lab.senior_x.events(&[]).contains(&event));

        let history = lab.senior_x.cli(&["history", "--json"]).json();
        assert_eq!(
            (
                &history["revisions"][0]["revision"],
                &history["deployments"][0]["state"]
            ),
            (&2.into(), &"committed".into())
        );

        eventually("FW24 is back", || {
            lab.senior_x.firewall("FW24")["online"] == true
        });
        lab.senior_x.cli(&["deploy", "--yes"]).ok();
        assert!(opens(&lab.fw24, 8080));
    });
}

#[test]
fn a_bad_configuration_is_refused_with_its_place_and_changes_nothing() {
    sandboxed(|| {
        let lab = UseCase::start();
        lab.senior_x.deploy(&opening(80, &["FW24", "FW42"]));
        let before = lab.senior_x.cli(&["history", "--json"]).ok();
        let good = opening(81, &["FW42"]);

        for (bad, place, cause) in [
            (
                "[[firewall.FW24.rule]]\nacton = \"accept\"",
                "main.toml:6",
                "did you mean `action`?",
            ),
            (
                "[firewall.FW24]\nblock = \"10.0.0.5/24\"",
                "main.toml:6",
                "host bits",
            ),
            (
                "[[firewall.FW24.test]]\nservice = \"tcp/1\"\nexpect = \"accept\"",
                "main.toml:5",
                "tcp/1",
            ),
        ] {
            let refused = lab.senior_x.push(&(good.clone() + bad)).fails(1, place);
            assert!(refused.stderr.contains(cause), "{refused:?}");
        }

        assert_eq!(lab.senior_x.cli(&["history", "--json"]).ok(), before);
        assert!(
            lab.senior_x
                .cli(&["plan"])
                .ok()
                .contains("Nothing to deploy")
        );
    });
}

#[test]
fn the_shipped_policies_pass_their_cases() {
    for name in ["smc", "paper", "agent"] {
        let path = format!(
            "{}/../../policies/{name}.policy",
            env!("CARGO_MANIFEST_DIR")
        );
        let checked = run(
            std::process::Command::new(program("smc")).args(["policy", "check", &path]),
            "",
        );

        let report = checked.ok();
        assert!(
            report.contains(" 0 warnings") && !report.contains(" 0 cases"),
            "{report}"
        );
    }
}

#[test]
fn the_demo_tells_its_story() {
    let story = run(&mut std::process::Command::new(program("demo")), "").ok();

    assert!(
        story.contains("5. The other organisation denied"),
        "{story}"
    );
}

//! Parsing, resolving and tracing, through the public interface.
#![cfg(test)]

use std::sync::Arc;

use ruleset::{
    Config, Errors, Folder, Hook, Host, Packet, Resolved, RuleSet, Setting, Verdict, compile, trace,
};

const EVERYTHING: &str = include_str!("everything.toml");

fn resolve(text: &str) -> Result<Resolved, Errors> {
    let folder =
        Folder::new([("main.toml", text), ("lists/scanners.txt", "192.0.2.66\n")]).unwrap();
    let config = Config::parse(&folder)?;
    config.resolve(config.inventory())
}

/// The verdict and the deciding rules, for a packet written `CHAIN FROM TO SERVICE [IN]`.
fn decide(resolved: &Resolved, id: &str, packet: &str) -> (Option<Verdict>, String) {
    let words: Vec<&str> = packet.split(' ').collect();
    let chain: Hook = words[0].parse().unwrap();
    let from = words[1].parse().unwrap();
    let to = words[2].parse().unwrap();

    let time = "2030-01-01T00:00:00Z".parse().unwrap();

    let mut packet = Packet::to_service(chain, from, to, words[3], time).unwrap();
    packet.sport = Some(40_000);
    packet.in_interface = Some(words.get(4).unwrap_or(&"eth0").to_string());

    let trace = trace(&resolved.firewalls[id].rules, &resolved.lists, &packet).unwrap();
    let rules: Vec<&str> = trace
        .endings
        .iter()
        .map(|(_, step)| step.rule.as_str())
        .collect();

    (trace.verdict(), rules.join(" "))
}

fn bypass_settings(resolved: &Resolved, id: &str) -> Vec<Setting> {
    let bypasses = &resolved.firewalls[id].bypasses;
    bypasses.iter().map(|bypass| bypass.setting).collect()
}

#[test]
fn packets_meet_the_steps_in_order() {
    use Verdict::{Accept, Drop, Reject};

    let resolved = resolve(EVERYTHING).unwrap();
    for (packet, verdict, rules) in [
        (
            "input 192.0.2.66 10.0.24.1 tcp/80 lo",
            Some(Accept),
            "loopback",
        ),
        (
            "input fe80::1 ff02::1 icmpv6/135",
            Some(Accept),
            "neighbours",
        ),
        (
            "input 192.0.2.66 10.0.24.1 tcp/80",
            Some(Drop),
            "block:scanners",
        ),
        (
            "input 10.0.0.9 10.0.24.1 tcp/22",
            None,
            "ssh-from-office default",
        ),
        (
            "input 198.51.100.200 10.0.24.1 tcp/22",
            Some(Drop),
            "default",
        ),
        (
            "input 192.0.2.1 10.0.24.1 gre wg0",
            Some(Accept),
            "contractor",
        ),
        ("input 192.0.2.1 10.0.24.1 gre wg9", Some(Drop), "default"),
        ("input 240.0.0.1 10.0.24.1 tcp/80", Some(Drop), "martians"),
        (
            "input 192.0.2.1 10.0.24.1 tcp/8080",
            Some(Accept),
            "published",
        ),
        (
            "input 192.0.2.1 10.0.24.1 udp/8443",
            Some(Accept),
            "web\" drop; #",
        ),
        ("output 10.0.24.1 192.0.2.1 tcp/25", Some(Reject), "no-mail"),
    ] {
        assert_eq!(
            decide(&resolved, "FW24", packet),
            (verdict, rules.into()),
            "{packet}"
        );
    }
}

#[test]
fn marks_tracking_and_properties_are_followed() {
    use Verdict::{Accept, Drop};

    let resolved = resolve(include_str!("extras.toml")).unwrap();
    for (packet, verdict, rules) in [
        ("input 192.0.2.1 10.0.24.1 udp/53", Some(Accept), "no-state"),
        ("input 192.0.2.1 10.0.24.1 tcp/8000", Some(Accept), "tagged"),
        ("input 192.0.2.1 10.0.24.1 tcp/8001", None, "tagged default"),
        (
            "input 192.0.2.1 10.0.24.1 tcp/8003",
            Some(Accept),
            "flowing",
        ),
        ("input 192.0.2.1 224.0.0.1 udp/9", Some(Drop), "noise"),
        ("input 192.0.2.1 10.0.24.1 udp/1701", Some(Drop), "default"),
        ("input 192.0.2.1 10.0.24.1 udp/161", None, "printer default"),
        (
            "input 192.0.2.1 10.0.24.1 tcp/22",
            None,
            "politely known default",
        ),
        (
            "input 192.0.2.1 10.0.24.1 tcp/8080",
            Some(Accept),
            "published",
        ),
        ("forward 192.0.2.1 172.16.0.2 tcp/9", Some(Drop), "default"),
    ] {
        assert_eq!(
            decide(&resolved, "FW24", packet),
            (verdict, rules.into()),
            "{packet}"
        );
    }

    let rules = &resolved.firewalls["FW24"].rules;
    let json = serde_json::to_string(rules).unwrap();
    assert_eq!(serde_json::from_str::<RuleSet>(&json).unwrap(), **rules);
    insta::assert_snapshot!("extras", rules.listing());

    let program = compile(rules, &resolved.lists, &Host::default()).unwrap();
    insta::assert_snapshot!("extras_compiled", program.to_nft());

    let from = "192.0.2.1".parse().unwrap();
    let to = "10.0.24.1".parse().unwrap();
    let mut packet = Packet::new(Hook::Input, from, to, 6, 9, Default::default());
    packet.in_interface = Some("eth0".into());
    packet.set("tcp_flags", "ack").unwrap();

    let packet = serde_json::from_str(&serde_json::to_string(&packet).unwrap()).unwrap();
    assert_eq!(
        trace(rules, &resolved.lists, &packet).unwrap().verdict(),
        Some(Verdict::Reject)
    );
}

#[test]
fn rows_hold_the_built_in_steps_the_rules_and_the_defaults() {
    let rows = resolve(EVERYTHING).unwrap().firewalls["FW24"].rules.rows();
    let input: Vec<_> = rows.iter().filter(|row| row.chain == "input").collect();
    assert_eq!(
        (&*input[0].name, &*input[input.len() - 1].name),
        ("loopback", "default")
    );

    let pings = input.iter().find(|row| row.name == "pings").unwrap();
    assert_eq!(
        (&*pings.action, &*pings.notes),
        ("accept", "up to 5/second (burst 5)")
    );
    assert_eq!(rows[rows.len() - 1].chain, "trusted");
}

#[test]
fn changing_what_a_group_matches_is_a_bypass() {
    let bypasses = |group_match: &str, change: &str| {
        let resolved = resolve(&format!(
            r#"[group.guard]
            applies_to = {{}}
            rule = [{{ chain = "forward", {group_match}, action = "drop" }}]
            [firewall.A]
            chain.raw = {{ hook = "prerouting", priority = -300 }}
            rule = [{{ {change}, action = "continue" }}]"#
        ))
        .unwrap();

        bypass_settings(&resolved, "A")
    };

    for (group_match, change, setting) in [
        (
            "state = 'new'",
            "chain = 'raw', notrack = true",
            Some(Setting::Notrack),
        ),
        (
            "service = 'tcp/23'",
            "helper = 'ftp'",
            Some(Setting::Helper),
        ),
        (
            "mark = 0",
            "chain = 'raw', set_mark = 1",
            Some(Setting::Rewrite),
        ),
        (
            "out = 'wan'",
            "chain = 'raw', set_mark = 1",
            Some(Setting::Rewrite),
        ),
        (
            "hop_limit = 1",
            "chain = 'raw', set_hop_limit = 9",
            Some(Setting::Rewrite),
        ),
        ("service = 'tcp/23'", "chain = 'raw', set_mark = 1", None),
        ("recent = 'bad'", "forget = 'bad'", None),
    ] {
        assert_eq!(
            bypasses(group_match, change),
            Vec::from_iter(setting),
            "{group_match}, {change}"
        );
        assert!(setting.is_none_or(Setting::can_open));
    }
}

#[test]
fn what_is_empty_matches_nothing() {
    for field in [
        "from = []",
        "from = \"label:role=none\"",
        "to = \"host:gone\"",
        "service = []",
        "sport = []",
        "in = []",
    ] {
        let resolved = resolve(&format!(
            "[[firewall.A.rule]]\n{field}\naction = \"accept\""
        ))
        .unwrap();

        assert_eq!(
            decide(&resolved, "A", "input 10.0.0.1 10.0.0.2 tcp/1").0,
            Some(Verdict::Drop),
            "{field}"
        );
    }
}

#[test]
fn a_group_serves_hosts_that_have_no_table_and_they_share_a_rule_set() {
    let hosts =
        "[inventory]\nA.labels.role = \"web\"\nB.labels.role = \"web\"\nC.labels.role = \"db\"\n";
    let resolved = resolve(&format!(
        "{hosts}[group.web]\napplies_to.role = \"web\"\n[firewall.B]"
    ))
    .unwrap();
    assert_eq!(Vec::from_iter(resolved.firewalls.keys()), ["A", "B"]);

    assert!(Arc::ptr_eq(
        &resolved.firewalls["A"].rules,
        &resolved.firewalls["B"].rules
    ));
}

#[test]
fn a_firewall_cannot_add_to_a_groups_chain_and_its_bypasses_are_reported() {
    let resolved = resolve(
        r#"[group.guard]
        applies_to = {}
        rule = [{ action = "jump", target = "checks" }, { chain = "checks", service = "tcp/23", action = "drop" }]
        [firewall.A]
        chain.checks = {}
        rule = [{ chain = "checks", action = "accept" }]
        [firewall.B]
        mode = "audit"
        nat = [{ service = "tcp/23", action = "redirect", target = 24 }]"#,
    )
    .unwrap();

    assert_eq!(
        decide(&resolved, "A", "input 10.0.0.1 10.0.0.2 tcp/1").0,
        Some(Verdict::Drop)
    );

    let settings = |id| bypass_settings(&resolved, id);

    assert_eq!(
        (settings("A"), settings("B")),
        (vec![], vec![Setting::Audit, Setting::Nat])
    );
}

#[test]
fn an_error_names_its_line_its_text_and_its_cause() {
    let rule = |fields: &str| format!("[[firewall.A.rule]]\n{fields}");
    for (text, line, underlined, cause) in [
        (
            rule("acton = \"drop\""),
            2,
            "acton",
            "did you mean `action`?",
        ),
        (
            rule("name = \"x\""),
            1,
            "[[firewall.A.rule]]",
            "`action` is missing",
        ),
        (
            rule("action = \"drop\"\nfrom = [\"10.0.0.5/24\"]"),
            3,
            "\"10.0.0.5/24\"",
            "host bits",
        ),
        (
            rule("action = \"drop\"\nfrom = \"!10.0.0.1\""),
            3,
            "\"!10.0.0.1\"",
            "only exclusions",
        ),
        (
            rule("action = \"drop\"\nservice = \"tpc\""),
            3,
            "\"tpc\"",
            "unknown service",
        ),
        (
            rule("action = \"drop\"\nchain = \"inptu\""),
            3,
            "\"inptu\"",
            "did you mean `input`?",
        ),
        (
            rule("action = \"drop\"\nout = \"eth0\""),
            3,
            "\"eth0\"",
            "no `out` interface",
        ),
        (
            rule("action = \"drop\"\nexpires = 2030-01-01T10:00:00"),
            3,
            "2030-01-01T10:00:00",
            "zone",
        ),
        (
            rule("action = \"drop\"\nlog = \"yes\""),
            3,
            "\"yes\"",
            "true or false",
        ),
        (
            rule("action = \"jump\"\ntarget = \"x\""),
            3,
            "\"x\"",
            "unknown chain",
        ),
        (
            rule("action = \"jump\"\ntarget = \"x\"\nchain = \"x\"\nname = \"n\""),
            5,
            "\"n\"",
            "loop",
        ),
        (
            rule("action = 'drop'\nname = 'n'\nnotrack = true"),
            3,
            "'n'",
            "too late",
        ),
        (
            rule("action = 'drop'\nname = 'n'\nset_connection_mark = '0x8000000'"),
            3,
            "'n'",
            "own",
        ),
        (
            rule("action = 'drop'\ntcp_flags = 'syn -syn'"),
            3,
            "'syn -syn'",
            "no packet",
        ),
        (
            rule("action = \"return\"\nname = \"n\""),
            3,
            "\"n\"",
            "only a named chain",
        ),
        (
            "[[firewall.A.nat]]\nname = \"n\"\naction = \"redirect\"\ntarget = 1".into(),
            2,
            "\"n\"",
            "has ports",
        ),
        (
            "[addresses]\na = \"b\"\nb = \"a\"".into(),
            3,
            "\"a\"",
            "through itself",
        ),
        (
            "[addresses]\na = { file = \"../x\" }".into(),
            2,
            "\"../x\"",
            "inside the folder",
        ),
        (
            "[addresses]\na = { file = \"x\" }".into(),
            2,
            "\"x\"",
            "no file",
        ),
        ("[group.g]".into(), 1, "g", "`applies_to` is missing"),
        (
            "[firewal.A]".into(),
            1,
            "firewal",
            "did you mean `firewall`?",
        ),
        ("[firewall.A]\nmode = audit".into(), 2, "audit", "quoted"),
    ] {
        let errors = resolve(&text).unwrap_err();
        let [error] = errors.diagnostics() else {
            panic!("{errors}")
        };

        assert_eq!(
            (error.line(), error.underlined()),
            (line, underlined),
            "{error}"
        );
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn many_errors_are_counted() {
    let errors = resolve(&"[[firewall.A.rule]]\naction = \"pass\"\n".repeat(100)).unwrap_err();
    assert!(errors.to_string().ends_with("and 75 more"));
}

#[test]
fn the_wire_form_is_stable_and_refuses_what_it_does_not_know() {
    let resolved = resolve(EVERYTHING).unwrap();
    let rules = &resolved.firewalls["FW24"].rules;
    let json = serde_json::to_string(rules).unwrap();
    assert_eq!(serde_json::from_str::<RuleSet>(&json).unwrap(), **rules);
    insta::assert_snapshot!(json.replace("{\"name\"", "\n{\"name\""));

    for (known, unknown) in [
        ("\"log\"", "\"mirror\""),
        ("\"sport\"", "\"vlan\""),
        ("wg*", "wg\\\" accept"),
    ] {
        assert!(
            serde_json::from_str::<RuleSet>(&json.replace(known, unknown)).is_err(),
            "{unknown}"
        );
    }

    let looping: RuleSet =
        serde_json::from_str(&json.replace("\"return\"", "{\"jump\":\"trusted\"}")).unwrap();
    let error = compile(&looping, &resolved.lists, &Host::default()).unwrap_err();
    assert!(error.to_string().contains("loop"));

    let error = compile(rules, &Default::default(), &Host::default()).unwrap_err();
    assert!(error.to_string().contains("missing"));
}

#[test]
fn the_compiled_rules_are_as_reviewed() {
    let resolved = resolve(EVERYTHING).unwrap();
    let mut host = Host::default();
    host.smc = vec!["10.0.0.1:7443".parse().unwrap()];
    host.failsafe_ssh = vec!["10.0.0.0/24".parse().unwrap()];
    host.log_group = Some(7);

    let rules = &resolved.firewalls["FW24"].rules;
    insta::assert_snapshot!(compile(rules, &resolved.lists, &host).unwrap().to_nft());
    insta::assert_snapshot!("listing", rules.listing());
}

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
    let (chain, from, to): (Hook, _, _) =
        (words[0].parse().unwrap(), words[1].parse().unwrap(), words[2].parse().unwrap());
    let mut packet =
        Packet::to_service(chain, from, to, words[3], "2030-01-01T00:00:00Z".parse().unwrap())
            .unwrap();
    packet.sport = Some(40_000);
    packet.in_interface = Some(words.get(4).unwrap_or(&"eth0").to_string());
    let trace = trace(&resolved.firewalls[id].rules, &resolved.lists, &packet).unwrap();
    let rules: Vec<&str> = trace.endings.iter().map(|(_, step)| step.rule.as_str()).collect();
    (trace.verdict(), rules.join(" "))
}

#[test]
fn packets_meet_the_steps_in_order() {
    use Verdict::{Accept, Drop, Reject};
    let resolved = resolve(EVERYTHING).unwrap();
    for (packet, verdict, rules) in [
        ("input 192.0.2.66 10.0.24.1 tcp/80 lo", Some(Accept), "loopback"),
        ("input fe80::1 ff02::1 icmpv6/135", Some(Accept), "neighbours"),
        ("input 192.0.2.66 10.0.24.1 tcp/80", Some(Drop), "block:scanners"),
        ("input 10.0.0.9 10.0.24.1 tcp/22", None, "ssh-from-office default"),
        ("input 198.51.100.200 10.0.24.1 tcp/22", Some(Drop), "default"),
        ("input 192.0.2.1 10.0.24.1 gre wg0", Some(Accept), "contractor"),
        ("input 192.0.2.1 10.0.24.1 gre wg9", Some(Drop), "default"),
        ("input 240.0.0.1 10.0.24.1 tcp/80", Some(Drop), "martians"),
        ("input 192.0.2.1 10.0.24.1 tcp/8080", Some(Accept), "published"),
        ("input 192.0.2.1 10.0.24.1 udp/8443", Some(Accept), "web\" drop; #"),
        ("output 10.0.24.1 192.0.2.1 tcp/25", Some(Reject), "no-mail"),
    ] {
        assert_eq!(decide(&resolved, "FW24", packet), (verdict, rules.into()), "{packet}");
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
        let resolved =
            resolve(&format!("[[firewall.A.rule]]\n{field}\naction = \"accept\"")).unwrap();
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
    let resolved =
        resolve(&format!("{hosts}[group.web]\napplies_to.role = \"web\"\n[firewall.B]")).unwrap();
    assert_eq!(Vec::from_iter(resolved.firewalls.keys()), ["A", "B"]);
    assert!(Arc::ptr_eq(&resolved.firewalls["A"].rules, &resolved.firewalls["B"].rules));
}

#[test]
fn a_firewall_cannot_add_to_a_groups_chain_and_its_ways_round_are_reported() {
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
    assert_eq!(decide(&resolved, "A", "input 10.0.0.1 10.0.0.2 tcp/1").0, Some(Verdict::Drop));
    let settings = |id: &str| {
        Vec::from_iter(resolved.firewalls[id].bypasses.iter().map(|bypass| bypass.setting))
    };
    assert_eq!((settings("A"), settings("B")), (vec![], vec![Setting::Audit, Setting::Nat]));
}

#[test]
fn an_error_names_its_line_its_text_and_its_cause() {
    let rule = |fields: &str| format!("[[firewall.A.rule]]\n{fields}");
    for (text, line, underlined, cause) in [
        (rule("acton = \"drop\""), 2, "acton", "did you mean `action`?"),
        (rule("name = \"x\""), 1, "[[firewall.A.rule]]", "`action` is missing"),
        (rule("action = \"drop\"\nfrom = [\"10.0.0.5/24\"]"), 3, "\"10.0.0.5/24\"", "host bits"),
        (rule("action = \"drop\"\nfrom = \"!10.0.0.1\""), 3, "\"!10.0.0.1\"", "only exclusions"),
        (rule("action = \"drop\"\nservice = \"tpc\""), 3, "\"tpc\"", "unknown service"),
        (rule("action = \"drop\"\nchain = \"inptu\""), 3, "\"inptu\"", "did you mean `input`?"),
        (rule("action = \"drop\"\nout = \"eth0\""), 3, "\"eth0\"", "no `out` interface"),
        (
            rule("action = \"drop\"\nexpires = 2030-01-01T10:00:00"),
            3,
            "2030-01-01T10:00:00",
            "zone",
        ),
        (rule("action = \"drop\"\nlog = \"yes\""), 3, "\"yes\"", "true or false"),
        (rule("action = \"jump\"\ntarget = \"x\""), 3, "\"x\"", "unknown chain"),
        (
            rule("action = \"jump\"\ntarget = \"x\"\nchain = \"x\"\nname = \"n\""),
            5,
            "\"n\"",
            "loop",
        ),
        (rule("action = \"return\"\nname = \"n\""), 3, "\"n\"", "only a named chain"),
        (
            "[[firewall.A.nat]]\nname = \"n\"\naction = \"redirect\"\ntarget = 1".into(),
            2,
            "\"n\"",
            "has ports",
        ),
        ("[addresses]\na = \"b\"\nb = \"a\"".into(), 3, "\"a\"", "through itself"),
        ("[addresses]\na = { file = \"../x\" }".into(), 2, "\"../x\"", "inside the folder"),
        ("[addresses]\na = { file = \"x\" }".into(), 2, "\"x\"", "no file"),
        ("[group.g]".into(), 1, "g", "`applies_to` is missing"),
        ("[firewal.A]".into(), 1, "firewal", "did you mean `firewall`?"),
        ("[firewall.A]\nmode = audit".into(), 2, "audit", "quoted"),
    ] {
        let errors = resolve(&text).unwrap_err();
        let [error] = errors.diagnostics() else { panic!("{errors}") };
        assert_eq!((error.line(), error.underlined()), (line, underlined), "{error}");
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
    for (known, unknown) in
        [("\"log\"", "\"mirror\""), ("\"sport\"", "\"vlan\""), ("wg*", "wg\\\" accept")]
    {
        assert!(
            serde_json::from_str::<RuleSet>(&json.replace(known, unknown)).is_err(),
            "{unknown}"
        );
    }
    let looping: RuleSet =
        serde_json::from_str(&json.replace("\"return\"", "{\"jump\":\"trusted\"}")).unwrap();
    assert!(
        compile(&looping, &resolved.lists, &Host::default())
            .unwrap_err()
            .to_string()
            .contains("loop")
    );
    assert!(
        compile(rules, &Default::default(), &Host::default())
            .unwrap_err()
            .to_string()
            .contains("missing")
    );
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

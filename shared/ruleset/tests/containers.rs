//! What `check`, tests and `trace` make of the key `containers`.
#![cfg(test)]

use jiff::Timestamp;
use ruleset::analysis::{FindingKind, check};
use ruleset::{Config, Folder, Hook, Packet, Resolved, Trace, Verdict, trace};

const OFFICE: &str = "198.51.100.7";
const STRANGER: &str = "203.0.113.9";

const FOR_THE_OFFICE: &str = "containers = { outbound = true, published = ['office'] }";
const ACCEPTS_WEB: &str = "rule = [{ service = 'tcp/80', action = 'accept' }]";

fn now() -> Timestamp {
    "2030-01-01T00:00:00Z".parse().unwrap()
}

fn parse(source: &str) -> Result<Config, String> {
    let source = format!("addresses.office = ['198.51.100.0/24']\n{source}");
    let folder = Folder::new([("main.toml", source.as_str())]).unwrap();

    Config::parse(&folder).map_err(|errors| errors.to_string())
}

fn load(source: &str) -> (Config, Resolved) {
    let config = parse(source).unwrap();
    let resolved = config.resolve(config.inventory()).unwrap();

    (config, resolved)
}

/// The kinds of what `check` finds in a firewall with these keys.
fn finding_kinds(keys: &[&str]) -> Vec<FindingKind> {
    let (config, resolved) = load(&format!("[firewall.a]\n{}", keys.join("\n")));

    check(&config, &resolved, now())
        .into_iter()
        .map(|finding| finding.kind)
        .collect()
}

fn web_test(keys: &str) -> String {
    format!("test = [{{ service = 'tcp/80', {keys} }}]")
}

fn packet(chain: Hook, from: &str, port: u16) -> Packet {
    Packet::new(
        chain,
        from.parse().unwrap(),
        "192.0.2.1".parse().unwrap(),
        6,
        port,
        now(),
    )
}

fn forwarded(in_interface: &str, out_interface: &str) -> Packet {
    let mut packet = packet(Hook::Forward, "172.17.0.2", 443);
    packet.in_interface = Some(in_interface.to_owned());
    packet.out_interface = Some(out_interface.to_owned());

    packet
}

fn traced(source: &str, packet: &Packet) -> Trace {
    let (_, resolved) = load(source);

    trace(&resolved.firewalls["a"].rules, &resolved.lists, packet).unwrap()
}

fn verdict(keys: &str, packet: &Packet) -> Option<Verdict> {
    traced(&format!("[firewall.a]\n{keys}"), packet).verdict()
}

#[test]
fn check_finds_nothing_in_the_rules_that_it_stands_for() {
    for value in ["{}", "{ outbound = true }", "{ published = 'office' }"] {
        let keys = format!("containers = {value}");
        let uses_office = "rule = [{ from = 'office', service = 'tcp/22', action = 'accept' }]";

        assert_eq!(finding_kinds(&[&keys, uses_office]), [], "{value}");
    }
}

#[test]
fn a_test_that_names_a_published_port_is_judged_as_one() {
    let of_published =
        |from: &str| web_test(&format!("from = '{from}', dnat = true, expect = 'accept'"));

    assert_eq!(finding_kinds(&[FOR_THE_OFFICE, &of_published(OFFICE)]), []);
    assert_eq!(
        finding_kinds(&[FOR_THE_OFFICE, ACCEPTS_WEB, &of_published(STRANGER)]),
        [FindingKind::TestFailed]
    );
}

#[test]
fn an_acceptance_that_holds_only_one_way_gets_a_warning() {
    let from_anyone = web_test("expect = 'accept'");
    assert_eq!(
        finding_kinds(&[FOR_THE_OFFICE, ACCEPTS_WEB, &from_anyone]),
        [FindingKind::Published]
    );

    let from_the_office = web_test("from = 'office', expect = 'accept'");
    assert_eq!(
        finding_kinds(&[FOR_THE_OFFICE, &from_the_office]),
        [FindingKind::Published]
    );
    assert_eq!(
        finding_kinds(&[FOR_THE_OFFICE, ACCEPTS_WEB, &from_the_office]),
        []
    );

    let of_a_program = web_test("dnat = false, expect = 'accept'");
    assert_eq!(
        finding_kinds(&[FOR_THE_OFFICE, ACCEPTS_WEB, &of_a_program]),
        []
    );
}

#[test]
fn a_refusal_must_hold_for_a_published_port_too() {
    let refused = |keys: &str| {
        finding_kinds(&[
            FOR_THE_OFFICE,
            &web_test(&format!("{keys}, expect = 'drop'")),
        ])
    };

    assert_eq!(refused("from = 'office'"), [FindingKind::TestUndecided]);
    assert_eq!(refused("from = 'office', dnat = false"), []);
    assert_eq!(refused(&format!("from = '{STRANGER}'")), []);
}

#[test]
fn trace_says_when_the_verdict_depends_on_publishing() {
    let source = format!("[firewall.a]\n{FOR_THE_OFFICE}");
    let mut from_the_office = packet(Hook::Input, OFFICE, 80);

    let unsaid = traced(&source, &from_the_office);
    assert_eq!(
        (unsaid.verdict(), unsaid.depends_on_publishing),
        (None, true)
    );

    let either_way = traced(&source, &packet(Hook::Input, STRANGER, 80));
    assert_eq!(
        (either_way.verdict(), either_way.depends_on_publishing),
        (Some(Verdict::Drop), false)
    );

    for (is_published, expected) in [("true", Verdict::Accept), ("false", Verdict::Drop)] {
        from_the_office.set("dnat", is_published).unwrap();
        assert_eq!(traced(&source, &from_the_office).verdict(), Some(expected));
    }
}

#[test]
fn only_the_engines_bridges_are_covered() {
    let goes_out = |bridge| verdict("containers = 'any'", &forwarded(bridge, "eth0"));

    for bridge in ["docker0", "podman1", "cni-podman0", "br-0123456789ab"] {
        assert_eq!(goes_out(bridge), Some(Verdict::Accept), "{bridge}");
    }

    for bridge in ["br-lan", "br0", "virbr0"] {
        assert_eq!(goes_out(bridge), Some(Verdict::Drop), "{bridge}");
    }
}

#[test]
fn without_outbound_they_still_reach_each_other_and_the_hosts_dns() {
    let closed = "containers = {}";
    let to_the_host = |port| {
        let mut packet = packet(Hook::Input, "172.17.0.2", port);
        packet.in_interface = Some("podman0".to_owned());
        packet.set("dnat", "false").unwrap();
        packet
    };

    assert_eq!(
        verdict(closed, &forwarded("docker0", "eth0")),
        Some(Verdict::Drop)
    );
    assert_eq!(
        verdict(closed, &forwarded("docker0", "docker0")),
        Some(Verdict::Accept)
    );
    assert_eq!(verdict(closed, &to_the_host(53)), Some(Verdict::Accept));
    assert_eq!(verdict(closed, &to_the_host(22)), Some(Verdict::Drop));
}

#[test]
fn a_written_rule_narrows_one_published_port() {
    let keys = "containers = 'any'
        rule = [{ chain = 'forward', original_port = 5432, from = ['any', '!10.0.0.0/8'], dnat = true, action = 'drop' }]";
    let published = |from, port| {
        let mut packet = packet(Hook::Input, from, port);
        packet.set("dnat", "true").unwrap();
        verdict(keys, &packet)
    };

    assert_eq!(published(STRANGER, 5432), Some(Verdict::Drop));
    assert_eq!(published("10.1.2.3", 5432), Some(Verdict::Accept));
    assert_eq!(published(STRANGER, 80), Some(Verdict::Accept));
}

#[test]
fn a_group_gives_it_to_its_members() {
    let source = "inventory.a.labels.role = 'docker'
        firewall.a = {}
        group.docker = { applies_to = { role = 'docker' }, containers = { outbound = true } }";

    assert_eq!(
        traced(source, &forwarded("docker0", "eth0")).verdict(),
        Some(Verdict::Accept)
    );
}

#[test]
fn a_bad_value_is_refused_with_its_cause() {
    for (value, cause) in [
        ("true", "`containers` is a table, or \"any\""),
        ("'all'", "`containers` is a table, or \"any\""),
        ("{ publish = 'any' }", "published"),
        ("{ published = 'ofice' }", "office"),
        ("{ outbound = 'office' }", "true"),
    ] {
        let resolve = |config: Config| {
            config
                .resolve(config.inventory())
                .map(drop)
                .map_err(|errors| errors.to_string())
        };

        let error = parse(&format!("firewall.a.containers = {value}"))
            .and_then(resolve)
            .unwrap_err();
        let advice: Vec<_> = error
            .lines()
            .filter(|line| !line.contains("firewall.a."))
            .collect();

        assert!(advice.concat().contains(cause), "{error}");
    }
}

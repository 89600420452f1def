//! A connection to Docker's proxy gets the verdict of the published port that it stands in for.
#![cfg(test)]

use std::net::SocketAddr;

use jiff::Timestamp;
use ruleset::{Config, Containers, Folder, Hook, Packet, Proxy, Tracer, Verdict};

const OFFICE: &str = "[2001:db8:10::7]:50000";
const STRANGER: &str = "[2001:db8:99::9]:50000";
const DATABASE: &str = "[2001:db8:1::11]:15432";
const WEB: &str = "[2001:db8:1::11]:8080";

/// `-p 15432:5432` and `-p 8080:80` on all IPv6 addresses, and `-p 10.50.0.1:7001:80`.
fn containers() -> Containers {
    let proxy = |address: &str, service: &str, to: &str| {
        Proxy::new(
            address.parse().unwrap(),
            service.into(),
            to.parse().unwrap(),
            "docker0".into(),
        )
    };

    let mut containers = Containers::default();
    containers.proxies = vec![
        proxy("::", "tcp/15432", "172.17.0.2:5432"),
        proxy("::", "tcp/8080", "172.17.0.3:80"),
        proxy("10.50.0.1", "tcp/7001", "172.17.0.3:80"),
    ];

    containers
}

fn accepts(keys: &str, from: &str, to: &str) -> bool {
    let source = format!("addresses.office = ['2001:db8:10::/48']\n[firewall.a]\n{keys}");
    let config = Config::parse(&Folder::new([("main.toml", source.as_str())]).unwrap()).unwrap();
    let resolved = config.resolve(config.inventory()).unwrap();
    let rules = &resolved.firewalls["a"].rules;
    let tracer = Tracer::on_host(rules, &resolved.lists, &containers()).unwrap();

    let from: SocketAddr = from.parse().unwrap();
    let to: SocketAddr = to.parse().unwrap();
    let mut packet = Packet::of_connection(Hook::Input, 6, from, to, to, Timestamp::UNIX_EPOCH);
    packet.in_interface = Some("eth0".into());

    tracer.trace(&packet).verdict().unwrap() == Verdict::Accept
}

#[test]
fn only_the_proxys_own_address_and_family_are_opened() {
    let open = |from, to| accepts("containers = 'any'", from, to);

    assert!(open(STRANGER, WEB) && open("203.0.113.9:50000", "10.50.0.1:7001"));
    assert!(!open("203.0.113.9:50000", "192.0.2.11:8080"));
    assert!(!open("203.0.113.9:50000", "192.0.2.11:7001"));
    assert!(!open(STRANGER, "[2001:db8:1::11]:7001"));
}

#[test]
fn whatever_narrows_the_forwarded_port_narrows_its_proxy() {
    let strangers = "from = ['any', '!office'], action = 'drop'";

    for narrowing in [
        format!(
            "rule = [{{ chain = 'forward', original_port = 15432, dnat = true, {strangers} }}]"
        ),
        format!(
            "rule = [{{ chain = 'forward', service = 'tcp/5432', out = 'docker0', {strangers} }}]"
        ),
        "rule = [{ chain = 'forward', to = '172.17.0.2', action = 'jump', target = 'db' },
            { chain = 'db', from = 'office', action = 'return' },
            { chain = 'db', service = 'tcp/5432', action = 'reject' }]"
            .to_owned(),
        "chain.late = { hook = 'forward', priority = 10, default = 'drop' }
        chain.other = { hook = 'input', priority = 10 }
        rule = [{ chain = 'late', from = 'office', action = 'accept' },
            { chain = 'late', service = 'tcp/80', action = 'accept' }]"
            .to_owned(),
    ] {
        let open = |from, to| accepts(&format!("containers = 'any'\n{narrowing}"), from, to);

        assert!(!open(STRANGER, DATABASE), "{narrowing}");
        assert!(open(OFFICE, DATABASE) && open(STRANGER, WEB), "{narrowing}");
    }
}

#[test]
fn a_rule_in_input_neither_opens_nor_closes_it() {
    let keys = |action: &str| {
        format!(
            "containers = {{ published = 'office' }}
            rule = [{{ service = 'tcp/8080', action = '{action}' }}]"
        )
    };

    assert!(!accepts(&keys("accept"), STRANGER, WEB));
    assert!(accepts(&keys("drop"), OFFICE, WEB));
}

#[test]
fn a_rule_in_forward_opens_it() {
    let keys = "containers = {}
        rule = [{ chain = 'forward', original_port = 8080, dnat = true, action = 'accept' }]";

    assert!(accepts(keys, STRANGER, WEB) && !accepts(keys, STRANGER, DATABASE));
}

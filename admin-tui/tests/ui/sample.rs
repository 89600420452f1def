//! What the mock SMC answers with.

use jiff::{SignedDuration, Timestamp};
use protocol::configure::{History, Plan, Pulled};
use protocol::deploy::{Ban, Deployment};
use protocol::event::{Event, Kind, Severity};
use protocol::monitor::{AuditRecord, Details, Firewall, Permission, RuleHits};
use ruleset::{Digest, Folder, InventoryEntry};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use space::{Effect, Explanation};

pub(crate) const CONFIGURATION: &str = include_str!("fleet.toml");

pub(crate) const POLICY: &str = "
RULE configureRule
SUBJECTS: [role: admin]
RESOURCES: requestC
ACTIONS: write
SCOPE: type(configureReq)
EFFECT: PERMIT

RULE noContractors
SUBJECTS: [role: contractor]
RESOURCES: configC
ACTIONS: write
EFFECT: DENY
";

fn from_json<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

/// So many seconds before the time at which every test starts.
pub(crate) fn ago(seconds: i64) -> Timestamp {
    "2030-01-31T12:00:00Z".parse::<Timestamp>().unwrap() - SignedDuration::from_secs(seconds)
}

pub(crate) fn firewalls() -> Vec<Firewall> {
    let hosts = [
        ("db-1", "db", true, "in_sync"),
        ("edge", "router", false, "suspended"),
        ("mail", "mail", true, "drifted"),
        ("web-1", "web", true, "pending"),
        ("web-2", "web", true, "in_sync"),
    ];

    let host = |(number, (id, role, online, state))| {
        from_json(json!({
            "id": id, "organisation": "X", "online": online, "state": state, "in_sync": state == "in_sync",
            "labels": {"role": role, "site": "ams"}, "addresses": [format!("10.0.0.{number}")],
            "revision": 6, "pushed_revision": 7, "since": ago(7200), "version": "0.1.0",
        }))
    };

    (1..).zip(hosts).map(host).collect()
}

pub(crate) fn details(firewall: &Firewall) -> Details {
    let facts = json!({
        "interfaces": [{"name": "eth0", "up": true, "addresses": ["10.0.0.2/24"]}],
        "listening": [{"service": "tcp/22", "address": "0.0.0.0", "unit": "ssh.service", "user": 0}],
        "ssh": {"ports": [22], "sessions": [{"from": "198.51.100.7:50000", "to": "10.0.0.2:22"}]},
        "kernel": "6.12.0", "nft": "1.1.3",
    });
    from_json(json!({"firewall": firewall, "facts": facts, "facts_time": ago(60)}))
}

pub(crate) fn pulled(revision: u64, folder: Folder) -> Pulled {
    let entry = |host: Firewall| (host.id, InventoryEntry::new(host.labels, host.addresses));
    let base = folder.items().unwrap().into_iter().collect();
    Pulled {
        organisation: "X".into(),
        revision,
        folder,
        base,
        inventory: firewalls().into_iter().map(entry).collect(),
    }
}

/// A packet that the firewall `source` dropped by default, `age` seconds ago.
pub(crate) fn packet(source: &str, from: &str, service: &str, age: i64) -> Event {
    let text = |text: &str| Some(text.to_owned());
    Event {
        organisation: "X".into(),
        from: from.parse().ok(),
        to: "10.0.0.4".parse().ok(),
        service: text(service),
        rule: text("default"),
        chain: text("input"),
        verdict: text("drop"),
        ..Event::new(source, Kind::Packet, Severity::Info, ago(age))
    }
}

pub(crate) fn events() -> Vec<Event> {
    let dropped = |number: usize| Event {
        count: (number * 7 % 23) as u64 + 1,
        ..packet(
            ["web-1", "web-2", "web-1", "db-1"][number % 4],
            ["192.0.2.7", "192.0.2.99", "2001:db8::bad"][number % 5 % 3],
            ["tcp/22", "tcp/3389", "udp/161"][number % 7 % 3],
            290 - number as i64 * 7,
        )
    };

    let alert =
        Event::new("web-2", Kind::Alert, Severity::Warning, ago(9)).with_message("port scan");
    let mut events: Vec<Event> = (0..40).map(dropped).collect();
    events.push(Event {
        from: "192.0.2.7".parse().ok(),
        ..alert
    });

    events.push(Event {
        rule: Some("no-telnet".into()),
        verdict: Some("reject".into()),
        ..packet("web-1", "192.0.2.8", "tcp/23", 5)
    });
    events.push(packet("web-1", "192.0.2.9", "tcp/8443", 2));

    events
}

pub(crate) fn hits() -> Vec<RuleHits> {
    let hits = [
        ("web", 1_234_567),
        ("no-telnet", 3),
        ("baseline/ssh-from-office", 0),
        ("input:default", 812),
    ];

    let rule_hits = |(rule, packets): (&str, u64)| {
        from_json(
            json!({"rule": rule, "builtin": rule.contains(':'), "packets": packets, "last_hit": (packets > 0).then(|| ago(4))}),
        )
    };

    hits.map(rule_hits).into()
}

fn planned(firewall: &str) -> Value {
    let digest: Digest = "ab".repeat(32).parse().unwrap();
    json!({"firewall": firewall, "to": digest, "revision": 7})
}

pub(crate) fn plan() -> Plan {
    from_json(json!({
        "organisation": "X", "moves": [planned("web-1"), planned("web-2")], "offline": [], "needs_approval": false,
        "groups": [{
            "title": "web (2 hosts)", "firewalls": ["web-1", "web-2"],
            "changes": [
                {"kind": "allowed", "text": "now allows tcp/8443 from 192.0.2.0/24, 198.51.100.0/24, 203.0.113.0/26, 2001:db8:10::/48"},
                {"kind": "blocked", "text": "now blocks tcp/8080 from anywhere"},
                {"kind": "logging", "text": "now logs tcp/23"},
            ],
            "builtin": ["loopback", "neighbours", "established"], "failsafe_ssh": ["198.51.100.7/32"],
            "warnings": ["web-2 publishes a container on tcp/8080"],
            "text_diff": "@@ -4,3 +4,3 @@\n   web: accept tcp/80, tcp/443\n-  legacy: accept tcp/8080\n+  admin: accept tcp/8443\n",
        }],
    }))
}

/// A deployment to web-1, web-2 and db-1, with the progress of each.
pub(crate) fn deployment(id: u64, state: &str, progress: [&str; 3]) -> Deployment {
    let target = |((firewall, wave), progress): ((&str, usize), &str)| {
        let mut target = planned(firewall);
        target["wave"] = wave.into();
        target["progress"] = progress.into();
        target["reason"] = (progress == "failed")
            .then_some("it lost the SMC, and went back")
            .into();
        target
    };

    let targets: Vec<Value> = [("web-1", 1), ("web-2", 2), ("db-1", 2)]
        .into_iter()
        .zip(progress)
        .map(target)
        .collect();

    from_json(json!({
        "organisation": "X", "id": id, "author": "eva", "time": ago(1000 - id as i64 * 100), "goal": "latest", "options": {},
        "state": state, "targets": targets, "finished": matches!(state, "committed" | "aborted"), "version": 1,
        "reason": (state == "aborted").then_some("web-2 failed"),
    }))
}

pub(crate) fn history() -> History {
    let revision = |revision: u64, age: i64, message: &str| {
        from_json(
            json!({"organisation": "X", "revision": revision, "author": "bob", "time": ago(age), "message": message, "firewalls": {"web-1": planned("")["to"]}}),
        )
    };

    History {
        revisions: vec![
            revision(7, 850, "open the admin port"),
            revision(6, 90_000, "first rules"),
        ],
        deployments: vec![
            deployment(5, "awaiting_approval", ["waiting"; 3]),
            deployment(4, "committed", ["committed"; 3]),
            deployment(3, "aborted", ["unchanged", "failed", "unchanged"]),
            deployment(2, "committed", ["committed"; 3]),
        ],
    }
}

pub(crate) fn bans() -> Vec<Ban> {
    from_json(json!([
        {"organisation": "X", "address": "192.0.2.7/32", "expires": ago(-3000), "author": "eva", "time": ago(600), "reason": "port scan"},
        {"organisation": "X", "address": "203.0.113.0/24", "author": "bob", "time": ago(400_000), "reason": "spam"},
    ]))
}

pub(crate) fn permissions() -> Vec<Permission> {
    from_json(
        json!([{"what": "edit rules", "allowed": true}, {"what": "deploy", "allowed": true}, {"what": "change the policy", "allowed": false}]),
    )
}

pub(crate) fn explanation() -> Explanation {
    from_json(json!({
        "decision": Effect::Permit,
        "algorithm": "PERMIT-OVERRIDES",
        "rules": [
            {"rule": "noContractors", "effect": Effect::Deny, "stopped_at": "target", "reason": "the subject differs"},
            {"rule": "configureRule", "effect": Effect::Permit, "reason": "the entry is in its scope"},
        ],
    }))
}

pub(crate) fn audit() -> Vec<AuditRecord> {
    from_json(json!([
        {"id": 1, "time": ago(900), "who": "eva", "kind": "login", "what": "logged in"},
        {"id": 2, "time": ago(60), "who": "bob", "kind": "denial", "what": "write on requestC"},
    ]))
}

//! Tests of what `check` finds and what it leaves alone, and of the analysis's smaller questions.
#![cfg(test)]

use jiff::Timestamp;
use ruleset::analysis::{
    Finding, FindingKind, Severity, check, group_title, overridden_by_failsafe,
};
use ruleset::{Config, Folder, Item, ItemKind, Resolved, Verdict};

const LIST: &str = "10.9.0.0/16\n198.51.100.7\n";

fn now() -> Timestamp {
    "2030-01-01T00:00:00Z".parse().unwrap()
}

fn load(source: &str) -> (Config, Resolved) {
    let folder = Folder::new([("main.toml", source), ("list.txt", LIST)]).unwrap();
    let config = Config::parse(&folder).unwrap_or_else(|errors| panic!("{errors}"));
    let resolved = config
        .resolve(config.inventory())
        .unwrap_or_else(|errors| panic!("{errors}"));
    (config, resolved)
}

fn findings(source: &str) -> Vec<Finding> {
    let (config, resolved) = load(source);
    check(&config, &resolved, now())
}

fn messages(source: &str) -> Vec<String> {
    findings(source)
        .into_iter()
        .map(|finding| finding.message)
        .collect()
}

/// The messages about one firewall with these rules.
fn rule_messages(rules: &str) -> Vec<String> {
    messages(&format!("[firewall.a]\nrule = [{rules}]"))
}

#[test]
fn rules_that_cover_a_later_one_only_together_are_all_named() {
    let rules = |upper: &str| {
        format!(
            "{{name='low', from='10.0.0.0/25', service='tcp/80', action='accept'}},
             {{name='other', service='tcp/443', action='accept'}},
             {{name='high', from='{upper}', service='tcp/1-100', action='accept'}},
             {{name='late', from='10.0.0.0/24', service='tcp/80', action='reject'}}"
        )
    };

    let source = format!("[firewall.a]\nrule = [{}]", rules("10.0.0.128/25"));
    let found = findings(&source);
    let [finding] = &found[..] else {
        panic!("{found:?}")
    };

    assert_eq!(
        finding.to_string(),
        "warning: a: rule `late` can never match: rule `low`, rule `high` together take its packets \
         first; for example input tcp/80 from 10.0.0.1 to 192.0.2.1 (main.toml:5)"
    );
    assert_eq!(finding.related, ["low", "high"]);
    assert_eq!(rule_messages(&rules("10.0.0.128-10.0.0.254")), [""; 0]);
}

#[test]
fn a_rule_that_only_may_match_or_that_expires_shadows_nothing() {
    for extra in [
        "limit='5/second'",
        "expires=2031-01-01",
        "in='eth*'",
        "family='ipv4'",
        "mark=1",
    ] {
        let rules = format!(
            "{{service='tcp/80', action='accept', {extra}}}, {{service='tcp/80', action='reject'}}"
        );
        assert_eq!(rule_messages(&rules), [""; 0], "{extra}");
    }
}

#[test]
fn dead_rules_are_found_through_jumps_returns_marks_and_translations() {
    assert_eq!(
        rule_messages(
            "{service='udp', action='jump', target='c'},
             {name='back', chain='c', from='10.0.0.0/8', action='return'},
             {name='after', chain='c', from='10.1.0.0/16', action='accept'},
             {name='tcp', chain='c', service='tcp/80', action='accept'},
             {name='mixed', from='10.0.0.1', to='::2', action='accept'},
             {name='old', expires=2029-01-01, action='accept'},
             {service='tcp/81', set_mark=3, action='continue'},
             {name='odd', mark='1/1', action='reject'},
             {name='marked', service='tcp/81', action='accept'}"
        ),
        [
            "rule `after` can never match: rule `back` takes its packets first",
            "rule `tcp` can never match: no packet in its chain fits it",
            "rule `mixed` can never match: no packet in its chain fits it",
            "rule `old` expired at 2029-01-01T00:00:00Z",
            "rule `marked` can never match: rule `odd` takes its packets first",
        ]
    );

    assert_eq!(
        messages(
            "[firewall.a]
             nat = [{service='tcp/8080', action='redirect', target=80}]
             rule = [{name='before', service='tcp/8080', state='new', action='accept'}]"
        ),
        ["rule `before` can never match: no packet in its chain fits it"]
    );
}

#[test]
fn a_rule_is_redundant_only_if_nothing_changes_without_it() {
    let narrow = "{name='narrow', from='10.0.0.1', service='tcp/80', action='accept'}";
    let wide = "{name='wide', service='tcp/80', action='accept'}";
    let between = "{from='10.0.0.0/8', action='reject'}";
    assert_eq!(
        rule_messages(&format!("{narrow}, {wide}")),
        ["rule `narrow` is redundant: without it, rule `wide` does the same"]
    );
    assert_eq!(
        rule_messages(&format!("{narrow}, {between}, {wide}")),
        [""; 0]
    );

    assert_eq!(
        rule_messages("{name='d', service='tcp/1', action='drop'}"),
        ["rule `d` is redundant: without it, the default does the same"]
    );
    assert_eq!(
        rule_messages("{service='tcp/1', action='drop', log=true}"),
        [""; 0]
    );

    assert_eq!(
        rule_messages(&format!("{wide}, {}", wide.replace("wide", "twin"))).len(),
        1
    );
}

#[test]
fn a_groups_rule_is_reported_once_and_only_if_no_host_needs_it() {
    let fleet = "inventory = {a = {}, b = {}}
        group.late = {applies_to={}, position='after', rule=[{name='web', service='tcp/80', action='reject'}]}
        group.guard = {applies_to={}, rule=[{service='tcp/23', action='drop'}]}
        firewall.a.rule = [{service='tcp/80', action='accept'}]\n";
    assert_eq!(messages(fleet), [""; 0]);

    let found = findings(&format!(
        "{fleet}firewall.b.rule = [{{service='tcp/80-81', action='accept'}}]"
    ));
    let [finding] = &found[..] else {
        panic!("{found:?}")
    };

    assert_eq!(
        (finding.firewall.as_deref(), &finding.also_on[..]),
        (Some("a"), &["b".to_owned()][..])
    );

    assert!(
        finding
            .involves
            .contains(&Item::new(ItemKind::Firewall, "b"))
    );

    assert!(
        finding
            .involves
            .contains(&Item::new(ItemKind::Group, "late"))
    );
}

#[test]
fn a_sensitive_port_is_exposed_when_the_world_gets_through() {
    let ssh = "{name='ssh', service='tcp/22', action='accept'}";
    assert_eq!(
        rule_messages(ssh),
        ["rule `ssh` opens tcp/22 (SSH) to the world"]
    );
    assert_eq!(
        rule_messages(&ssh.replace("service", "from='::/0', service")).len(),
        1
    );

    assert_eq!(
        rule_messages(&ssh.replace("service", "from='198.51.100.0/24', service")),
        [""; 0]
    );
    assert_eq!(
        rule_messages(&ssh.replace("service", "in='wg0', service")),
        [""; 0]
    );

    assert_eq!(
        rule_messages(&format!(
            "{{from=['any', '!198.51.100.0/24'], action='reject'}}, {ssh}"
        )),
        [""; 0]
    );

    let meant =
        format!("[firewall.a]\nrule = [{ssh}]\ntest = [{{service='tcp/22', expect='accept'}}]");
    assert_eq!(messages(&meant), [""; 0]);

    let translated = "[firewall.a]
        nat = [{service='tcp/2222', action='dnat', target='10.0.0.5:5432'}]
        rule = [{name='in', chain='forward', dnat=true, action='accept'}]";
    let found = findings(translated);

    assert_eq!(
        found[0].message,
        "rule `in` opens tcp/5432 (PostgreSQL) to the world"
    );
    assert_eq!(found[0].example.as_ref().unwrap().port, 2222);
}

#[test]
fn a_test_must_hold_for_every_packet() {
    let judged = |rule: &str, test: &str| {
        let found = findings(&format!(
            "[firewall.a]\nrule = [{rule}]\ntest = [{{name='t', service='tcp/5000', {test}}}]"
        ));
        found
            .into_iter()
            .find(|finding| finding.rule.as_deref() == Some("t"))
    };

    let kind = |rule, test| judged(rule, test).map(|finding| (finding.kind, finding.severity));
    assert_eq!(kind("", "from='any', expect='drop'"), None);
    assert_eq!(kind("", "from='127.0.0.1', expect='accept'"), None);
    assert_eq!(kind("", "state='established', expect='accept'"), None);

    assert_eq!(
        kind("", "expect='reject'"),
        Some((FindingKind::TestFailed, Severity::Error))
    );

    assert_eq!(
        kind("", "from=[], expect='drop'"),
        Some((FindingKind::Unmatchable, Severity::Warning))
    );

    let hole = "{name='hole', from='2001:db8::7', sport=53, in='wg*', action='accept'}";
    let failure = judged(hole, "expect='drop'").unwrap();
    assert_eq!(
        failure.message,
        "test `t` fails: it expects drop, but rule `hole` says accept"
    );

    let (_, resolved) = load(&format!("firewall.a.rule = [{hole}]"));
    let trace = ruleset::trace(
        &resolved.firewalls["a"].rules,
        &resolved.lists,
        &failure.example.unwrap(),
    );
    assert_eq!(trace.unwrap().verdict(), Some(Verdict::Accept));

    let limited = "{limit='1/second', action='accept'}";
    for test in ["expect='accept'", "expect='drop'"] {
        assert_eq!(
            kind(limited, test),
            Some((FindingKind::TestUndecided, Severity::Error))
        );
    }

    let expiring = "{expires=2031-01-01, action='accept'}";
    assert_eq!(
        kind(expiring, "expect='accept'"),
        Some((FindingKind::TestExpires, Severity::Warning))
    );

    assert_eq!(
        kind(
            "{tcp_flags='fin syn', action='drop'}, {action='accept'}",
            "expect='accept'"
        ),
        None
    );
    assert!(kind("{tcp_flags='ack', action='accept'}", "expect='drop'").is_some());
}

#[test]
fn hosts_that_disagree_are_found_both_ways() {
    let pair = |sent: &str, taken: &str| {
        messages(&format!(
            "inventory = {{app.addresses=['10.0.0.1'], db.addresses=['10.0.0.2'], db2.addresses=['10.0.0.3']}}
             firewall.app = {{default.output='drop', rule=[{sent}]}}
             firewall.db = {{rule=[{taken}]}}
             firewall.db2 = {{}}"
        ))
    };

    let sent = "{name='out', chain='output', to='host:db', service='tcp/5432', action='accept'}";
    let taken = "{name='in', from='host:app', service='tcp/5432', in='eth1', action='accept'}";
    assert_eq!(pair(sent, taken), [""; 0]);
    assert_eq!(
        pair(sent, ""),
        ["rule `out` lets it send tcp/5432 to db, which refuses that"]
    );

    assert_eq!(
        pair("", taken),
        ["rule `in` accepts tcp/5432 from app, which may not send that"]
    );

    let to_network = sent.replace("host:db", "10.0.0.0/24");
    assert_eq!(pair(&to_network, taken), [""; 0]);
    assert_eq!(pair(&to_network, "").len(), 1);
    assert_eq!(pair(&sent.replace("host:db", "any"), ""), [""; 0]);
}

#[test]
fn a_block_list_whose_file_is_empty_is_named() {
    let source =
        "addresses = {feed.file = 'list.txt', none = []}\nfirewall.a.block = ['feed', 'none']";
    let config =
        Config::parse(&Folder::new([("main.toml", source), ("list.txt", "# 0\n")]).unwrap());
    let config = config.unwrap();
    let found = check(&config, &config.resolve(config.inventory()).unwrap(), now());
    let messages: Vec<_> = found.iter().map(|finding| &finding.message).collect();

    assert_eq!(
        messages,
        ["the block list `feed` is empty; has its download failed?"]
    );
}

#[test]
fn objects_selectors_and_block_lists_are_checked() {
    assert_eq!(
        messages(
            "addresses = {bad.file='list.txt', inner='10.0.0.1', outer='inner'}
             services.spare = 'tcp/1'
             inventory.a.addresses = ['198.51.100.7']
             group.none.applies_to = {role='x'}
             firewall.a = {block='bad', rule=[{from=['label:role=y', '192.0.2.1'], action='accept'}]}"
        ),
        [
            "the block list `bad` covers addresses of the inventory's a, and the private addresses 10.9.0.0/16; take them out with `!`",
            "the group `none` applies to no host",
            "`label:role=y` matches no host that has an address",
            "no rule uses the address `inner`",
            "no rule uses the address `outer`",
            "no rule uses the service `spare`",
        ]
    );

    assert_eq!(
        messages("addresses.bad.file='list.txt'\nfirewall.a.block = ['bad', '!10.0.0.0/8']"),
        [""; 0]
    );
}

#[test]
fn the_failsafe_overrules_what_refuses_any_of_its_sources() {
    let (_, resolved) = load(
        "addresses.bad.file = 'list.txt'
         firewall.a = {block='bad', rule=[
            {name='one', from='10.1.2.3', action='reject'},
            {name='web', service='tcp/80', action='drop'},
            {from='10.4.0.0/16', action='accept'},
            {name='hidden', from='10.4.0.1', action='drop'}]}",
    );

    let sources = ["10.0.0.0/8".parse().unwrap()];
    let titles = overridden_by_failsafe(
        &resolved.firewalls["a"].rules,
        &resolved.lists,
        &sources,
        22,
        now(),
    );
    assert_eq!(titles, ["block:bad", "one"]);
}

#[test]
fn hosts_are_named_by_their_label_and_newer_kinds_can_be_read() {
    let (config, _) =
        load("inventory = {a.labels.role='web', b.labels.role='web', c.labels.role='db'}");
    let title = |ids: [&str; 2]| group_title(&ids.map(String::from), config.inventory());
    assert_eq!(
        [title(["a", "b"]), title(["a", "c"])],
        ["web (2 hosts)", "a, c"]
    );

    assert_eq!(
        serde_json::from_str::<FindingKind>("\"newer\"").unwrap(),
        FindingKind::Other
    );
}

//! Tests of what `diff` says, word for word.
#![cfg(test)]

use std::net::Ipv4Addr;

use ruleset::analysis::{Change, ChangeKind, diff};
use ruleset::{Config, Folder, Resolved};

/// Resolves a firewall `a` with these settings. Its address object `bad` has the addresses of
/// `list`.
fn load(firewall: &str, list: &str) -> Resolved {
    let source = format!("addresses.bad.file = 'list.txt'\n[firewall.a]\n{firewall}");
    let folder = Folder::new([("main.toml", source.as_str()), ("list.txt", list)]).unwrap();
    let config = Config::parse(&folder).unwrap_or_else(|errors| panic!("{errors}"));
    config
        .resolve(config.inventory())
        .unwrap_or_else(|errors| panic!("{errors}"))
}

fn changes(old: Option<&Resolved>, new: &Resolved) -> Vec<Change> {
    let lists = old
        .into_iter()
        .chain([new])
        .flat_map(|side| side.lists.clone())
        .collect();

    let old = old.map(|old| &*old.firewalls["a"].rules);
    diff(
        old,
        &new.firewalls["a"].rules,
        &lists,
        "2030-01-01T00:00:00Z".parse().unwrap(),
    )
}

fn lines(old: Option<&Resolved>, new: &Resolved) -> Vec<String> {
    changes(old, new).iter().map(Change::to_string).collect()
}

/// The lines for a change of the firewall's settings.
fn diff_settings(old: &str, new: &str) -> Vec<String> {
    lines(Some(&load(old, "")), &load(new, ""))
}

/// The lines for a change of the firewall's rules.
fn diff_rules(old: &str, new: &str) -> Vec<String> {
    diff_settings(&format!("rule = [{old}]"), &format!("rule = [{new}]"))
}

const WEB: &str = "{service=['tcp/80', 'tcp/443'], action='accept'}";

#[test]
fn an_added_rule_is_described_as_it_was_written() {
    for (rule, described) in [
        (
            "from='10.2.0.0/16', service='tcp/5432'",
            "tcp/5432 from 10.2.0.0/16",
        ),
        (
            "from=['10.2.0.0/16', 'fd00::/8'], service='udp'",
            "udp from 10.2.0.0/16, fd00::/8",
        ),
        ("service='tcp/80-90'", "tcp/81-90 from anywhere"),
        (
            "service='icmp/echo-request'",
            "icmpv4/echo-request, icmpv6/echo-request from anywhere",
        ),
        (
            "from=['any', '!10.0.0.0/8'], service='gre'",
            "gre from anywhere but 10.0.0.0/8",
        ),
        (
            "chain='forward', in=['wg*', '!wg9'], to='10.0.0.1'",
            "forwarding everything to 10.0.0.1 arriving on wg* but wg9",
        ),
        (
            "service='udp/53', sport=53, mark='4/6'",
            "udp/53 from anywhere with mark 0x4/0x6 with source port 53",
        ),
        (
            "service='tcp/22', expires=2031-01-01",
            "tcp/22 from anywhere until 2031-01-01T00:00:00Z",
        ),
    ] {
        let both = format!("{WEB}, {{{rule}, action='accept'}}");
        assert_eq!(diff_rules(WEB, &both), [format!("now allows {described}")]);
        assert_eq!(diff_rules(&both, WEB), [format!("now blocks {described}")]);
    }
}

#[test]
fn a_rewrite_that_changes_no_verdict_shows_nothing() {
    let rewritten = "{service='tcp', action='jump', target='web'},
        {chain='web', service='tcp/81-442', action='return'},
        {chain='web', family='ipv6', service='tcp/80-443', action='accept'},
        {chain='web', from=['0.0.0.0/1', '128.0.0.0/1'], service='tcp/80-443', action='accept'},
        {service='udp', action='drop', comment='as the default'}";
    assert_eq!(diff_rules(WEB, rewritten), [""; 0]);

    let limited = "{service='tcp/22', limit='5/second', action='accept'}";
    assert_eq!(
        diff_rules(&format!("{WEB}, {limited}"), &format!("{limited}, {WEB}")),
        [""; 0]
    );
}

#[test]
fn limits_logging_refusals_and_expiries_are_described() {
    let ssh = |more: &str| format!("{{service='tcp/22', {more}}}");
    let [open, slow, slower] = ["", "limit='5/second', ", "limit='5/minute', "]
        .map(|limit| ssh(&format!("{limit}action='accept'")));
    let within = "accept up to 5/second (burst 5)";
    let traffic = "tcp/22 from anywhere";

    assert_eq!(
        diff_rules("", &slow),
        [format!("may now allow {traffic}: {within}")]
    );

    assert_eq!(
        diff_rules(&open, &slow),
        [format!("may now block {traffic}: {within}")]
    );

    assert_eq!(
        diff_rules(&slow, &open),
        [format!("now always allows {traffic}; it was: {within}")]
    );

    assert_eq!(
        diff_rules(&slow, &slower),
        [format!(
            "now limits {traffic} differently: accept up to 5/minute (burst 5); it was: {within}"
        )]
    );

    assert_eq!(
        diff_rules(&open, &ssh("log=true, action='accept'")),
        [format!("now logs {traffic}")]
    );

    assert_eq!(
        diff_rules("", &ssh("action='reject'")),
        [format!("now rejects {traffic}, instead of dropping it")]
    );

    assert_eq!(
        diff_rules(&open, &ssh("expires=2031-01-01, action='accept'")),
        [format!("will block {traffic} from 2031-01-01T00:00:00Z on")]
    );
}

#[test]
fn a_translation_is_followed_to_its_verdict() {
    let forward = "rule = [{chain='forward', to='10.0.0.5', service='tcp/80', action='accept'}]\n";
    let published = format!(
        "{forward}nat = [{{to='192.0.2.1', service='tcp/8080', action='dnat', target='10.0.0.5:80'}}]"
    );

    assert_eq!(
        diff_settings(forward, &published),
        [
            "now allows tcp/8080 to 192.0.2.1",
            "now allows forwarding tcp/8080 to 192.0.2.1",
            "now translates tcp/8080 to 192.0.2.1: dnat to 10.0.0.5:80",
        ]
    );
}

#[test]
fn a_host_without_rules_and_one_in_audit_mode_accept_everything() {
    let described = lines(None, &load(&format!("rule = [{WEB}]"), ""));
    assert_eq!(
        described,
        [
            "now blocks everything but tcp/80, tcp/443 from anywhere",
            "now blocks everything from anywhere in state invalid",
            "now blocks forwarding everything from anywhere",
            "now blocks sending everything from anywhere in state invalid",
        ]
    );

    let audit = format!("mode = 'audit'\nrule = [{WEB}]");
    let enforced = diff_settings(&audit, &format!("rule = [{WEB}]"));
    assert_eq!(
        enforced,
        [
            described,
            vec!["leaves audit mode: it enforces its rules".into()]
        ]
        .concat()
    );

    assert_eq!(
        diff_settings("mode = 'audit'", &audit),
        ["were it not in audit mode: now allows tcp/80, tcp/443 from anywhere"]
    );
}

#[test]
fn a_long_list_makes_short_lines() {
    let list = |count: u32| -> String {
        (0..count)
            .map(|at| format!("{}\n", Ipv4Addr::from(0x0b00_0000 + 2 * at)))
            .collect()
    };

    let blocking = format!("block = 'bad'\nrule = [{WEB}]");
    let open = load(&format!("rule = [{WEB}]"), "");
    let blocked = load(&blocking, &list(20_000));
    let sources = "11.0.0.0, 11.0.0.2, 11.0.0.4, 11.0.0.6, 11.0.0.8, 11.0.0.10 and 19994 more";

    assert_eq!(
        lines(Some(&open), &blocked),
        ["", "forwarding "].map(|way| format!(
            "now blocks {way}everything from {sources}, by the block list `bad`"
        ))
    );

    assert_eq!(
        lines(Some(&load(&blocking, &list(20_001))), &blocked)[0],
        "now allows what its rules accept from 11.0.156.64, which left the block list `bad`"
    );

    let dropping = load(
        &format!("rule = [{{from='bad', action='drop'}}, {WEB}]"),
        &list(20_000),
    );

    assert_eq!(
        lines(Some(&open), &dropping),
        [format!("now blocks tcp/80, tcp/443 from {sources}")]
    );

    let with = |rule: &str| {
        load(
            &blocking.replace(
                "rule = [",
                &format!("rule = [{{{rule}, action='accept'}}, "),
            ),
            &list(20_000),
        )
    };

    assert_eq!(
        lines(Some(&blocked), &with("service='udp/53'")),
        ["now allows udp/53 from anywhere, block lists aside"]
    );
    assert_eq!(lines(Some(&blocked), &with("from='11.0.0.2'")), [""; 0]);
}

#[test]
fn many_changes_make_a_bounded_list_that_says_so() {
    let many: String = (0..300)
        .map(|at| {
            format!(
                "{{from='10.0.{}.{}', service='tcp/{}', action='accept'}},",
                at / 200,
                at % 200,
                at + 1
            )
        })
        .collect();

    let described = changes(Some(&load("", "")), &load(&format!("rule = [{many}]"), ""));
    assert!(
        described.len() == 21
            && described
                .iter()
                .all(|change| change.kind == ChangeKind::Allowed)
    );
    assert_eq!(described[20].text, "now allows more than is listed here");
}

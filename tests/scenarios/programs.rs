//! Compiled programs load, and their steps take a real kernel from any state to any other.
#![cfg(test)]

use std::net::Ipv4Addr;

use jiff::{SignedDuration, Timestamp};
use lab::{Netns, sandboxed};
use ruleset::{
    Ban, Config, Folder, Host, Installed, Program, Steps, USER_NAMESPACE_BATCH, compile,
};

const EVERYTHING: &str = include_str!("../../shared/ruleset/tests/everything.toml");
const EXTRAS: &str = include_str!("../../shared/ruleset/tests/extras.toml");

fn agent() -> Host {
    let mut host = Host::default();
    host.smc = vec![
        "10.0.0.1:7443".parse().unwrap(),
        "[fd00::1]:7443".parse().unwrap(),
    ];
    host.dns = vec!["127.0.0.53".parse().unwrap()];
    host.dhcp = true;
    host.failsafe_ssh = vec!["10.0.0.0/24".parse().unwrap()];
    host.log_group = Some(7);
    host.now = Timestamp::now();

    host
}

fn program(config: &str, list: &str, host: &Host) -> Program {
    // The kernel lets no user namespace rewrite a header.
    let config = config.replace("set_dscp = 46, set_hop_limit = 65, ", "");
    let folder =
        Folder::new([("main.toml", config.as_str()), ("lists/scanners.txt", list)]).unwrap();
    let config = Config::parse(&folder).unwrap();
    let resolved = config.resolve(config.inventory()).unwrap();
    compile(&resolved.firewalls["FW24"].rules, &resolved.lists, host).unwrap()
}

fn addresses(range: std::ops::Range<u32>) -> String {
    range
        .map(|at| format!("{}\n", Ipv4Addr::from(0x0b00_0000 + 2 * at)))
        .collect()
}

fn many_rules(count: u32, action: &str) -> String {
    let mut config = EVERYTHING.to_owned();
    for at in 0..count {
        let from = Ipv4Addr::from(0x0c00_0000 + 4 * at);
        config += &format!(
            "[[firewall.FW24.rule]]\nfrom = [\"{from}\", \"fd00::{at}\"]\nin = \"eth*\"\naction = \"{action}\"\n"
        );
    }

    config
}

fn apply(host: &Netns, program: &Program, installed: &Installed) -> Steps {
    let steps = program.steps(installed, USER_NAMESPACE_BATCH);
    for batch in steps.batches() {
        host.nft_json(batch);
    }
    assert_eq!(
        program
            .steps(&steps.installed, USER_NAMESPACE_BATCH)
            .batches()
            .count(),
        0
    );

    steps
}

/// The table's objects in a fixed order, without the suffixes of those that were built beside others.
fn contents(host: &Netns) -> Vec<String> {
    let listing = host
        .nft("list ruleset")
        .replace(".1 {", " {")
        .replace(".1 counter", " counter");

    let mut objects: Vec<String> = listing
        .split("\n\t}\n")
        .map(|object| {
            let words = object
                .split([' ', ',', '\n', '\t'])
                .filter(|word| !word.is_empty());

            let plain = |word: &str| {
                if word.contains('_') {
                    word.replace(".1", "")
                } else {
                    word.replace("asking.1", "asking")
                }
            };

            let mut words: Vec<String> = words.map(plain).collect();
            if object.contains("elements") {
                words.sort();
            }

            // nft infers this flag if a set and its rule share a batch. Only sets of limits need it.
            let asking = "set asking { type inet_service size 65535";
            (words.join(" ").replace("table inet spacewall { ", ""))
                .replace(&format!("{asking} flags dynamic timeout"), asking)
        })
        .collect();

    objects.sort();
    objects
}

#[test]
fn json_and_text_load_the_same_rules() {
    sandboxed(|| {
        let rare_lengths: String = (8..=32)
            .map(|length| format!("{}.0.0.0/{length}\n", 2 * length))
            .collect();
        for (at, config) in [EVERYTHING, EXTRAS].into_iter().enumerate() {
            let program = program(config, &format!("{rare_lengths}2001:db8::/32"), &agent());
            let json = Netns::new(&format!("json{at}"));
            let text = Netns::new(&format!("text{at}"));
            json.nft_json(&program.to_json());
            json.nft_json(&program.to_json());
            text.nft(&program.to_nft());

            let json = contents(&json);
            let text = contents(&text);
            for (json, text) in json.iter().zip(&text) {
                assert_eq!(json, text);
            }
            assert_eq!(json.len(), text.len());
        }
    });
}

#[test]
fn steps_lead_from_any_program_to_any_other() {
    sandboxed(|| {
        let host = Netns::new("host");
        let mut installed = host.survey_table();

        // A configuration, its list, and the most batches that the step to it may take.
        let cases = [
            (EVERYTHING.to_owned(), addresses(0..30_000), None),
            (
                EVERYTHING.replace("tcp/25", "tcp/26"),
                addresses(1..30_001) + "10.9.0.0/16",
                Some(1),
            ),
            (EVERYTHING.to_owned(), addresses(40_000..60_000), None),
            (many_rules(600, "accept"), addresses(40_000..60_001), None),
            (
                many_rules(601, "drop").replace("-300", "-150"),
                addresses(0..3),
                None,
            ),
            (EXTRAS.to_owned(), String::new(), None),
            (
                EXTRAS
                    .replace("\"ftp\", a", "\"irc\", a")
                    .replace("60,", "70,"),
                String::new(),
                Some(1),
            ),
            (many_rules(600, "accept"), String::new(), None),
            (EXTRAS.to_owned(), String::new(), None),
            (
                "[firewall.FW24]\nmode = \"audit\"".into(),
                String::new(),
                None,
            ),
            // New sets of ranges are filled in a batch before the switch.
            (EVERYTHING.to_owned(), addresses(0..3), Some(2)),
        ];

        for (at, (config, list, most_batches)) in cases.into_iter().enumerate() {
            let program = program(&config, &list, &agent());
            let steps = apply(&host, &program, &installed);
            let batches = steps.batches().count();
            assert!(
                most_batches.is_none_or(|most| batches <= most),
                "program {at}: {batches}"
            );

            installed = steps.installed;
            let fresh = Netns::new(&format!("fresh{at}"));
            apply(&fresh, &program, &fresh.survey_table());

            let reached = contents(&host);
            let wanted = contents(&fresh);
            let difference = reached
                .iter()
                .zip(&wanted)
                .find(|(one, other)| one != other);

            assert_eq!(
                (difference, reached.len()),
                (None, wanted.len()),
                "program {at}"
            );
        }
    });
}

#[test]
fn a_tampered_table_is_repaired_whatever_its_size() {
    sandboxed(|| {
        for count in [3, 30_000] {
            let host = Netns::new(&format!("host{count}"));
            let program = program(EVERYTHING, &addresses(0..count), &agent());
            apply(&host, &program, &host.survey_table());

            let intact = contents(&host);
            host.nft("flush chain inet spacewall input\nadd chain inet spacewall junk { type filter hook input priority 5; policy drop; }");
            host.nft("add table inet spacewall { flags dormant; }");
            apply(&host, &program, &host.survey_table());
            assert!(contents(&host) == intact, "{count} addresses");
        }
    });
}

#[test]
fn a_ban_changes_only_elements() {
    sandboxed(|| {
        let host = Netns::new("host");
        let with_bans = |bans: &[(&str, i64)]| {
            let mut agent = agent();
            let ban = |&(addresses, hours): &(&str, i64)| Ban {
                addresses: addresses.parse().unwrap(),
                expires: Some(agent.now + SignedDuration::from_hours(hours)),
            };
            agent.bans = bans.iter().map(ban).collect();
            program(EVERYTHING, "192.0.2.66", &agent)
        };

        let mut installed = apply(&host, &with_bans(&[]), &host.survey_table()).installed;
        for bans in [
            &[
                ("192.0.2.1/32", 1),
                ("192.0.2.0/24", 1),
                ("192.0.2.0/26", 2),
                ("fd00::/64", 1),
            ][..],
            &[("192.0.2.1/32", 5), ("192.0.2.0/24", 1), ("fd00::1/128", 1)],
            &[],
        ] {
            // As if the kernel had expired them a moment early.
            host.nft("flush set inet spacewall banned_hosts_v6");
            let steps = apply(&host, &with_bans(bans), &installed);
            let [batch] = steps.batches().collect::<Vec<_>>()[..] else {
                panic!("one batch")
            };

            assert!(!batch.contains("chain"), "{batch}");
            assert_eq!(
                host.nft("list ruleset").contains("192.0.2.1 timeout"),
                !bans.is_empty()
            );

            installed = steps.installed;
        }
    });
}

//! A packet that is on its way through the rules as they change gets the verdict that the old and
//! the new rules agree on.
//!
//! The moment is a microsecond long, so some packets here are held up in a long chain first.
#![cfg(test)]

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use lab::{Netns, sandboxed};
use ruleset::{Config, Folder, Host, Installed, Program, USER_NAMESPACE_BATCH, compile};

const SWITCHES: usize = 60;
const MAX_PACKETS: usize = 5_000_000;

/// A table that counts what comes to the table under test, and what that lets through.
const OBSERVER: &str = "table inet witness {
    counter came {}
    counter allowed {}
    counter forbidden {}
    chain before {
        type filter hook prerouting priority -1000
        udp dport 5000 counter name came
    }
    chain after {
        type filter hook input priority 1000
        udp dport 5000 counter name allowed drop
        udp dport 5001 counter name forbidden drop
    }
}";

/// Rules that must allow port 5000 and forbid 5001 from 127.0.0.8, with `listed` as a list.
fn program(settings: &str, rules: &str, listed: &str) -> Program {
    let slow: String = (1..150)
        .map(|port| format!("{{ chain = 'slow', service = 'udp/{port}', action = 'drop' }},\n"))
        .collect();
    let delay = "{ sport = '4000', action = 'jump', target = 'slow' },\n".repeat(10);

    let config = format!(
        "addresses.listed = {{ file = 'lists/listed.txt' }}
        [firewall.A]\nbuiltin = []\n{settings}\nrule = [{slow}{delay}{rules}]"
    );

    let folder = Folder::new([("main.toml", &*config), ("lists/listed.txt", listed)]).unwrap();
    let config = Config::parse(&folder).unwrap();
    let resolved = config.resolve(config.inventory()).unwrap();
    compile(
        &resolved.firewalls["A"].rules,
        &resolved.lists,
        &Host::default(),
    )
    .unwrap()
}

/// Rules in which a wrong result of `matches`, either way, gives one of the two ports the wrong
/// verdict.
fn decided_by(matches: &str) -> String {
    format!(
        "{{ {matches}, service = 'udp/5000', action = 'accept' }},
        {{ {matches}, service = 'udp/5001', action = 'drop' }},
        {{ service = 'udp/5001', action = 'accept' }},"
    )
}

/// What a load knows of the table that it changes.
#[derive(Clone, Copy)]
enum Knowledge {
    /// What the last load left there.
    Remembered,
    /// Only what nft lists.
    Surveyed,
}

/// Loads the programs in turn under a flood.
fn assert_seamless(name: &str, programs: &[Program], knowledge: Knowledge) {
    let host = Netns::new(name);
    let load = |installed: Installed, program: &Program| {
        let known = match knowledge {
            Knowledge::Remembered => installed,
            Knowledge::Surveyed => host.survey_table(),
        };

        let steps = program.steps(&known, USER_NAMESPACE_BATCH);
        for batch in steps.batches() {
            host.nft_json(batch);
        }
        steps.installed
    };

    let installed = load(Installed::nothing(), &programs[0]);
    host.nft(OBSERVER);
    let [slow, fast] =
        [4000, 4001].map(|port| host.enter(|| UdpSocket::bind(("127.0.0.8", port))).unwrap());
    let done = AtomicBool::new(false);

    thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..MAX_PACKETS).take_while(|_| !done.load(Ordering::Relaxed)) {
                let sender = if number % 7 == 0 { &slow } else { &fast };
                sender
                    .send_to(b"x", (Ipv4Addr::LOCALHOST, [5000, 5001][number % 2]))
                    .unwrap();
            }
        });

        let turns = programs.iter().cycle().skip(1).take(SWITCHES);
        let loaded = scope.spawn(|| turns.fold(installed, load)).join();
        done.store(true, Ordering::Relaxed);
        loaded.unwrap();
    });

    let [came, allowed, forbidden] = ["came", "allowed", "forbidden"]
        .map(|counter| host.counted_packets(&format!("inet witness {counter}")));
    assert!(came > 100, "{name}: only {came} packets came");

    assert_eq!(
        (came - allowed, forbidden),
        (0, 0),
        "{name}: lost and let through, of {came}"
    );
}

/// Enough rules to need verdict maps, if `count` is in the hundreds.
fn other_ports(count: u16) -> String {
    let rule = |port| format!("{{ service = 'udp/{port}', action = 'accept' }},\n");
    (5002..5002 + count).map(rule).collect()
}

fn other_addresses(count: u32) -> String {
    (0..count)
        .map(|at| format!("{}\n", Ipv4Addr::from(0x0b00_0000 + 2 * at)))
        .collect()
}

#[test]
fn verdict_maps_come_and_go() {
    sandboxed(|| {
        let among = |count| program("", &(other_ports(count) + &decided_by("from = 'any'")), "");
        assert_seamless(
            "host",
            &[0, 170, 171, 700].map(among),
            Knowledge::Remembered,
        );
    });
}

#[test]
fn sets_within_rules_come_and_go() {
    sandboxed(|| {
        let from = |addresses| program("", &decided_by(&format!("from = {addresses}")), "");
        let programs = [
            "['127.0.0.8', '192.0.2.1']",
            "['127.0.0.0/24', '192.0.2.0/24']",
            "['127.0.0.0/25', '192.0.2.0/24']",
        ];
        assert_seamless("host", &programs.map(from), Knowledge::Remembered);
    });
}

#[test]
fn an_address_moves_between_the_sets_of_a_list() {
    sandboxed(|| {
        let listing = |listed: &str| program("", &decided_by("from = 'listed'"), listed);
        let each_length = "192.0.2.1\n192.0.2.4/31\n192.0.2.8/30\n";
        for (name, others) in [
            ("same-sets", each_length.to_owned()),
            ("other-sets", "192.0.2.1\n".to_owned()),
            ("large-same", other_addresses(2_000) + each_length),
            ("large-other", other_addresses(2_000)),
        ] {
            let lists = ["127.0.0.8", "127.0.0.8/31", "127.0.0.8/30"];
            let programs = lists.map(|own| listing(&format!("{others}{own}")));
            assert_seamless(name, &programs, Knowledge::Remembered);
        }
    });
}

#[test]
fn an_address_moves_between_a_list_and_a_rule() {
    sandboxed(|| {
        let programs = [
            program("", &decided_by("from = 'listed'"), "192.0.2.1\n127.0.0.8"),
            program("", &decided_by("from = ['any', '!listed']"), "192.0.2.1"),
        ];
        assert_seamless("host", &programs, Knowledge::Remembered);
    });
}

#[test]
fn chains_on_hooks_come_and_go() {
    sandboxed(|| {
        let at = |priority: i32| {
            let chain = format!(
                "default.input = 'accept'
                chain.own = {{ hook = 'input', priority = {priority}, default = 'drop' }}"
            );
            let rules = "{ service = 'udp/5001', action = 'drop' },
                { chain = 'own', service = ['udp/5000', 'udp/5001'], action = 'accept' }";
            program(&chain, rules, "")
        };

        let alone = program("", &decided_by("from = 'any'"), "");
        assert_seamless("host", &[at(-10), at(10), alone], Knowledge::Remembered);
    });
}

#[test]
fn a_table_that_is_not_trusted_is_loaded_again() {
    sandboxed(|| {
        let by_list = decided_by("from = 'listed'");
        let by_ranges = decided_by("from = ['127.0.0.0/24', '192.0.2.0/24']");
        for (name, rules, others) in [
            ("small-list", by_list.clone(), 0),
            ("large-list", by_list, 20_000),
            ("ranges", by_ranges.clone(), 0),
            ("maps", other_ports(170) + &by_ranges, 0),
        ] {
            let program = program("", &rules, &(other_addresses(others) + "127.0.0.8"));
            assert_seamless(name, &[program], Knowledge::Surveyed);
        }
    });
}

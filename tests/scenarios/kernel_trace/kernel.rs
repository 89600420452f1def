//! Real packets get the verdict that `trace` gives, and count on the rules that it names.

use std::collections::{BTreeMap, BTreeSet};

use lab::{sandboxed, succeed};
use ruleset::{Host, Installed, Origin, Program, Tracer, USER_NAMESPACE_BATCH, Verdict, compile};
use serde_json::Value;

use crate::generate::{Firewall, Generator, Shape};
use crate::network::TestNetwork;
use crate::seeds;

struct Harness {
    network: TestNetwork,
    installed: Installed,
    /// The chain, family and verdict of the packets so far.
    seen: BTreeSet<(ruleset::Hook, bool, Verdict)>,
}

impl Harness {
    fn new() -> Self {
        Self {
            network: TestNetwork::new(),
            installed: Installed::unknown(&Value::Null),
            seen: BTreeSet::new(),
        }
    }

    /// Changes the kernel's rules to `firewall`, sends packets, and compares their verdicts with
    /// `trace`.
    fn load_and_compare(
        &mut self,
        generator: &mut Generator,
        firewall: &Firewall,
        count: usize,
    ) -> Program {
        let loaded = firewall.load();
        let program = compile(loaded.rules(), &loaded.resolved.lists, &Host::default()).unwrap();
        let steps = program.steps(&self.installed, USER_NAMESPACE_BATCH);
        for batch in steps.batches() {
            self.network.firewall.nft_json(batch);
        }

        self.installed = steps.installed;

        let tracer = Tracer::new(loaded.rules(), &loaded.resolved.lists).unwrap();
        let mut packets = Vec::new();
        let mut traces = Vec::new();
        for _ in 0..count {
            let mut packet = generator.packet();
            let steps = tracer.trace(&packet).steps;
            if steps.iter().any(|step| step.action.starts_with("dnat")) {
                packet.out_interface = Some("eth1".into());
            }

            // After a redirect, the destination is not for `trace` to know.
            let trace = tracer.trace(&packet);
            if trace.steps.iter().all(|step| step.certain) {
                packets.push(packet);
                traces.push(trace);
            }
        }

        assert!(packets.len() > count / 2);

        let before = self.counters(&program);
        let outcome = self.network.send(&packets);

        let mut rejected = 0;
        let mut hits = before;
        for (at, (packet, trace)) in packets.iter().zip(&traces).enumerate() {
            let verdict = trace.verdict().unwrap();
            assert_eq!(
                outcome.passed.contains(&at),
                verdict == Verdict::Accept,
                "{packet}: {trace:?}\n{}",
                firewall.source()
            );

            self.seen
                .insert((packet.chain, packet.to.is_ipv6(), verdict));
            rejected += u64::from(verdict == Verdict::Reject);

            for step in &trace.steps {
                *hits
                    .entry(key(&step.origin, &step.chain, &step.rule))
                    .or_default() += 1;
            }
        }

        assert_eq!(outcome.rejected, rejected, "{}", firewall.source());

        let counted = self.counters(&program);
        let wrong: Vec<_> = hits
            .iter()
            .filter(|(rule, hits)| counted.get(*rule) != Some(hits))
            .collect();
        assert_eq!(wrong, [], "{counted:?}\n{}", firewall.source());

        program
    }

    fn counters(&self, program: &Program) -> BTreeMap<String, u64> {
        let listed = self
            .network
            .list(&["counters", "table", "inet", "spacewall"]);
        assert_eq!(listed.len(), program.counters().len());
        let hits = listed.iter().filter_map(|entry| {
            let rule = &program.counters()[entry["counter"]["name"].as_str()?];
            let packets = entry["counter"]["packets"].as_u64()?;
            if rule.unlogged {
                return None;
            }

            Some((key(&rule.origin, &rule.chain, &rule.rule), packets))
        });

        hits.collect()
    }
}

fn key(origin: &Origin, chain: &str, rule: &str) -> String {
    if *origin == Origin::Builtin {
        format!("{chain} {rule}")
    } else {
        rule.into()
    }
}

#[test]
fn short_rule_sets_decide_as_trace_says() {
    sandboxed(|| {
        let mut harness = Harness::new();
        for seed in seeds(20) {
            let shape = Shape {
                rules: 40,
                spread: 12,
                rarity: 4,
                unobservable: false,
            };

            let mut generator = Generator::new(seed, shape);
            let firewall = generator.firewall();
            harness.load_and_compare(&mut generator, &firewall, 600);
        }

        assert_eq!(harness.seen.len(), 3 * 2 * 3);
    });
}

#[test]
fn long_rule_sets_in_verdict_maps_decide_as_trace_says() {
    sandboxed(|| {
        let mut harness = Harness::new();
        for seed in seeds(3) {
            let (rules, spread, rarity) =
                [(900, 200, 40), (2400, 4000, 200), (900, 60, 15)][seed as usize % 3];
            let mut generator = Generator::new(
                seed,
                Shape {
                    rules,
                    spread,
                    rarity,
                    unobservable: false,
                },
            );

            let mut firewall = generator.firewall();
            let program = harness.load_and_compare(&mut generator, &firewall, 1200);
            assert!(program.to_nft().matches(" vmap @").count() >= 6);

            firewall.rules.insert(rules / 2, generator.rule());
            firewall.rules.swap(10, rules - 10);
            harness.load_and_compare(&mut generator, &firewall, 600);
        }

        assert_eq!(harness.seen.len(), 3 * 2 * 3);
    });
}

/// Rules that name only a source alternate with rules that name only a destination or a port, so
/// that each few need a layer of their own.
#[test]
fn crossing_rules_behind_shortcuts_and_guards_decide_as_trace_says() {
    sandboxed(|| {
        let two_keys = [("from", false), ("to", false)];
        let five_keys = [
            ("from", false),
            ("from", true),
            ("to", false),
            ("to", true),
            ("service", false),
        ];

        let mut harness = Harness::new();
        for (seed, turns) in [(1, &two_keys[..]), (2, &five_keys)] {
            let shape = Shape {
                rules: 0,
                spread: 3000,
                rarity: 1,
                unobservable: false,
            };

            let mut generator = Generator::new(seed, shape);
            let rules = (0..700).map(|at| {
                let (key, is_ipv6) = turns[at / 5 % turns.len()];
                generator.one_sided_rule(key, is_ipv6)
            });

            let firewall = Firewall {
                settings: String::new(),
                rules: rules.collect(),
                list: String::new(),
            };

            let text = harness
                .load_and_compare(&mut generator, &firewall, 1500)
                .to_nft();
            let is_shortcut = |line: &&str| line.contains("!= @keys_") && line.contains(" vmap ");
            assert!(text.lines().filter(is_shortcut).count() >= turns.len());
            assert!(text.matches(" return\n").count() > 10, "there are guards");

            both_forms_load_alike(&mut harness, &firewall);
        }
    });
}

/// Asserts that the text and the JSON load the same program, for a part that fits in one batch.
fn both_forms_load_alike(harness: &mut Harness, firewall: &Firewall) {
    let part = Firewall {
        rules: firewall.rules[..170].to_vec(),
        ..firewall.clone()
    }
    .load();

    let program = compile(part.rules(), &part.resolved.lists, &Host::default()).unwrap();
    let counts = || ["chains", "maps", "sets"].map(|kind| harness.network.list(&[kind]).len());
    let whole = counts();
    harness.network.firewall.nft(&program.to_nft());

    let from_text = counts();

    succeed(
        harness
            .network
            .firewall
            .command("nft")
            .args(["-j", "-f", "-"]),
        &program.to_json(),
    );
    assert!(from_text == counts() && !from_text.contains(&0) && from_text < whole);

    harness.network.firewall.nft("delete table inet spacewall");
    harness.installed = Installed::unknown(&Value::Null);
}

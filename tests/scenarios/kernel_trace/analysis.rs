//! What the analysis says of random rule sets, `trace` confirms.

use std::collections::{BTreeMap, BTreeSet};

use ruleset::analysis::{Change, ChangeKind, Finding, FindingKind, check, diff};
use ruleset::{Packet, Trace, Tracer, Verdict};

use crate::generate::{Firewall, Generator, HOOKS, Loaded, Shape, now};
use crate::seeds;

/// A generator of mostly small, dense rule sets, and now and then of one large enough for the
/// index.
fn generator(seed: u64) -> Generator {
    let shape = if is_large(seed) {
        Shape {
            rules: 450,
            spread: 24,
            rarity: 25,
            unobservable: true,
        }
    } else {
        Shape {
            rules: 24,
            spread: 8,
            rarity: 4,
            unobservable: true,
        }
    };

    Generator::new(seed, shape)
}

fn is_large(seed: u64) -> bool {
    seed % 25 == 24
}

fn traces(loaded: &Loaded, packets: &[Packet]) -> Vec<Trace> {
    let tracer = Tracer::new(loaded.rules(), &loaded.resolved.lists).unwrap();
    packets.iter().map(|packet| tracer.trace(packet)).collect()
}

fn meets(trace: &Trace, rule: &str) -> bool {
    trace.steps.iter().any(|step| step.rule == rule)
}

fn verdicts(trace: &Trace) -> BTreeSet<Verdict> {
    trace.endings.iter().map(|(verdict, _)| *verdict).collect()
}

fn changes(old: &Loaded, new: &Loaded) -> Vec<Change> {
    let lists = old
        .resolved
        .lists
        .clone()
        .into_iter()
        .chain(new.resolved.lists.clone())
        .collect();

    diff(Some(old.rules()), new.rules(), &lists, now())
}

fn findings(loaded: &Loaded) -> Vec<Finding> {
    check(&loaded.config, &loaded.resolved, now())
}

fn without(firewall: &Firewall, names: &[&str]) -> Firewall {
    let mut rest = firewall.clone();
    rest.rules.retain(|rule| {
        names
            .iter()
            .all(|name| !rule.starts_with(&format!("name='{name}'")))
    });
    rest
}

/// The packet after a round trip through JSON, which a command's examples also make.
fn as_sent(packet: &Packet) -> Packet {
    serde_json::from_value(serde_json::to_value(packet).unwrap()).unwrap()
}

#[test]
fn trace_confirms_each_finding_and_the_rules_reported_can_go() {
    let mut seen = BTreeMap::new();
    for seed in seeds(60) {
        let mut generator = generator(seed);
        let firewall = generator.firewall();
        let packets: Vec<Packet> = (0..200).map(|_| generator.packet()).collect();
        let loaded = firewall.load();
        let findings = findings(&loaded);
        let samples = traces(&loaded, &packets);
        let mut useless = Vec::new();

        for finding in &findings {
            let context = || format!("seed {seed}: {finding}\n{}", firewall.source());
            let rule = finding.rule.as_deref().unwrap_or_default();
            let trace = finding
                .example
                .as_ref()
                .map(|packet| loaded.trace(&as_sent(packet)));

            *seen.entry(finding.kind).or_insert(0) += 1;

            match finding.kind {
                FindingKind::Shadowed | FindingKind::Unmatchable | FindingKind::Expired => {
                    let mut all = samples.iter().chain(&trace).flat_map(|trace| &trace.steps);
                    assert!(
                        !all.any(|step| step.rule == rule && step.certain),
                        "{}",
                        context()
                    );

                    let is_taken =
                        |trace: &Trace| finding.related.iter().any(|rule| meets(trace, rule));
                    assert!(trace.iter().all(is_taken), "{}", context());

                    useless.push(rule);
                }
                FindingKind::Redundant => {
                    assert!(meets(&trace.unwrap(), rule), "{}", context());
                    useless.push(rule);
                }
                FindingKind::Exposed => {
                    let trace = trace.unwrap();
                    assert!(meets(&trace, rule) && !trace.is_refused(), "{}", context());
                }
                kind => assert_ne!(kind, FindingKind::OverBudget, "{}", context()),
            }
        }

        let some: Vec<&str> = useless
            .iter()
            .copied()
            .filter(|_| generator.one_in(2))
            .collect();

        for removed in [useless, some] {
            let rest = without(&firewall, &removed).load();
            for (before, after) in samples.iter().zip(traces(&rest, &packets)) {
                if let Some(verdict) = before.verdict() {
                    assert_eq!(after.verdict(), Some(verdict), "seed {seed}: {removed:?}");
                }
            }

            let mut changes = changes(&loaded, &rest);

            // Without a limited rule, those after it are counted anew.
            changes
                .retain(|change| matches!(change.kind, ChangeKind::Allowed | ChangeKind::Blocked));
            assert_eq!(
                changes,
                [],
                "seed {seed}: {removed:?}\n{}",
                firewall.source()
            );
        }
    }

    for kind in [
        FindingKind::Shadowed,
        FindingKind::Redundant,
        FindingKind::Exposed,
    ] {
        assert!(seen[&kind] > 20, "{seen:?}");
    }
}

#[test]
fn a_rule_that_is_not_reported_as_dead_is_met_by_some_packet() {
    for seed in seeds(12).filter(|&seed| !is_large(seed)) {
        let mut firewall = generator(seed).firewall();
        firewall.rules.retain(|rule| rule.starts_with("name='r"));

        for rule in &mut firewall.rules {
            *rule = rule.replace(", log=true", "");
        }

        let loaded = firewall.load();
        let is_dead = |finding: &Finding| {
            matches!(
                finding.kind,
                FindingKind::Shadowed | FindingKind::Unmatchable | FindingKind::Expired
            )
        };

        let dead: Vec<String> = findings(&loaded)
            .into_iter()
            .filter(is_dead)
            .filter_map(|finding| finding.rule)
            .collect();

        for at in 0..firewall.rules.len() {
            let name = firewall.rules[at].split('\'').nth(1).unwrap();
            let mut logging = firewall.clone();
            logging.rules[at] += ", log=true";

            let logged = changes(&loaded, &logging.load());
            assert_eq!(
                logged.is_empty(),
                dead.iter().any(|dead| dead == name),
                "seed {seed}: {name}\n{}",
                firewall.source()
            );

            for change in logged {
                assert!(
                    meets(&loaded.trace(change.example.as_ref().unwrap()), name),
                    "seed {seed}: {change:?}"
                );
            }
        }
    }
}

/// A copy with one to three random edits.
fn edited(old: &Firewall, generator: &mut Generator) -> Firewall {
    let mut new = old.clone();
    for _ in 0..generator.random.usize(1..4) {
        let [a, b] = [(); 2].map(|()| generator.random.usize(..new.rules.len()));
        match generator.random.u8(..12) {
            0..3 => new.rules.insert(a, generator.rule()),
            3..6 => drop(new.rules.remove(a)),
            6..9 => new.rules.swap(a, b),
            9 => new.list = generator.firewall().list,
            10 => {
                new.rules[a] = new.rules[a]
                    .replace("5/second", "6/second")
                    .replace("2031", "2032")
            }
            _ => new = generator.firewall(),
        }
    }

    new
}

/// Whether the traces of a change's example, before and after, show that change.
fn confirms(change: &Change, was: &Trace, is: &Trace) -> bool {
    let has_action = |trace: &Trace| {
        trace
            .steps
            .iter()
            .any(|step| change.text.ends_with(&step.action))
    };

    match change.kind {
        ChangeKind::Allowed => was.verdict() != Some(Verdict::Accept) && !is.is_refused(),
        ChangeKind::Blocked => !was.is_refused() && is.verdict() != Some(Verdict::Accept),
        ChangeKind::Refusal | ChangeKind::Expiry | ChangeKind::Limit => {
            was.verdict().is_none() || verdicts(was) != verdicts(is)
        }
        ChangeKind::Nat => has_action(was) || has_action(is) || was.is_refused() || is.is_refused(),
        _ => true,
    }
}

#[test]
fn trace_confirms_each_change_and_none_is_missed() {
    let mut seen = BTreeMap::new();
    for seed in seeds(120) {
        let mut generator = generator(seed);
        let old = generator.firewall();
        let new = edited(&old, &mut generator);

        let packets: Vec<Packet> = (0..300).map(|_| generator.packet()).collect();
        let before = old.load();
        let after = new.load();
        let changes = changes(&before, &after);
        let context =
            |what: String| format!("seed {seed}: {what}\n{}\n{}", old.source(), new.source());

        for change in &changes {
            let Some(packet) = change.example.as_ref().map(as_sent) else {
                assert!(
                    change.text.contains("listed"),
                    "{}",
                    context(change.to_string())
                );
                continue;
            };

            let was = before.trace(&packet);
            let is = after.trace(&packet);

            assert!(
                confirms(change, &was, &is),
                "{}",
                context(format!("{change:?}\n{was:?}\n{is:?}"))
            );

            *seen.entry(change.kind).or_insert(0) += 1;
        }

        let traced = traces(&before, &packets)
            .into_iter()
            .zip(traces(&after, &packets));
        for (packet, (was, is)) in packets.iter().zip(traced) {
            let kind = match was.verdict().zip(is.verdict()) {
                Some((was, is)) if was == is => continue,
                Some((_, Verdict::Accept)) => ChangeKind::Allowed,
                Some((Verdict::Accept, _)) => ChangeKind::Blocked,
                Some(_) => ChangeKind::Refusal,
                None => continue,
            };

            let reports = |change: &Change| {
                change.kind == kind
                    && change
                        .example
                        .as_ref()
                        .is_none_or(|example| example.chain == packet.chain)
            };

            assert!(
                changes.iter().any(reports),
                "{}",
                context(format!("{packet} is missed"))
            );
        }
    }

    use ChangeKind::*;

    for kind in [Allowed, Blocked, Refusal, Limit, Expiry, Logging, Nat] {
        assert!(seen[&kind] > 5, "{seen:?}");
    }
}

#[test]
fn a_test_that_passes_holds_and_one_that_fails_has_a_counterexample() {
    let mut passed = 0;
    let mut failed = 0;
    for seed in seeds(300).filter(|&seed| !is_large(seed)) {
        let mut generator = generator(seed);
        let mut firewall = generator.firewall();
        let hook = generator.any(&HOOKS);
        let traffic = format!("chain='{hook}', {}", generator.traffic(hook));

        let expected = generator.any(&[
            Verdict::Accept,
            Verdict::Drop,
            Verdict::Drop,
            Verdict::Reject,
        ]);
        firewall.settings += &format!("test = [{{{traffic}expect='{expected}'}}]\n");

        let rules = vec![format!("name='described', {traffic}action='accept'")];
        let describer = Firewall {
            settings: "builtin = []".into(),
            rules,
            ..firewall.clone()
        }
        .load();

        let loaded = firewall.load();
        let context = |what: String| format!("seed {seed}: {what}\n{}", firewall.source());
        let is_error = |finding: &Finding| {
            matches!(
                finding.kind,
                FindingKind::TestFailed | FindingKind::TestUndecided
            )
        };

        if let Some(finding) = findings(&loaded).into_iter().find(is_error) {
            let packet = as_sent(finding.example.as_ref().unwrap());
            assert!(
                meets(&describer.trace(&packet), "described"),
                "{}",
                context(finding.to_string())
            );

            assert_ne!(
                loaded.trace(&packet).verdict(),
                Some(expected),
                "{}",
                context(finding.to_string())
            );

            failed += 1;
            continue;
        }

        let mut packets: Vec<Packet> = (0..500).map(|_| generator.packet()).collect();
        packets.retain(|packet| packet.state == ruleset::State::New);
        for packet in &mut packets {
            packet.set("tcp_flags", "syn").unwrap();
        }

        let traced = traces(&describer, &packets)
            .into_iter()
            .zip(traces(&loaded, &packets));
        for (packet, (described, trace)) in packets.iter().zip(traced) {
            if meets(&described, "described") {
                assert!(
                    verdicts(&trace).contains(&expected),
                    "{}",
                    context(packet.to_string())
                );
                passed += 1;
            }
        }
    }

    assert!(passed > 100 && failed > 100, "{passed} {failed}");
}

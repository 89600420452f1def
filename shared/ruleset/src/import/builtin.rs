//! Finds the built-in steps that change no verdict. All others are turned off.

use super::draft::{Body, DraftChain};
use super::traffic::{Addresses, Traffic};
use crate::address::Family;
use crate::interface::LOOPBACK;
use crate::model::{self, Match, Side, neighbour_rules};
use crate::{Hook, State, Verdict};

/// Returns the steps that stay on, and marks the rules whose work they do.
pub(super) fn enable_equivalent_steps(chains: &mut [DraftChain]) -> Vec<&'static str> {
    let loopback = |hook, side| {
        let traffic = Traffic::interface(side, &[LOOPBACK.into()], true).unwrap_or_default();
        (hook, traffic, Verdict::Accept)
    };

    let neighbours = [Hook::Input, Hook::Output].into_iter().flat_map(|hook| {
        neighbour_rules().map(|rule| (hook, neighbour_traffic(&rule.matches), Verdict::Accept))
    });

    let established = Hook::MAIN.into_iter().flat_map(|hook| {
        let known = Traffic::states(|state| matches!(state, State::Established | State::Related));
        let invalid = Traffic::states(|state| state == State::Invalid);
        [
            (hook, known, Verdict::Accept),
            (hook, invalid, Verdict::Drop),
        ]
    });

    let steps = [
        (
            "loopback",
            vec![
                loopback(Hook::Input, Side::From),
                loopback(Hook::Output, Side::To),
            ],
        ),
        ("neighbours", neighbours.collect()),
        ("established", established.collect()),
    ];

    let mut kept = Vec::new();
    for (name, parts) in steps {
        let main = |hook: &Hook| {
            chains
                .iter()
                .position(|chain| chain.name == hook.to_string())
        };

        let already_holds = |(hook, traffic, verdict): &(Hook, Traffic, Verdict)| match main(hook) {
            Some(at) => decides(&chains[at], traffic, *verdict),
            None => *verdict == Verdict::Accept,
        };

        if !parts.iter().all(already_holds) {
            continue;
        }

        kept.push(name);

        for (hook, traffic, _) in &parts {
            let main = chains
                .iter_mut()
                .filter(|chain| chain.name == hook.to_string());
            for entry in main.flat_map(|chain| &mut chain.entries) {
                if matches!(&entry.body, Body::Rule(draft) if draft.only_matches()
                    && draft.rule.action.verdict().is_some()
                    && Traffic { family: None, ..draft.traffic.clone() } == *traffic)
                {
                    entry.body = Body::BuiltIn(name);
                }
            }
        }
    }

    kept
}

fn neighbour_traffic(matches: &[Match]) -> Traffic {
    let mut traffic = Traffic::family(Family::Ipv6);
    for each in matches {
        match each {
            Match::Service(services) => traffic.service = Some(services.clone()),
            Match::From(model::Addresses::Ranges(set)) => {
                traffic.from.only = Some(Addresses::Literal(set.clone()));
            }
            _ => {}
        }
    }

    traffic
}

/// Whether the chain plainly gives all of `traffic` this verdict, and does nothing else to it.
fn decides(chain: &DraftChain, traffic: &Traffic, verdict: Verdict) -> bool {
    let decides_family = |traffic: Traffic| {
        for entry in &chain.entries {
            let draft = match &entry.body {
                Body::Rule(draft) => draft,
                Body::Gap(_) => return false,
                Body::BuiltIn(_) => continue,
            };

            let both = traffic.and(&draft.traffic);
            if both.as_ref().is_some_and(Traffic::is_empty) {
                continue;
            }

            if !draft.only_matches() || draft.rule.action.verdict() != Some(verdict) {
                return false;
            }

            if both.as_ref() == Some(&traffic) {
                return true;
            }
        }

        chain.base.is_some_and(|base| base.policy == verdict)
    };

    let families = Family::BOTH
        .into_iter()
        .filter_map(|family| traffic.and(&Traffic::family(family)));
    families
        .filter(|traffic| !traffic.is_empty())
        .all(decides_family)
}

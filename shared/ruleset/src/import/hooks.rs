//! Puts the base chains on their hooks. Each hook gets at most one main chain and one NAT chain,
//! and each further chain gets a priority of its own.

use super::draft::{Body, DraftChain, DraftRule};
use super::families::{only_for, other_family};
use super::names::UniqueNames;
use super::parsed::{BaseChain, Location, Parsed};
use super::traffic::Traffic;
use crate::model::{Action, Property};
use crate::{Hook, Verdict};

// The priorities at which the kernel tracks connections and translates addresses.
pub(super) const TRACKING: i32 = -200;
const DESTINATION_NAT: i32 = -100;
const SOURCE_NAT: i32 = 100;

/// With more rules than this that would need a `family`, one rule lets the other family pass.
const MAX_FAMILY_KEYS: usize = 3;

/// Returns the filter chains, then the NAT chains, then those without a hook. Main chains come out
/// named after their hook, at priority 0.
pub(super) fn assign(
    chains: Vec<DraftChain>,
    names: &mut UniqueNames,
    parsed: &mut Parsed,
) -> Vec<DraftChain> {
    let matches_marks = chains
        .iter()
        .flat_map(DraftChain::drafts)
        .any(|draft| draft.traffic.properties.contains_key(&Property::Mark));

    let (mut hooked, mut named): (Vec<_>, Vec<_>) =
        chains.into_iter().partition(|chain| chain.base.is_some());
    note_unfiltered(&hooked, parsed);

    for chain in &mut hooked {
        forget_missing_interfaces(chain);
        admit_other_family(chain, parsed);
    }

    // Of two chains with one priority, the kernel runs the newer first.
    hooked.reverse();
    hooked.sort_by_key(priority);
    let mut filters = Vec::new();
    let mut translations = Vec::new();

    for (_, hook) in Hook::NAMES {
        let mut on_hook = |is_nat: bool| -> Vec<DraftChain> {
            let is_here = |base: BaseChain| base.hook == hook && base.is_nat == is_nat;
            hooked
                .extract_if(.., |chain| chain.base.is_some_and(is_here))
                .collect()
        };
        filters.extend(order(on_hook(false), hook, matches_marks, parsed));
        translations.extend(one_nat_chain(on_hook(true), names, &mut named, parsed));
    }

    [filters, translations, named].concat()
}

fn priority(chain: &DraftChain) -> i32 {
    chain.base.map_or(0, |base| base.priority)
}

/// Adds a note if all the base chains are for the same one family.
fn note_unfiltered(hooked: &[DraftChain], parsed: &mut Parsed) {
    if let Some(first) = hooked.first()
        && let Some(family) = first.family
        && hooked.iter().all(|chain| chain.family == first.family)
    {
        let (own, other) = family.pick(("IPv4", "IPv6"), ("IPv6", "IPv4"));
        parsed.note(
            &first.location,
            format!("these rules are for {own} alone, so all of {other} is accepted, as it was; if the host has {other} rules, import both files together"),
        );
    }
}

/// Resolves the matches on an interface that packets on the chain's hook do not have. nft allows
/// such a match, and sees an empty name.
fn forget_missing_interfaces(chain: &mut DraftChain) {
    let hook = chain.base.map(|base| base.hook);
    for DraftRule { traffic, .. } in chain.drafts_mut() {
        let missing = match hook {
            Some(Hook::Prerouting | Hook::Input) => &mut traffic.out_interface,
            Some(Hook::Output) => &mut traffic.in_interface,
            _ => return,
        };

        if !std::mem::take(missing).has("") {
            *traffic = Traffic::nothing();
        }
    }
}

/// Makes a chain that was written for one family accept all of the other.
fn admit_other_family(chain: &mut DraftChain, parsed: &Parsed) {
    let Some(family) = chain.family.take() else {
        return;
    };

    let unmarked = chain
        .drafts()
        .filter(|draft| !draft.traffic.implies(family, &parsed.objects));
    let accepts = chain
        .base
        .is_some_and(|base| base.policy == Verdict::Accept);
    if unmarked.count() <= MAX_FAMILY_KEYS && accepts {
        chain.entries = chain
            .entries
            .drain(..)
            .map(|entry| only_for(entry, family))
            .collect();
        return;
    }

    let mut pass = DraftRule::new(Traffic::family(other_family(family)), Action::Accept);
    let (own, other) = family.pick(("IPv4", "IPv6"), ("IPv6", "IPv4"));
    pass.rule.comment = Some(format!(
        "{other} not filtered: the rules below were written for {own}"
    ));

    chain.entries.insert(
        0,
        pass.at(&Location {
            comments: [].into(),
            ..chain.location.clone()
        }),
    );
}

/// Chooses the main chain among the filter `chains` of one hook, and gives the others free
/// priorities. They come in the order in which they run.
fn order(
    mut chains: Vec<DraftChain>,
    hook: Hook,
    matches_marks: bool,
    parsed: &mut Parsed,
) -> Vec<DraftChain> {
    // A mark may be set by another tool's table, and then the priority matters.
    let can_be_main = |chain: &DraftChain| match priority(chain) {
        _ if !Hook::MAIN.contains(&hook) => false,
        0 => true,
        priority => !matches_marks && (hook != Hook::Output || priority > DESTINATION_NAT),
    };

    let main = (0..chains.len())
        .filter(|&at| can_be_main(&chains[at]))
        .max_by_key(|&at| (priority(&chains[at]) == 0, chains[at].entries.len()));

    let mut priorities: Vec<i32> = chains.iter().map(priority).collect();
    spread(&mut priorities, main, hook);

    for (at, (chain, mut new)) in chains.iter_mut().zip(priorities).enumerate() {
        if main == Some(at) {
            chain.name = hook.to_string();
            new = 0;
        }

        if let Some(base) = chain.base.as_mut().filter(|base| base.priority != new) {
            let old = std::mem::replace(&mut base.priority, new);
            let name = &chain.name;
            parsed.note(
                &chain.location,
                format!("the chain {name} moves from priority {old} to {new}; the imported chains keep their order"),
            );
        }
    }

    chains
}

/// Moves the sorted `priorities` apart, keeping their order, until each is free on `hook`. Those
/// before the `main` chain end up below 0, and those after it above.
fn spread(priorities: &mut [i32], main: Option<usize>, hook: Hook) {
    let is_taken = |priority: i32| match hook {
        Hook::Prerouting => matches!(priority, TRACKING | DESTINATION_NAT),
        Hook::Output => matches!(priority, TRACKING | DESTINATION_NAT | 0),
        Hook::Postrouting => priority == SOURCE_NAT,
        _ => priority == 0,
    };

    let mut least = main.map_or(i32::MIN, |_| 1);
    for priority in &mut priorities[main.map_or(0, |at| at + 1)..] {
        *priority = (least.max(*priority)..i32::MAX)
            .find(|&free| !is_taken(free))
            .unwrap_or(i32::MAX);
        least = priority.saturating_add(1);
    }

    let mut most = -1;
    for priority in priorities[..main.unwrap_or(0)].iter_mut().rev() {
        *priority = (i32::MIN..=most.min(*priority))
            .rfind(|&free| !is_taken(free))
            .unwrap_or(i32::MIN);
        most = priority.saturating_sub(1);
    }
}

/// Joins the NAT chains of one hook. The kernel tries them in turn until one translates, so all but
/// the last move to `named`, and the last starts with jumps to them.
fn one_nat_chain(
    mut chains: Vec<DraftChain>,
    names: &mut UniqueNames,
    named: &mut Vec<DraftChain>,
    parsed: &mut Parsed,
) -> Option<DraftChain> {
    for chain in &mut chains {
        let BaseChain { hook, policy, .. } = chain.base?;
        if policy != Verdict::Accept {
            parsed.gap(&chain.location, "a NAT chain cannot drop by default");
        }

        if hook == Hook::Input {
            let gaps = chain
                .entries
                .drain(..)
                .map(|entry| entry.location.remark("Spacewall has no NAT on input"));
            parsed.gaps.extend(gaps);
        }
    }

    chains.retain(|chain| !chain.entries.is_empty());
    let last = chains.pop()?;
    let mut entries = Vec::new();
    for mut chain in chains {
        let reached = chain.reachable(named);
        let called = named
            .iter_mut()
            .filter(|chain| reached.contains(&chain.name));
        for entry in called.flat_map(|chain| &mut chain.entries) {
            if matches!(&entry.body, Body::Rule(draft) if draft.rule.action == Action::Accept) {
                entry.body = Body::Gap(
                    "this accept would also skip the hook's other NAT chains; use return".into(),
                );
            }
        }

        for draft in chain.drafts_mut() {
            if draft.rule.action == Action::Accept {
                draft.rule.action = Action::Return;
            }
        }

        let name = names.claim(&format!("{}-rules", chain.name));
        entries.push(
            DraftRule::new(Traffic::default(), Action::Jump(name.clone())).at(&chain.location),
        );

        named.push(DraftChain {
            name,
            base: None,
            ..chain
        });
    }

    entries.extend(last.entries.iter().cloned());
    Some(DraftChain { entries, ..last })
}

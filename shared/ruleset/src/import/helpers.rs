//! Moves the rules that assign connection tracking helpers, such as that for FTP.
//!
//! iptables assigns helpers before connection tracking, and nftables after it. So each chain that
//! leads to such a rule is copied to just after tracking, with those rules and the ways to them.

use std::collections::{HashMap, HashSet};

use super::draft::{Body, DraftChain, DraftRule};
use super::hooks::TRACKING;
use super::names::UniqueNames;
use super::parsed::BaseChain;
use crate::Verdict;
use crate::model::{Action, Effect};

/// Adds the copies to `chains`, and removes the rules with helpers from the originals.
pub(super) fn move_after_tracking(chains: &mut Vec<DraftChain>, names: &mut UniqueNames) {
    let mut copies = Vec::new();
    let mut moved = HashSet::new();
    for start in chains.iter() {
        if start.base.is_none_or(|base| base.priority >= TRACKING) {
            continue;
        }

        let reached = start.reachable(chains);
        let is_member =
            |chain: &&DraftChain| chain.name == start.name || reached.contains(&chain.name);
        let members: Vec<&DraftChain> = chains.iter().filter(is_member).collect();
        if !members.iter().any(|chain| chain.drafts().any(has_helper)) {
            continue;
        }

        let mut renamed = HashMap::new();
        for chain in &members {
            let name = names.claim(&format!("{}-helpers", chain.name));
            renamed.entry(chain.name.as_str()).or_insert(name);
        }

        for chain in members {
            moved.insert(chain.name.clone());
            copies.push(copy_for_helpers(chain, &renamed));
        }
    }

    for chain in chains.iter_mut() {
        if moved.contains(&chain.name) {
            chain
                .entries
                .retain(|entry| !matches!(&entry.body, Body::Rule(draft) if has_helper(draft)));
        }
    }

    chains.extend(copies);
}

/// A copy of `chain` with its helpers, and with the rules that decide which packets get to them.
fn copy_for_helpers(chain: &DraftChain, renamed: &HashMap<&str, String>) -> DraftChain {
    let new_name = |old: &str| renamed.get(old).cloned().unwrap_or_default();

    let mut copy = chain.clone();
    copy.name = new_name(&chain.name);
    copy.base = copy.base.map(|base| BaseChain {
        priority: TRACKING + 1,
        policy: Verdict::Accept,
        ..base
    });

    copy.entries.retain(|entry| match &entry.body {
        Body::Rule(draft) => {
            has_helper(draft) || !matches!(draft.rule.action, Action::Continue | Action::Drop)
        }
        _ => false,
    });

    for draft in copy.drafts_mut() {
        if let Action::Jump(target) | Action::Goto(target) = &mut draft.rule.action {
            *target = new_name(target);
        }
    }

    copy
}

fn has_helper(draft: &DraftRule) -> bool {
    let mut effects = draft.rule.effects.iter();
    effects.any(|effect| matches!(effect, Effect::Helper(_)))
}

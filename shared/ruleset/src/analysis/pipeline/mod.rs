//! A rule set in the form that the analysis works on: a first-match list for each chain that a
//! packet passes.
//!
//! A [`Pipeline`] is the way of the packets for one main chain: input, forward or output. Each
//! hooked chain on that way is a [`Stage`], such as the NAT chain in prerouting and then the input
//! chain. A stage is a flat list of entries, in which the rules of a named chain stand after each
//! jump to it. Each [`Entry`] is a rule with the set of packets that it matches there.
//!
//! Every set is of packets as they reach the firewall, whatever translations and marks make of them
//! later. So sets from different stages, and from different rule sets, can be compared.
//!
//! `build` makes a pipeline, with `matching` for each rule's set. `search` answers questions about
//! it.

mod build;
mod changes;
mod index;
mod matching;
mod nat_view;
mod properties;
mod search;
mod slice;
mod typical;

use std::cell::OnceCell;
use std::sync::Arc;

use super::sets::{FieldSet, Set};
use crate::model::{Action, Role, Rule};
use crate::{Hook, Origin, Verdict};
pub(super) use build::ExpandedRules;
use index::Index;
pub(super) use matching::Matcher;
pub(super) use nat_view::NatView;

pub(super) use search::{Position, Search, Verdicts};

/// The hooked chains that the packets for one main chain pass, in order.
pub(super) struct Pipeline {
    pub(super) hook: Hook,
    pub(super) stages: Vec<Stage>,
    /// The fields beyond addresses, service and state that its rules use.
    pub(super) used_fields: FieldSet,
}

/// A hooked chain, flattened into one first-match list.
pub(super) struct Stage {
    pub(super) role: Role,
    pub(super) entries: Vec<Entry>,
    /// The ways in which earlier stages have translated packets. The chain's rules are listed once
    /// for each.
    pub(super) views: Vec<NatView>,
    /// Built on first use, and only for a long stage.
    index: OnceCell<Index>,
}

/// A rule, at one of the places where a packet can meet it.
pub(super) struct Entry {
    pub(super) rule: Arc<Rule>,
    /// What the rule matches, taken alone.
    pub(super) own: Set,
    /// `own`, less the packets that do not enter the rule's chain.
    pub(super) entering: Set,
    /// `entering`, less the packets that have returned from the chain. An earlier entry may still
    /// take these packets.
    pub(super) set: Set,
    /// The index of its view in the stage's `views`.
    pub(super) view: usize,
    /// For a return or a goto, the first entry after its chain. Otherwise 0.
    pub(super) resumes_at: usize,
}

impl Pipeline {
    /// The pipeline of a host without rules.
    pub(super) fn empty(hook: Hook) -> Self {
        Self {
            hook,
            stages: Vec::new(),
            used_fields: FieldSet::NONE,
        }
    }

    pub(super) fn entry(&self, position: Position) -> &Entry {
        &self.stages[position.stage].entries[position.entry]
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (Position, &Entry)> {
        self.stages
            .iter()
            .enumerate()
            .flat_map(|(stage, Stage { entries, .. })| {
                entries
                    .iter()
                    .enumerate()
                    .map(move |(at, entry)| (Position { stage, entry: at }, entry))
            })
    }

    /// The entries of a main chain that accept. Such a rule has the last word, unless another
    /// chain refuses.
    pub(super) fn accepting_entries(&self) -> impl Iterator<Item = (Position, &Entry)> {
        self.entries().filter(|(position, entry)| {
            entry.verdict() == Some(Verdict::Accept)
                && matches!(self.stages[position.stage].role, Role::Main { .. })
        })
    }
}

impl Stage {
    fn new(role: Role) -> Self {
        Self {
            role,
            entries: Vec::new(),
            views: Vec::new(),
            index: OnceCell::new(),
        }
    }

    /// Whether it is a filter chain, which can drop and reject, and not a NAT chain.
    pub(super) fn can_refuse(&self) -> bool {
        self.role.default().is_some()
    }
}

impl Entry {
    pub(super) fn verdict(&self) -> Option<Verdict> {
        self.rule.action.verdict()
    }

    pub(super) fn refuses(&self) -> bool {
        matches!(self.rule.action, Action::Drop | Action::Reject)
    }

    pub(super) fn is_default(&self) -> bool {
        self.rule.origin == Origin::Builtin && self.rule.name == "default"
    }

    /// Whether it is a built-in step such as `loopback` or `established`. A default and a block
    /// list are not.
    pub(super) fn is_builtin_step(&self) -> bool {
        self.rule.origin == Origin::Builtin
            && !self.is_default()
            && block_list_name(&self.rule).is_none()
    }

    /// Whether a packet that matches it leaves the stage.
    pub(super) fn is_terminal(&self) -> bool {
        match self.rule.action {
            Action::Accept | Action::Drop | Action::Reject | Action::Translate(_) => true,
            Action::Continue | Action::Jump(_) | Action::Goto(_) | Action::Return => false,
        }
    }
}

/// The name of the block list that a built-in rule stands for.
pub(super) fn block_list_name(rule: &Rule) -> Option<&str> {
    if rule.origin != Origin::Builtin {
        return None;
    }
    rule.name.strip_prefix("block:")
}

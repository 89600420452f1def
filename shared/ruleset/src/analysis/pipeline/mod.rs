//! A rule set as the packets of one main chain meet it: a plain first-match list for each chain on
//! their way, with jumps written out and translations followed.
//!
//! Every set here is of packets as they reach the firewall, whatever is made of them later.

mod index;
mod matching;
mod nat_view;
mod properties;
mod search;
mod typical;

use std::cell::OnceCell;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::sets::{Budgeted, FieldSet, PacketSets, Set};
use crate::model::{Action, Chain, Role, Rule};
use crate::{Hook, Origin, RuleSet, State, Verdict};
use index::Index;
pub(super) use matching::Matcher;
pub(super) use nat_view::NatView;
use properties::PacketChanges;
pub(super) use search::{Position, Search};

/// The most entries in one route, at about 80 bytes each.
const MAX_ENTRIES: usize = 1_000_000;

pub(super) struct Pipeline {
    pub(super) hook: Hook,
    pub(super) stages: Vec<Stage>,
    /// The fields beyond addresses and service that its rules look at.
    pub(super) used_fields: FieldSet,
}

/// A chain on a hook.
pub(super) struct Stage {
    pub(super) role: Role,
    pub(super) entries: Vec<Entry>,
    /// The forms in which packets come to it.
    pub(super) views: Vec<NatView>,
    index: OnceCell<Index>,
}

/// A rule, at one of the places where a packet can meet it.
pub(super) struct Entry {
    pub(super) rule: Arc<Rule>,
    /// What the rule matches, taken alone.
    pub(super) own: Set,
    /// That, less what does not enter its chain.
    pub(super) entering: Set,
    /// That, less what has returned from the chain. An earlier entry may still take these packets.
    pub(super) set: Set,
    /// The position of its view in the stage.
    pub(super) view: usize,
    /// For a rule that returns, the first entry after its chain.
    pub(super) resumes_at: usize,
}

/// A rule set with its built-in steps written out.
pub(super) struct ExpandedRules<'a> {
    pub(super) rules: &'a RuleSet,
    chains: Vec<Chain>,
    by_name: FxHashMap<String, usize>,
}

impl<'a> ExpandedRules<'a> {
    pub(super) fn new(rules: &'a RuleSet) -> Self {
        let chains = rules.expanded();
        let names = chains
            .iter()
            .enumerate()
            .map(|(at, chain)| (chain.name.clone(), at));

        Self {
            rules,
            by_name: names.collect(),
            chains,
        }
    }

    pub(super) fn pipeline(&self, sets: &mut PacketSets<'_>, hook: Hook) -> Budgeted<Pipeline> {
        let mut pipeline = Pipeline::empty(hook);
        let mut matcher = Matcher::new(sets, hook);
        let mut views = vec![(NatView::new(hook), Set::ALL)];
        let mut room = MAX_ENTRIES;

        for chain in &self.chains {
            let Some((on, _)) = chain.role.place() else {
                continue;
            };

            let mut stage = Stage::new(chain.role);
            matcher.role = chain.role;

            let considered = match chain.role {
                Role::Nat { .. } => matcher.state_is(|state| state == State::New)?,
                _ => Set::ALL,
            };

            for &(view, packets) in views.iter().filter(|(view, _)| view.chain.passes(on)) {
                matcher.view = view;
                stage.views.push(view);
                let packets = matcher.sets.diagrams.and(packets, considered)?;

                let mut flattener = Flattener {
                    rules: self,
                    matcher: &mut matcher,
                    stage: &mut stage,
                    room,
                };
                flattener.chain(chain, packets, packets, 0)?;
            }

            room -= stage.entries.len();

            if matches!(chain.role, Role::Nat { .. }) {
                views = self.translated(matcher.sets, &stage, views)?;
            }

            pipeline
                .stages
                .extend((!stage.views.is_empty()).then_some(stage));
        }

        pipeline.used_fields = matcher.used_fields;
        Ok(pipeline)
    }

    /// The forms in which packets leave a NAT chain.
    fn translated(
        &self,
        sets: &mut PacketSets<'_>,
        stage: &Stage,
        mut views: Vec<(NatView, Set)>,
    ) -> Budgeted<Vec<(NatView, Set)>> {
        let mut moved = Vec::new();
        let mut changed = Vec::new();
        for (at, entry) in stage.entries.iter().enumerate() {
            let Action::Translate(how) = entry.rule.action else {
                continue;
            };
            let packets = stage.first_matches(sets, at, Set::ALL)?;
            moved.push(packets);
            let view = stage.views[entry.view].translated(how, entry.rule.mapping, self.rules);
            changed.push((view, packets));
        }

        let moved = sets.diagrams.or_all(&moved)?;
        for (_, packets) in &mut views {
            *packets = sets.diagrams.minus(*packets, moved)?;
        }

        let mut places: FxHashMap<NatView, usize> =
            views.iter().map(|(view, _)| *view).zip(0..).collect();
        for (view, packets) in changed {
            let at = *places.entry(view).or_insert(views.len());
            views.extend((at == views.len()).then_some((view, Set::NONE)));
            views[at].1 = sets.diagrams.or(views[at].1, packets)?;
        }

        views.retain(|(_, packets)| !packets.is_empty());
        Ok(views)
    }
}

/// Writes out the rules of a stage for one view.
struct Flattener<'a, 'm, 's> {
    rules: &'a ExpandedRules<'a>,
    matcher: &'a mut Matcher<'m, 's>,
    stage: &'a mut Stage,
    room: usize,
}

impl Flattener<'_, '_, '_> {
    /// `remaining` is `entering`, less what has returned from an outer chain.
    fn chain(
        &mut self,
        chain: &Chain,
        entering: Set,
        mut remaining: Set,
        depth: usize,
    ) -> Budgeted<()> {
        let mut returns = Vec::new();
        for rule in &chain.rules {
            let own = self.matcher.rule(rule)?;
            let diagrams = &mut self.matcher.sets.diagrams;
            let entering = diagrams.and(entering, own)?;
            let set = diagrams.and(remaining, own)?;

            if entering.is_empty() {
                continue;
            }

            let at = self.stage.entries.len();

            // Only a rule set that was never validated can loop.
            if at >= self.room || depth > 16 {
                return Err(super::sets::OverBudget);
            }

            let view = self.stage.views.len() - 1;
            let entry = Entry {
                rule: rule.clone(),
                own,
                entering,
                set,
                view,
                resumes_at: 0,
            };
            self.stage.entries.push(entry);

            if rule.effects.iter().any(PacketChanges::is_changed_by) {
                let hit = self
                    .stage
                    .first_matches_among(self.matcher.sets, at, Set::ALL, 0..at)?;
                rule.effects
                    .iter()
                    .try_for_each(|effect| self.matcher.apply(effect, hit))?;
            }

            if let Some(&target) = rule
                .action
                .target()
                .and_then(|name| self.rules.by_name.get(name))
            {
                self.chain(&self.rules.chains[target], entering, set, depth + 1)?;
            }

            if matches!(rule.action, Action::Return | Action::Goto(_)) {
                remaining = self.matcher.sets.diagrams.minus(remaining, own)?;
                returns.push(at);
            }
        }

        for at in returns {
            self.stage.entries[at].resumes_at = self.stage.entries.len();
        }

        Ok(())
    }
}

impl Pipeline {
    /// That of a host without rules.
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

    /// Whether it is one of the built-in steps that go without saying.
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
    rule.name
        .strip_prefix("block:")
        .filter(|_| rule.origin == Origin::Builtin)
}

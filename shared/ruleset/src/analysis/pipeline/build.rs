//! Builds the [`Pipeline`] of a main chain from a rule set.
//!
//! It takes the hooked chains in the kernel's order, and flattens each into a [`Stage`]. After a
//! NAT chain, packets are sorted by the translation that they got. Each later chain is then
//! flattened once for each of those views, since its rules see other addresses and ports in each.

use rustc_hash::FxHashMap;

use super::changes::PacketChanges;
use super::{Entry, Matcher, NatView, Pipeline, Stage};
use crate::analysis::sets::{Budgeted, OverBudget, PacketSets, Set};
use crate::model::{Action, Chain, Role};
use crate::{Hook, RuleSet, State};

/// The most entries in one pipeline, at about 80 bytes each.
const MAX_ENTRIES: usize = 1_000_000;

/// The deepest nesting of jumps. Only a rule set that was never validated, and loops, exceeds it.
const MAX_DEPTH: usize = 16;

/// A rule set with its built-in steps, block lists and defaults written out as rules.
pub(crate) struct ExpandedRules<'a> {
    pub(crate) rules: &'a RuleSet,
    chains: Vec<Chain>,
    by_name: FxHashMap<String, usize>,
}

impl<'a> ExpandedRules<'a> {
    pub(crate) fn new(rules: &'a RuleSet) -> Self {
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

    /// Builds the pipeline of the main chain on `hook`.
    pub(crate) fn pipeline(&self, sets: &mut PacketSets<'_>, hook: Hook) -> Budgeted<Pipeline> {
        let mut pipeline = Pipeline::empty(hook);
        let mut matcher = Matcher::new(sets, hook);
        let mut views = vec![(NatView::new(hook), Set::ALL)];
        let mut room = MAX_ENTRIES;

        for chain in &self.chains {
            let Some((on, _)) = chain.role.hook_and_priority() else {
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

            if !stage.views.is_empty() {
                pipeline.stages.push(stage);
            }
        }

        pipeline.used_fields = matcher.used_fields;
        Ok(pipeline)
    }

    /// The views in which packets leave the NAT chain `stage`, each with its packets.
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
            if at == views.len() {
                views.push((view, Set::NONE));
            }
            views[at].1 = sets.diagrams.or(views[at].1, packets)?;
        }

        views.retain(|(_, packets)| !packets.is_empty());
        Ok(views)
    }
}

/// Appends the entries of a stage for one view.
struct Flattener<'a, 'm, 's> {
    rules: &'a ExpandedRules<'a>,
    matcher: &'a mut Matcher<'m, 's>,
    stage: &'a mut Stage,
    /// The most entries that the stage may have.
    room: usize,
}

impl Flattener<'_, '_, '_> {
    /// Appends the rules of `chain`, and of the chains that it jumps to. `entering` is the packets
    /// that are sent to it, and `remaining` is those, less what has returned from an outer chain.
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

            if at >= self.room || depth > MAX_DEPTH {
                return Err(OverBudget);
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
                for effect in &rule.effects {
                    self.matcher.apply(effect, hit)?;
                }
            }

            if let Some(name) = rule.action.target()
                && let Some(&target) = self.rules.by_name.get(name)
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

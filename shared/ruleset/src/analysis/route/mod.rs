//! A rule set as the packets of one main chain meet it: a plain first-match list for each chain on
//! their way, with jumps written out and translations followed.
//!
//! Every set here is of packets as they reach the firewall, whatever is made of them later.

mod carried;
mod index;
mod matching;
mod ordinary;
mod search;
mod view;

use std::cell::OnceCell;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::sets::{Budgeted, Levels, Set, Space};
use crate::model::{Action, Chain, Role, Rule};
use crate::{Hook, Origin, RuleSet, State, Verdict};
use carried::Carried;
use index::Index;
pub(super) use matching::Matcher;
pub(super) use search::{Place, Search};
pub(super) use view::View;

/// The most entries in one route, at about 80 bytes each.
const MAX_ENTRIES: usize = 1_000_000;

pub(super) struct Route {
    pub(super) hook: Hook,
    pub(super) stages: Vec<Stage>,
    /// The fields beyond addresses and service that its rules look at.
    pub(super) tested: Levels,
}

/// A chain on a hook.
pub(super) struct Stage {
    pub(super) role: Role,
    pub(super) entries: Vec<Entry>,
    /// The forms in which packets come to it.
    pub(super) views: Vec<View>,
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
pub(super) struct Layout<'a> {
    pub(super) rules: &'a RuleSet,
    chains: Vec<Chain>,
    by_name: FxHashMap<String, usize>,
}

impl<'a> Layout<'a> {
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

    pub(super) fn route(&self, space: &mut Space<'_>, hook: Hook) -> Budgeted<Route> {
        let mut route = Route::empty(hook);
        let mut matcher = Matcher::new(space, hook);
        let mut views = vec![(View::new(hook), Set::ALL)];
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
                let packets = matcher.space.sets.and(packets, considered)?;

                let mut walk = Walk {
                    layout: self,
                    matcher: &mut matcher,
                    stage: &mut stage,
                    room,
                };
                walk.chain(chain, packets, packets, 0)?;
            }

            room -= stage.entries.len();

            if matches!(chain.role, Role::Nat { .. }) {
                views = self.translated(matcher.space, &stage, views)?;
            }

            route
                .stages
                .extend((!stage.views.is_empty()).then_some(stage));
        }

        route.tested = matcher.tested;
        Ok(route)
    }

    /// The forms in which packets leave a NAT chain.
    fn translated(
        &self,
        space: &mut Space<'_>,
        stage: &Stage,
        mut views: Vec<(View, Set)>,
    ) -> Budgeted<Vec<(View, Set)>> {
        let mut moved = Vec::new();
        let mut changed = Vec::new();
        for (at, entry) in stage.entries.iter().enumerate() {
            let Action::Translate(how) = entry.rule.action else {
                continue;
            };
            let packets = stage.won(space, at, Set::ALL)?;
            moved.push(packets);
            let view = stage.views[entry.view].translated(how, entry.rule.mapping, self.rules);
            changed.push((view, packets));
        }

        let moved = space.sets.or_all(&moved)?;
        for (_, packets) in &mut views {
            *packets = space.sets.minus(*packets, moved)?;
        }

        let mut places: FxHashMap<View, usize> =
            views.iter().map(|(view, _)| *view).zip(0..).collect();
        for (view, packets) in changed {
            let at = *places.entry(view).or_insert(views.len());
            views.extend((at == views.len()).then_some((view, Set::NONE)));
            views[at].1 = space.sets.or(views[at].1, packets)?;
        }

        views.retain(|(_, packets)| !packets.is_empty());
        Ok(views)
    }
}

/// Writes out the rules of a stage for one view.
struct Walk<'a, 'm, 's> {
    layout: &'a Layout<'a>,
    matcher: &'a mut Matcher<'m, 's>,
    stage: &'a mut Stage,
    room: usize,
}

impl Walk<'_, '_, '_> {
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
            let sets = &mut self.matcher.space.sets;
            let entering = sets.and(entering, own)?;
            let set = sets.and(remaining, own)?;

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

            if rule.effects.iter().any(Carried::is_changed_by) {
                let hit = self
                    .stage
                    .won_among(self.matcher.space, at, Set::ALL, 0..at)?;
                rule.effects
                    .iter()
                    .try_for_each(|effect| self.matcher.apply(effect, hit))?;
            }

            if let Some(&target) = rule
                .action
                .target()
                .and_then(|name| self.layout.by_name.get(name))
            {
                self.chain(&self.layout.chains[target], entering, set, depth + 1)?;
            }

            if matches!(rule.action, Action::Return | Action::Goto(_)) {
                remaining = self.matcher.space.sets.minus(remaining, own)?;
                returns.push(at);
            }
        }

        for at in returns {
            self.stage.entries[at].resumes_at = self.stage.entries.len();
        }

        Ok(())
    }
}

impl Route {
    /// That of a host without rules.
    pub(super) fn empty(hook: Hook) -> Self {
        Self {
            hook,
            stages: Vec::new(),
            tested: Levels::NONE,
        }
    }

    pub(super) fn entry(&self, place: Place) -> &Entry {
        &self.stages[place.stage].entries[place.entry]
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (Place, &Entry)> {
        self.stages
            .iter()
            .enumerate()
            .flat_map(|(stage, Stage { entries, .. })| {
                entries
                    .iter()
                    .enumerate()
                    .map(move |(at, entry)| (Place { stage, entry: at }, entry))
            })
    }

    /// The entries of a main chain that accept. Such a rule has the last word, unless another
    /// chain refuses.
    pub(super) fn accepting(&self) -> impl Iterator<Item = (Place, &Entry)> {
        self.entries().filter(|(place, entry)| {
            entry.verdict() == Some(Verdict::Accept)
                && matches!(self.stages[place.stage].role, Role::Main { .. })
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
    pub(super) fn is_housekeeping(&self) -> bool {
        self.rule.origin == Origin::Builtin && !self.is_default() && blocked(&self.rule).is_none()
    }

    /// Whether a packet that matches it leaves the stage.
    pub(super) fn is_final(&self) -> bool {
        match self.rule.action {
            Action::Accept | Action::Drop | Action::Reject | Action::Translate(_) => true,
            Action::Continue | Action::Jump(_) | Action::Goto(_) | Action::Return => false,
        }
    }
}

/// The name of the block list that a built-in rule stands for.
pub(super) fn blocked(rule: &Rule) -> Option<&str> {
    rule.name
        .strip_prefix("block:")
        .filter(|_| rule.origin == Origin::Builtin)
}

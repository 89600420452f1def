//! Answers questions about a pipeline: can a packet reach this rule, and which verdict does it get?
//!
//! The verdicts of ten thousand overlapping rules make a diagram of gigabytes, so none is built for
//! a whole chain. To learn whether a rule can be reached, the search:
//!
//! 1. picks one packet that the rule matches;
//! 2. finds the earlier rule that intercepts that packet;
//! 3. subtracts all of that rule's packets, and starts again.
//!
//! It ends when a packet gets through, or when none is left. That is exact, and it touches only the
//! rules that matter.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::index::{Bounds, Index};
use super::slice::Slice;
use super::{Entry, Pipeline, Stage};
use crate::Verdict;
use crate::analysis::sets::{Budgeted, PacketSets, Point, Set};
use crate::model::Role;

/// A stage with up to this many entries gets no index: they are looked at one by one.
const MAX_UNINDEXED: usize = 128;

/// Where an entry is in its pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) stage: usize,
    pub(crate) entry: usize,
}

/// The outcome of a search for a packet that reaches an entry.
pub(crate) enum Search {
    Found(Box<Point>),
    /// No packet does. These entries take all the packets between them, and each takes some.
    Intercepted(Vec<Position>),
}

/// The packets of some region, by their verdict. Those in neither set are dropped.
#[derive(Clone, Copy)]
pub(crate) struct Verdicts {
    pub(crate) accepted: Set,
    pub(crate) rejected: Set,
}

impl Search {
    pub(crate) fn found(self) -> Option<Point> {
        match self {
            Self::Found(point) => Some(*point),
            Self::Intercepted(_) => None,
        }
    }
}

impl Pipeline {
    /// Looks for a packet of `region` that gets to the entry and matches it.
    pub(crate) fn reach(
        &self,
        sets: &mut PacketSets<'_>,
        position: Position,
        region: Set,
    ) -> Budgeted<Search> {
        self.search(sets, position, region, position.stage + 1, |_, entry| {
            entry.is_terminal()
        })
    }

    /// As `reach`, for a packet that no later stage refuses either.
    pub(crate) fn pass(
        &self,
        sets: &mut PacketSets<'_>,
        position: Position,
        region: Set,
    ) -> Budgeted<Search> {
        self.search(sets, position, region, self.stages.len(), |_, entry| {
            entry.is_terminal()
        })
    }

    /// Looks for a packet of `region` that matches the entry at `position` and is not intercepted.
    ///
    /// An earlier entry of the same stage intercepts the packets that it matches if `takes` says
    /// so. Any other of the first `stages` intercepts those that it refuses.
    pub(crate) fn search(
        &self,
        sets: &mut PacketSets<'_>,
        position: Position,
        region: Set,
        stages: usize,
        takes: impl Fn(usize, &Entry) -> bool,
    ) -> Budgeted<Search> {
        let mut rest = sets.diagrams.and(region, self.entry(position).set)?;
        let mut interceptors = Vec::new();
        'packets: while let Some(point) = sets.pick(rest) {
            for (number, stage) in self.stages[..stages].iter().enumerate() {
                let interceptor = if number == position.stage {
                    stage.first(sets, &point, 0..position.entry, &takes)?
                } else {
                    stage.refusing_entry(sets, &point)?
                };

                let Some(at) = interceptor else { continue };
                let mut taken = stage.entries[at].set;
                if number != position.stage {
                    let candidates = sets.diagrams.and(rest, taken)?;
                    taken = stage
                        .slice(sets, candidates)?
                        .select(sets, false, |entry| {
                            entry.is_terminal().then(|| entry.refuses())
                        })?;
                }

                rest = sets.diagrams.minus(rest, taken)?;

                interceptors.push(Position {
                    stage: number,
                    entry: at,
                });
                continue 'packets;
            }

            return Ok(Search::Found(Box::new(point)));
        }

        Ok(Search::Intercepted(interceptors))
    }

    /// The entry that keeps a packet from `position`, by a verdict or by returning.
    pub(crate) fn interceptor(
        &self,
        sets: &mut PacketSets<'_>,
        position: Position,
        point: &Point,
    ) -> Budgeted<Option<&Entry>> {
        for stage in &self.stages[..position.stage] {
            if let Some(at) = stage.refusing_entry(sets, point)? {
                return Ok(Some(&stage.entries[at]));
            }
        }

        let stage = &self.stages[position.stage];
        let takes = |_, entry: &Entry| entry.is_terminal() || entry.resumes_at > position.entry;
        Ok(stage
            .first(sets, point, 0..position.entry, takes)?
            .map(|at| &stage.entries[at]))
    }

    /// Sorts the packets of `region` by their verdict.
    pub(crate) fn verdicts(&self, sets: &mut PacketSets<'_>, region: Set) -> Budgeted<Verdicts> {
        let mut alive = region;
        let mut rejected = Set::NONE;
        for stage in self.stages.iter().filter(|stage| stage.can_refuse()) {
            let slice = stage.slice(sets, alive)?;
            let gets = |wanted| move |entry: &Entry| entry.verdict().map(|given| given == wanted);
            let here = slice.select(sets, false, gets(Verdict::Reject))?;
            rejected = sets.diagrams.or(rejected, here)?;
            // What no entry takes is bound for another hook.
            alive = slice.select(sets, true, gets(Verdict::Accept))?;
        }

        Ok(Verdicts {
            accepted: alive,
            rejected,
        })
    }

    /// The entry that gives a packet its verdict: the first that refuses it, or else the main
    /// chain's that accepts it.
    pub(crate) fn deciding_entry(
        &self,
        sets: &mut PacketSets<'_>,
        point: &Point,
    ) -> Budgeted<Option<&Entry>> {
        let mut accepting = None;
        for stage in self.stages.iter().filter(|stage| stage.can_refuse()) {
            sets.diagrams.spend(stage.entries.len())?;
            let mut entries = stage.entries.iter();
            match entries
                .find(|entry| entry.is_terminal() && sets.diagrams.contains(entry.set, point))
            {
                Some(entry) if entry.refuses() => return Ok(Some(entry)),
                Some(entry) if matches!(stage.role, Role::Main { .. }) => {
                    accepting = Some(entry);
                }
                _ => {}
            }
        }

        Ok(accepting)
    }
}

impl Stage {
    /// The first entry of `range` that is `wanted` and matches the packet.
    pub(crate) fn first(
        &self,
        sets: &mut PacketSets<'_>,
        point: &Point,
        range: Range<usize>,
        wanted: impl Fn(usize, &Entry) -> bool,
    ) -> Budgeted<Option<usize>> {
        let index = self.index(sets)?;
        let mut steps = 16 + range.len() / 128;
        let matches = |&at: &usize| {
            steps += 2;
            wanted(at, &self.entries[at]) && sets.diagrams.contains(self.entries[at].set, point)
        };

        let found = match index {
            Some(index) => index
                .overlapping(Bounds::of_point(point), range)
                .find(matches),
            None => range.into_iter().find(matches),
        };

        sets.diagrams.spend(steps)?;
        Ok(found)
    }

    /// The entry that drops or rejects the packet, if this stage does.
    fn refusing_entry(&self, sets: &mut PacketSets<'_>, point: &Point) -> Budgeted<Option<usize>> {
        let count = if self.can_refuse() {
            self.entries.len()
        } else {
            0
        };
        let first = self.first(sets, point, 0..count, |_, entry| entry.is_terminal())?;
        Ok(first.filter(|&at| self.entries[at].refuses()))
    }

    /// The entries of `range` that may overlap `set`, in order.
    pub(crate) fn candidates(
        &self,
        sets: &mut PacketSets<'_>,
        set: Set,
        range: Range<usize>,
    ) -> Budgeted<Vec<usize>> {
        let Some(index) = self.index(sets)? else {
            return Ok(range.collect());
        };

        let bounds = Bounds::of_set(&mut sets.diagrams, set, &mut FxHashMap::default())?;
        let candidates: Vec<usize> = index.overlapping(bounds, range.clone()).collect();
        sets.diagrams.spend(candidates.len() + range.len() / 128)?;
        Ok(candidates)
    }

    /// The packets of `region` that match the entry `at`, and no terminal entry before it in this
    /// stage.
    pub(crate) fn first_matches(
        &self,
        sets: &mut PacketSets<'_>,
        at: usize,
        region: Set,
    ) -> Budgeted<Set> {
        let set = sets.diagrams.and(region, self.entries[at].set)?;
        let earlier = self.candidates(sets, set, 0..at)?;
        self.first_matches_among(sets, at, region, earlier)
    }

    /// As `first_matches`, looking only at the `earlier` entries.
    pub(super) fn first_matches_among(
        &self,
        sets: &mut PacketSets<'_>,
        at: usize,
        region: Set,
        earlier: impl IntoIterator<Item = usize>,
    ) -> Budgeted<Set> {
        let set = sets.diagrams.and(region, self.entries[at].set)?;
        let slice = Slice::new(sets, set, earlier.into_iter().map(|at| &self.entries[at]))?;
        slice.select(sets, true, |entry| entry.is_terminal().then_some(false))
    }

    /// The stage cut down to the packets of `region`.
    pub(crate) fn slice(&self, sets: &mut PacketSets<'_>, region: Set) -> Budgeted<Slice<'_>> {
        // An index pays only for many questions, and those have built it.
        if self.index.get().is_none() {
            return Slice::new(sets, region, self.entries.iter());
        }
        let candidates = self.candidates(sets, region, 0..self.entries.len())?;
        Slice::new(
            sets,
            region,
            candidates.into_iter().map(|at| &self.entries[at]),
        )
    }

    /// The stage's index, which is built on first use. A short stage has none.
    pub(crate) fn index(&self, sets: &mut PacketSets<'_>) -> Budgeted<Option<&Index>> {
        if self.entries.len() > MAX_UNINDEXED && self.index.get().is_none() {
            let index = Index::new(
                &mut sets.diagrams,
                self.entries.iter().map(|entry| entry.set),
            )?;
            self.index.get_or_init(|| index);
        }
        Ok(self.index.get())
    }
}

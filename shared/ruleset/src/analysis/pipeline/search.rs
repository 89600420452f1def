//! Questions about a route.
//!
//! The verdicts of ten thousand overlapping rules make a diagram of gigabytes, so none is built for
//! a whole chain. A search takes one packet, finds the earlier rule that takes it, subtracts that
//! rule, and goes on until a packet gets through or none is left. That is exact, and it touches
//! only the rules that matter.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::index::{Bounds, Index};
use super::{Entry, Pipeline, Stage};
use crate::Verdict;
use crate::analysis::sets::{Budgeted, PacketSets, Point, Set};

/// Up to this many entries are looked at one by one.
const MAX_UNINDEXED: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) stage: usize,
    pub(crate) entry: usize,
}

pub(crate) enum Search {
    Found(Box<Point>),
    /// These entries take all the packets between them, and each takes some.
    Intercepted(Vec<Position>),
}

/// The entries of a stage that meet a region, each with its part of it.
pub(crate) struct Slice<'a> {
    region: Set,
    parts: Vec<(&'a Entry, Set)>,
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

    /// The packet must not be refused by another of the first `stages`, nor match an earlier entry
    /// of its own stage that `takes` it.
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

    /// The entry that keeps a packet from `position`, by ending its way or by returning.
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

    /// The packets of `region` that are accepted, and those that are rejected.
    pub(crate) fn verdicts(&self, sets: &mut PacketSets<'_>, region: Set) -> Budgeted<(Set, Set)> {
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

        Ok((alive, rejected))
    }

    /// The entry that has the last word on a packet.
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
                Some(entry) if matches!(stage.role, crate::model::Role::Main { .. }) => {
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

        sets.diagrams.spend(steps).map(|()| found)
    }

    fn refusing_entry(&self, sets: &mut PacketSets<'_>, point: &Point) -> Budgeted<Option<usize>> {
        let range = 0..if self.can_refuse() {
            self.entries.len()
        } else {
            0
        };
        let first = self.first(sets, point, range, |_, entry| entry.is_terminal())?;
        Ok(first.filter(|&at| self.entries[at].refuses()))
    }

    /// The entries of `range` that may meet `set`.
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
        sets.diagrams
            .spend(candidates.len() + range.len() / 128)
            .map(|()| candidates)
    }

    /// The packets of `region` that get to an entry within its stage, and match it.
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

impl<'a> Slice<'a> {
    fn new(
        sets: &mut PacketSets<'_>,
        region: Set,
        entries: impl Iterator<Item = &'a Entry>,
    ) -> Budgeted<Self> {
        let mut parts = Vec::new();
        for entry in entries.take_while(|_| !region.is_empty()) {
            let part = sets.diagrams.and(region, entry.set)?;
            parts.extend((!part.is_empty()).then_some((entry, part)));
            if part == region && entry.is_terminal() {
                break;
            }
        }

        Ok(Self { region, parts })
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &'a Entry> {
        self.parts.iter().map(|(entry, _)| *entry)
    }

    /// The packets for which the first entry that has an answer says yes, or else `otherwise` does.
    pub(crate) fn select(
        &self,
        sets: &mut PacketSets<'_>,
        mut otherwise: bool,
        answer: impl Fn(&Entry) -> Option<bool>,
    ) -> Budgeted<Set> {
        sets.diagrams.spend(self.parts.len())?;

        let answered = |&(entry, set): &(&Entry, Set)| {
            Some(Part {
                set,
                answer: answer(entry)?,
                is_wide: sets.diagrams.is_wide(entry.set),
            })
        };

        let mut parts: Vec<Part> = self.parts.iter().filter_map(answered).collect();
        while let Some(last) =
            parts.pop_if(|last| last.set == self.region || last.answer == otherwise)
        {
            otherwise = last.answer;
        }

        let mut selected = if otherwise { self.region } else { Set::NONE };

        // A long list is applied by itself, so that it is not copied at each level of the halving.
        for run in parts.chunk_by(|a, b| !a.is_wide && !b.is_wide).rev() {
            let (yes, no) = split(sets, run)?;
            let kept = sets.diagrams.minus(selected, no)?;
            selected = sets.diagrams.or(kept, yes)?;
        }

        Ok(selected)
    }
}

struct Part {
    set: Set,
    answer: bool,
    is_wide: bool,
}

/// The packets whose first part says yes, and a set whose other packets' first part says no.
fn split(sets: &mut PacketSets<'_>, parts: &[Part]) -> Budgeted<(Set, Set)> {
    if let [Part { set, answer, .. }] = *parts {
        return Ok(if answer {
            (set, Set::NONE)
        } else {
            (Set::NONE, set)
        });
    }

    let (early, late) = parts.split_at(parts.len() / 2);
    let (early_yes, early_no) = split(sets, early)?;
    let (late_yes, late_no) = split(sets, late)?;
    let late_yes = sets.diagrams.minus(late_yes, early_no)?;

    Ok((
        sets.diagrams.or(early_yes, late_yes)?,
        sets.diagrams.or(early_no, late_no)?,
    ))
}

//! Questions about a route.
//!
//! The verdicts of ten thousand overlapping rules make a diagram of gigabytes, so none is built for
//! a whole chain. A search takes one packet, finds the earlier rule that takes it, subtracts that
//! rule, and goes on until a packet gets through or none is left. That is exact, and it touches
//! only the rules that matter.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::index::{Bounds, Index};
use super::{Entry, Route, Stage};
use crate::Verdict;
use crate::analysis::sets::{Budgeted, Point, Set, Space};

/// Up to this many entries are looked at one by one.
const MAX_UNINDEXED: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub(crate) stage: usize,
    pub(crate) entry: usize,
}

pub(crate) enum Search {
    Found(Box<Point>),
    /// These entries take all the packets between them, and each takes some.
    Taken(Vec<Place>),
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
            Self::Taken(_) => None,
        }
    }
}

impl Route {
    /// Looks for a packet of `region` that gets to the entry and matches it.
    pub(crate) fn reach(
        &self,
        space: &mut Space<'_>,
        place: Place,
        region: Set,
    ) -> Budgeted<Search> {
        self.search(space, place, region, place.stage + 1, |_, entry| {
            entry.is_final()
        })
    }

    /// As `reach`, for a packet that no later stage refuses either.
    pub(crate) fn pass(
        &self,
        space: &mut Space<'_>,
        place: Place,
        region: Set,
    ) -> Budgeted<Search> {
        self.search(space, place, region, self.stages.len(), |_, entry| {
            entry.is_final()
        })
    }

    /// The packet must not be refused by another of the first `stages`, nor match an earlier entry
    /// of its own stage that `takes` it.
    pub(crate) fn search(
        &self,
        space: &mut Space<'_>,
        place: Place,
        region: Set,
        stages: usize,
        takes: impl Fn(usize, &Entry) -> bool,
    ) -> Budgeted<Search> {
        let mut rest = space.sets.and(region, self.entry(place).set)?;
        let mut takers = Vec::new();
        'packets: while let Some(point) = space.pick(rest) {
            for (number, stage) in self.stages[..stages].iter().enumerate() {
                let taker = if number == place.stage {
                    stage.first(space, &point, 0..place.entry, &takes)?
                } else {
                    stage.refuser(space, &point)?
                };

                let Some(at) = taker else { continue };
                let mut taken = stage.entries[at].set;
                if number != place.stage {
                    let near = space.sets.and(rest, taken)?;
                    taken = stage.slice(space, near)?.select(space, false, |entry| {
                        entry.is_final().then(|| entry.refuses())
                    })?;
                }

                rest = space.sets.minus(rest, taken)?;

                takers.push(Place {
                    stage: number,
                    entry: at,
                });
                continue 'packets;
            }

            return Ok(Search::Found(Box::new(point)));
        }

        Ok(Search::Taken(takers))
    }

    /// The entry that keeps a packet from `place`, by ending its way or by returning.
    pub(crate) fn taker(
        &self,
        space: &mut Space<'_>,
        place: Place,
        point: &Point,
    ) -> Budgeted<Option<&Entry>> {
        for stage in &self.stages[..place.stage] {
            if let Some(at) = stage.refuser(space, point)? {
                return Ok(Some(&stage.entries[at]));
            }
        }

        let stage = &self.stages[place.stage];
        let takes = |_, entry: &Entry| entry.is_final() || entry.resumes_at > place.entry;
        Ok(stage
            .first(space, point, 0..place.entry, takes)?
            .map(|at| &stage.entries[at]))
    }

    /// The packets of `region` that are accepted, and those that are rejected.
    pub(crate) fn verdicts(&self, space: &mut Space<'_>, region: Set) -> Budgeted<(Set, Set)> {
        let mut alive = region;
        let mut rejected = Set::NONE;
        for stage in self.stages.iter().filter(|stage| stage.can_refuse()) {
            let slice = stage.slice(space, alive)?;
            let gets = |wanted| move |entry: &Entry| entry.verdict().map(|given| given == wanted);
            let here = slice.select(space, false, gets(Verdict::Reject))?;
            rejected = space.sets.or(rejected, here)?;
            // What no entry takes is bound for another hook.
            alive = slice.select(space, true, gets(Verdict::Accept))?;
        }

        Ok((alive, rejected))
    }

    /// The entry that has the last word on a packet.
    pub(crate) fn decider(&self, space: &mut Space<'_>, point: &Point) -> Budgeted<Option<&Entry>> {
        let mut accepting = None;
        for stage in self.stages.iter().filter(|stage| stage.can_refuse()) {
            space.sets.spend(stage.entries.len())?;
            let mut entries = stage.entries.iter();
            match entries.find(|entry| entry.is_final() && space.sets.contains(entry.set, point)) {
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
        space: &mut Space<'_>,
        point: &Point,
        range: Range<usize>,
        wanted: impl Fn(usize, &Entry) -> bool,
    ) -> Budgeted<Option<usize>> {
        let index = self.index(space)?;
        let mut steps = 16 + range.len() / 128;
        let matches = |&at: &usize| {
            steps += 2;
            wanted(at, &self.entries[at]) && space.sets.contains(self.entries[at].set, point)
        };

        let found = match index {
            Some(index) => index.meeting(Bounds::of_point(point), range).find(matches),
            None => range.into_iter().find(matches),
        };

        space.sets.spend(steps).map(|()| found)
    }

    fn refuser(&self, space: &mut Space<'_>, point: &Point) -> Budgeted<Option<usize>> {
        let range = 0..if self.can_refuse() {
            self.entries.len()
        } else {
            0
        };
        let first = self.first(space, point, range, |_, entry| entry.is_final())?;
        Ok(first.filter(|&at| self.entries[at].refuses()))
    }

    /// The entries of `range` that may meet `set`.
    pub(crate) fn near(
        &self,
        space: &mut Space<'_>,
        set: Set,
        range: Range<usize>,
    ) -> Budgeted<Vec<usize>> {
        let Some(index) = self.index(space)? else {
            return Ok(range.collect());
        };

        let bounds = Bounds::of_set(&mut space.sets, set, &mut FxHashMap::default())?;
        let near: Vec<usize> = index.meeting(bounds, range.clone()).collect();
        space
            .sets
            .spend(near.len() + range.len() / 128)
            .map(|()| near)
    }

    /// The packets of `region` that get to an entry within its stage, and match it.
    pub(crate) fn won(&self, space: &mut Space<'_>, at: usize, region: Set) -> Budgeted<Set> {
        let set = space.sets.and(region, self.entries[at].set)?;
        let earlier = self.near(space, set, 0..at)?;
        self.won_among(space, at, region, earlier)
    }

    pub(super) fn won_among(
        &self,
        space: &mut Space<'_>,
        at: usize,
        region: Set,
        earlier: impl IntoIterator<Item = usize>,
    ) -> Budgeted<Set> {
        let set = space.sets.and(region, self.entries[at].set)?;
        let slice = Slice::new(space, set, earlier.into_iter().map(|at| &self.entries[at]))?;
        slice.select(space, true, |entry| entry.is_final().then_some(false))
    }

    pub(crate) fn slice(&self, space: &mut Space<'_>, region: Set) -> Budgeted<Slice<'_>> {
        // An index pays only for many questions, and those have built it.
        if self.index.get().is_none() {
            return Slice::new(space, region, self.entries.iter());
        }
        let near = self.near(space, region, 0..self.entries.len())?;
        Slice::new(space, region, near.into_iter().map(|at| &self.entries[at]))
    }

    pub(crate) fn index(&self, space: &mut Space<'_>) -> Budgeted<Option<&Index>> {
        if self.entries.len() > MAX_UNINDEXED && self.index.get().is_none() {
            let index = Index::new(&mut space.sets, self.entries.iter().map(|entry| entry.set))?;
            self.index.get_or_init(|| index);
        }
        Ok(self.index.get())
    }
}

impl<'a> Slice<'a> {
    fn new(
        space: &mut Space<'_>,
        region: Set,
        entries: impl Iterator<Item = &'a Entry>,
    ) -> Budgeted<Self> {
        let mut parts = Vec::new();
        for entry in entries.take_while(|_| !region.is_empty()) {
            let part = space.sets.and(region, entry.set)?;
            parts.extend((!part.is_empty()).then_some((entry, part)));
            if part == region && entry.is_final() {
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
        space: &mut Space<'_>,
        mut otherwise: bool,
        answer: impl Fn(&Entry) -> Option<bool>,
    ) -> Budgeted<Set> {
        space.sets.spend(self.parts.len())?;

        let answered = |&(entry, set): &(&Entry, Set)| {
            Some(Part {
                set,
                answer: answer(entry)?,
                is_wide: space.sets.is_wide(entry.set),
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
            let (yes, no) = split(space, run)?;
            let kept = space.sets.minus(selected, no)?;
            selected = space.sets.or(kept, yes)?;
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
fn split(space: &mut Space<'_>, parts: &[Part]) -> Budgeted<(Set, Set)> {
    if let [Part { set, answer, .. }] = *parts {
        return Ok(if answer {
            (set, Set::NONE)
        } else {
            (Set::NONE, set)
        });
    }

    let (early, late) = parts.split_at(parts.len() / 2);
    let (early_yes, early_no) = split(space, early)?;
    let (late_yes, late_no) = split(space, late)?;
    let late_yes = space.sets.minus(late_yes, early_no)?;

    Ok((
        space.sets.or(early_yes, late_yes)?,
        space.sets.or(early_no, late_no)?,
    ))
}

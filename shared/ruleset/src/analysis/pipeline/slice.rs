//! Evaluates a first-match list for a whole region of packets at once.
//!
//! Each entry is first cut down to the region, which leaves few of them. The list is then halved
//! again and again: each half yields the packets for which it says yes and no, and the earlier half
//! overrides the later. That copies far fewer edges than applying the entries one by one.

use super::Entry;
use crate::analysis::sets::{Budgeted, PacketSets, Set};

/// The entries of a stage that overlap a region, each with its part of it.
pub(crate) struct Slice<'a> {
    region: Set,
    parts: Vec<(&'a Entry, Set)>,
}

impl<'a> Slice<'a> {
    pub(super) fn new(
        sets: &mut PacketSets<'_>,
        region: Set,
        entries: impl Iterator<Item = &'a Entry>,
    ) -> Budgeted<Self> {
        let mut parts = Vec::new();
        if region.is_empty() {
            return Ok(Self { region, parts });
        }

        for entry in entries {
            let part = sets.diagrams.and(region, entry.set)?;
            if !part.is_empty() {
                parts.push((entry, part));
            }
            if part == region && entry.is_terminal() {
                break;
            }
        }

        Ok(Self { region, parts })
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &'a Entry> {
        self.parts.iter().map(|(entry, _)| *entry)
    }

    /// The packets of the region for which the answer is yes.
    ///
    /// A packet gets the `answer` of the first entry that matches it and has one, or else
    /// `otherwise`.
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

        // A last part that covers the region, or answers as `otherwise` does, acts as the default.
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

/// The packets of one entry, with its answer.
struct Part {
    set: Set,
    answer: bool,
    is_wide: bool,
}

/// Returns `(yes, no)`: the packets whose first part says yes, and those whose first part says no.
/// `no` may also hold packets of `yes`, which then counts.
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

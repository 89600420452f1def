//! Merges the IPv4 and the IPv6 version of a chain into one.
//!
//! The rules that both have in the same order stand once, and the others get a `family`.

use super::draft::{Body, DraftChain, DraftRule, Entry};
use super::traffic::Traffic;
use crate::Verdict;
use crate::address::Family;
use crate::model::Action;

/// The most pairs of rules that are compared. Longer chains are put one after the other, without
/// looking for common rules.
const MAX_COMPARISONS: usize = 4_000_000;

pub(super) fn other_family(family: Family) -> Family {
    family.pick(Family::Ipv6, Family::Ipv4)
}

/// Makes one chain of `group`, which has one chain, or one of each family.
pub(super) fn merge(mut group: Vec<DraftChain>) -> Option<DraftChain> {
    group.sort_by_key(|chain| chain.family);
    let mut members = group.into_iter();
    let mut v4 = members.next()?;
    let Some(mut v6) = members.next() else {
        return Some(v4);
    };

    if let (Some(base), Some(other)) = (&mut v4.base, v6.base)
        && base.policy != other.policy
    {
        // The stricter policy stays the default.
        let lenient = if base.policy == Verdict::Accept {
            &mut v4.entries
        } else {
            &mut v6.entries
        };
        lenient.push(DraftRule::new(Traffic::default(), Action::Accept).at(&v6.location));
        base.policy = Verdict::Drop;
    }

    let mut pairs = common(&v4.entries, &v6.entries);
    pairs.push((v4.entries.len(), v6.entries.len()));

    let mut entries = Vec::new();
    let mut next4 = 0;
    let mut next6 = 0;
    for (at4, at6) in pairs {
        for entry in &v4.entries[next4..at4] {
            entries.push(only_for(entry.clone(), Family::Ipv4));
        }
        for entry in &v6.entries[next6..at6] {
            entries.push(only_for(entry.clone(), Family::Ipv6));
        }

        entries.extend(v4.entries.get(at4).cloned());
        next4 = at4 + 1;
        next6 = at6 + 1;
    }

    Some(DraftChain {
        entries,
        family: None,
        ..v4
    })
}

pub(super) fn only_for(mut entry: Entry, family: Family) -> Entry {
    if let Body::Rule(draft) = &mut entry.body {
        draft.traffic.family = Some(family);
    }
    entry
}

/// The positions of a longest common subsequence of the two chains' rules.
fn common(left: &[Entry], right: &[Entry]) -> Vec<(usize, usize)> {
    if left.len() * right.len() > MAX_COMPARISONS {
        return Vec::new();
    }

    // A limit counts each family apart, so two rules with one merge only if it counts by address.
    let is_same = |a: &Entry, b: &Entry| {
        matches!(&a.body, Body::Rule(draft) if a.body == b.body
            && draft.rule.count_keys().all(|count_key| count_key.source || count_key.destination))
    };

    let mut longest = vec![vec![0_u16; right.len() + 1]; left.len() + 1];
    for a in (0..left.len()).rev() {
        for b in (0..right.len()).rev() {
            longest[a][b] = if is_same(&left[a], &right[b]) {
                longest[a + 1][b + 1] + 1
            } else {
                longest[a + 1][b].max(longest[a][b + 1])
            };
        }
    }

    let mut a = 0;
    let mut b = 0;
    let mut pairs = Vec::new();
    while a < left.len() && b < right.len() {
        if is_same(&left[a], &right[b]) {
            pairs.push((a, b));
            a += 1;
            b += 1;
        } else if longest[a + 1][b] >= longest[a][b + 1] {
            a += 1;
        } else {
            b += 1;
        }
    }

    pairs
}

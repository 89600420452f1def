//! An index that finds the few entries of a long stage that can overlap a set of packets.
//!
//! Each entry gets a bounding box: its least and greatest service, source port, destination and
//! source. Each of those four axes is cut into buckets. For each bucket, one bitmap has the entries
//! that start in it or before it, and another those that end in it or after it. ANDing two bitmaps
//! of each axis leaves the entries whose boxes may overlap a given box, 64 entries at a time.

use rustc_hash::FxHashMap;

use crate::analysis::sets::{Budgeted, Diagrams, Field, Point, Set, Value};

const FIELDS: [Field; 4] = [Field::Service, Field::Sport, Field::To, Field::From];

/// The most buckets on an axis. The index takes a byte for each bucket and entry.
const BUCKETS: usize = 256;

/// A bounding box: for each of `FIELDS`, the least and the greatest value. It may be too large, but
/// never too small.
#[derive(Clone, Copy)]
pub(super) struct Bounds([(Value, Value); FIELDS.len()]);

pub(crate) struct Index {
    bounds: Vec<Bounds>,
    axes: Vec<Axis>,
}

/// One bit for each entry.
type Bitmap = Vec<u64>;

struct Axis {
    /// Where the buckets after the first begin.
    cuts: Vec<Value>,
    /// For each bucket, the entries that begin in it or before it.
    started_by: Vec<Bitmap>,
    /// For each bucket, the entries that end in it or after it.
    not_ended_before: Vec<Bitmap>,
}

impl Bounds {
    const ALL: Self = Self([(Value::ZERO, Value::LAST); FIELDS.len()]);
    const NONE: Self = Self([(Value::LAST, Value::ZERO); FIELDS.len()]);

    pub(super) fn of_point(point: &Point) -> Self {
        Self(FIELDS.map(|field| (point.get(field), point.get(field))))
    }

    /// The box around `set`. `known` caches those of its nodes.
    pub(super) fn of_set(
        diagrams: &mut Diagrams,
        set: Set,
        known: &mut FxHashMap<Set, Self>,
    ) -> Budgeted<Self> {
        if set.is_empty() {
            return Ok(Self::NONE);
        }
        if diagrams.level(set) > Field::From.level() {
            return Ok(Self::ALL);
        }

        if let Some(&bounds) = known.get(&set) {
            return Ok(bounds);
        }

        let mut bounds = Self::NONE;
        let edges = diagrams.edges(set);
        let first = edges[usize::from(edges[0].child.is_empty())].start;

        let last = edges
            .last()
            .filter(|edge| edge.child.is_empty())
            .map(|edge| edge.start);

        // Nothing that matters here lies below `From`, however long its list.
        let count = if diagrams.level(set) == Field::From.level() {
            0
        } else {
            edges.len()
        };
        diagrams.spend(count)?;

        for at in 0..count {
            let below = Self::of_set(diagrams, diagrams.edges(set)[at].child, known)?;
            for (own, below) in bounds.0.iter_mut().zip(below.0) {
                *own = (own.0.min(below.0), own.1.max(below.1));
            }
        }

        if count == 0 {
            bounds = Self::ALL;
        }

        let level = diagrams.level(set);
        if let Some(axis) = FIELDS.iter().position(|field| field.level() == level) {
            bounds.0[axis] = (first, last.map_or(Value::LAST, Value::previous));
        }

        known.insert(set, bounds);
        Ok(bounds)
    }

    fn overlap(&self, other: &Self) -> bool {
        self.0
            .iter()
            .zip(&other.0)
            .all(|(a, b)| a.0 <= b.1 && b.0 <= a.1)
    }
}

impl Index {
    pub(super) fn new(
        diagrams: &mut Diagrams,
        entries: impl Iterator<Item = Set>,
    ) -> Budgeted<Self> {
        let mut known = FxHashMap::default();
        let bounds = entries.map(|set| Bounds::of_set(diagrams, set, &mut known));
        let bounds: Vec<Bounds> = bounds.collect::<Budgeted<_>>()?;
        diagrams.spend(32 * bounds.len())?;

        let axis = |at: usize| Axis::new(&bounds.iter().map(|each| each.0[at]).collect::<Vec<_>>());
        Ok(Self {
            axes: (0..FIELDS.len()).map(axis).collect(),
            bounds,
        })
    }

    /// The entries of `range` whose boxes overlap `wanted`, in order.
    pub(super) fn overlapping(
        &self,
        wanted: Bounds,
        range: std::ops::Range<usize>,
    ) -> impl Iterator<Item = usize> {
        let maps: [(&Bitmap, &Bitmap); FIELDS.len()] = std::array::from_fn(|at| {
            let axis = &self.axes[at];
            let (first, last) = wanted.0[at];
            (
                &axis.started_by[axis.bucket(last)],
                &axis.not_ended_before[axis.bucket(first)],
            )
        });

        let mut words = range.start / 64..range.end.div_ceil(64);
        let mut word = 0;
        let mut bits = 0_u64;
        let marked = std::iter::from_fn(move || {
            while bits == 0 {
                word = words.next()?;
                let [a, b, c, d] = &maps;
                bits = a.0[word] & a.1[word] & b.0[word] & b.1[word];
                bits &= c.0[word] & c.1[word] & d.0[word] & d.1[word];
            }

            let bit = bits.trailing_zeros() as usize;
            bits &= bits - 1;
            Some(word * 64 + bit)
        });

        marked.filter(move |at| range.contains(at) && self.bounds[*at].overlap(&wanted))
    }
}

impl Axis {
    fn new(ranges: &[(Value, Value)]) -> Self {
        let mut starts: Vec<Value> = ranges.iter().map(|range| range.0).collect();
        starts.sort_unstable();
        starts.dedup();

        let cuts: Vec<Value> = starts
            .iter()
            .copied()
            .step_by(starts.len() / BUCKETS + 1)
            .collect();

        let empty = vec![vec![0; ranges.len().div_ceil(64)]; cuts.len() + 1];
        let mut axis = Self {
            cuts,
            started_by: empty.clone(),
            not_ended_before: empty,
        };

        for (at, &(first, last)) in ranges.iter().enumerate() {
            let first = axis.bucket(first);
            let last = axis.bucket(last);
            axis.started_by[first][at / 64] |= 1 << (at % 64);
            axis.not_ended_before[last][at / 64] |= 1 << (at % 64);
        }

        accumulate(axis.started_by.iter_mut());
        accumulate(axis.not_ended_before.iter_mut().rev());
        axis
    }

    fn bucket(&self, value: Value) -> usize {
        self.cuts.partition_point(|&cut| cut <= value)
    }
}

/// Adds to each bitmap all those before it.
fn accumulate<'a>(mut maps: impl Iterator<Item = &'a mut Bitmap>) {
    let Some(mut before) = maps.next() else {
        return;
    };

    for map in maps {
        for (word, earlier) in map.iter_mut().zip(before.iter()) {
            *word |= earlier;
        }
        before = map;
    }
}

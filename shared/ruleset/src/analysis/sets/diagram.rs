//! Interval decision diagrams, which store sets of packets.
//!
//! A node splits one field of the packet into ranges, and each range has an edge to a node for a
//! later field or to a leaf: [`Set::ALL`] (in the set) or [`Set::NONE`] (not in it). "tcp/22 from
//! 10.0.0.0/8" is two nodes:
//!
//! ```text
//! service: below tcp/22 -> NONE
//!          tcp/22       -> source: below 10.0.0.0    -> NONE
//!                                  10.0.0.0/8        -> ALL
//!                                  11.0.0.0 and over -> NONE
//!          over tcp/22  -> NONE
//! ```
//!
//! Fields always come in the same order, neighbouring ranges with the same child are merged, and
//! equal nodes are stored once. So two sets are equal exactly when their handles are.
//!
//! To combine two sets, `merge` walks the edges of both top nodes side by side, and combines the
//! children of each common range in the same way. Results are cached. Every step is charged to a
//! budget, and an operation fails with [`OverBudget`] when that runs out.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::field::{FieldSet, Level, Value};

/// The most edges in all diagrams. At 24 bytes an edge, with its share of a node, that is about 400
/// MiB.
const MAX_EDGES: usize = 12_000_000;

/// The cache of results is emptied when it holds this many, about 40 MiB.
const MAX_CACHED: usize = 900_000;

/// The most nodes on a path through a diagram. It bounds the depth of recursion.
const MAX_HEIGHT: u16 = 400;

/// `free_since` frees nothing below this many edges, so that results are reused.
const MIN_GARBAGE: usize = MAX_EDGES / 3;

/// A node with more edges than this is costly to copy.
const WIDE: usize = 1024;

/// The work or the memory that was allowed has run out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct OverBudget;

pub(crate) type Budgeted<T> = Result<T, OverBudget>;

/// A set of packets: the handle of a node in [`Diagrams`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Set(u32);

/// One range of a node: the values from `start` up to the next edge's `start` lead to `child`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Edge {
    pub(crate) start: Value,
    pub(crate) child: Set,
}

#[derive(Clone, Copy)]
struct Node {
    level: Level,
    /// Where its edges begin in `Diagrams::edges`.
    first: u32,
    count: u32,
    /// The last level at which it or a node below it splits.
    deepest: Level,
    height: u16,
    /// Whether it or a node below it has more than `WIDE` edges.
    is_wide: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Operation {
    And,
    Or,
    Minus,
    /// The intersection, with every other field left free.
    Project(FieldSet),
}

/// The size of the [`Diagrams`] at some moment. The sets made after it can be freed.
#[derive(Clone, Copy)]
pub(crate) struct Checkpoint {
    nodes: usize,
    edges: usize,
}

/// The store of all nodes, with the budget for working on them.
pub(crate) struct Diagrams {
    nodes: Vec<Node>,
    edges: Vec<Edge>,
    /// Finds a node by its contents, so that none is stored twice.
    unique: HashTable<Set>,
    cache: FxHashMap<(Operation, Set, Set), Set>,
    /// The edges of the nodes under construction, innermost last.
    pending: Vec<Edge>,
    steps_left: usize,
}

impl Set {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const ALL: Self = Self(1);

    /// Every packet if `holds`, and otherwise none.
    pub(crate) fn of(holds: bool) -> Self {
        if holds { Self::ALL } else { Self::NONE }
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn is_before(self, checkpoint: Checkpoint) -> bool {
        (self.0 as usize) < checkpoint.nodes
    }
}

impl Diagrams {
    pub(crate) fn new(steps: usize) -> Self {
        let leaf = Node {
            level: Level::MAX,
            first: 0,
            count: 0,
            deepest: 0,
            height: 0,
            is_wide: false,
        };

        Self {
            nodes: vec![leaf; 2],
            edges: Vec::new(),
            unique: HashTable::new(),
            cache: FxHashMap::default(),
            pending: Vec::new(),
            steps_left: steps,
        }
    }

    /// Sets the budget, and returns what was left of the last.
    pub(crate) fn set_budget(&mut self, steps: usize) -> usize {
        self.pending.clear();
        std::mem::replace(&mut self.steps_left, steps)
    }

    /// Charges `steps` to the budget.
    pub(crate) fn spend(&mut self, steps: usize) -> Budgeted<()> {
        let left = self.steps_left.checked_sub(steps);
        self.steps_left = left.unwrap_or(0);
        left.map(drop).ok_or(OverBudget)
    }

    pub(crate) fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            nodes: self.nodes.len(),
            edges: self.edges.len(),
        }
    }

    /// If the sets made since `checkpoint` take much room, frees them all and returns true.
    pub(super) fn free_since(&mut self, checkpoint: Checkpoint) -> bool {
        let is_worthwhile = self.edges.len() - checkpoint.edges > MIN_GARBAGE;
        if is_worthwhile {
            self.nodes.truncate(checkpoint.nodes);
            self.edges.truncate(checkpoint.edges);
            self.unique.retain(|set| set.is_before(checkpoint));
            self.cache.clear();
        }

        is_worthwhile
    }

    /// The level at which `set` splits first. It is `Level::MAX` for `NONE` and `ALL`.
    pub(crate) fn level(&self, set: Set) -> Level {
        self.nodes[set.0 as usize].level
    }

    pub(crate) fn edges(&self, set: Set) -> &[Edge] {
        edges_of(&self.nodes[set.0 as usize], &self.edges)
    }

    /// Whether `set` depends on `level` or a later one.
    pub(crate) fn splits_at_or_after(&self, set: Set, level: Level) -> bool {
        self.nodes[set.0 as usize].deepest >= level
    }

    /// Whether `set` holds something like a long list of addresses, which is costly to copy.
    pub(crate) fn is_wide(&self, set: Set) -> bool {
        self.nodes[set.0 as usize].is_wide
    }

    /// Where `value` leads from the first node of `set`.
    pub(crate) fn child(&self, set: Set, value: Value) -> Set {
        let edges = self.edges(set);
        edges[edges.partition_point(|edge| edge.start <= value) - 1].child
    }

    /// The ranges of the first node that do not lead to `NONE`. Each has its start and, unless it
    /// goes on to the last value, the value after its end.
    pub(crate) fn spans(&self, set: Set) -> impl Iterator<Item = (Value, Option<Value>)> + '_ {
        let edges = self.edges(set);
        let filled = edges
            .iter()
            .enumerate()
            .filter(|(_, edge)| !edge.child.is_empty());
        filled.map(|(at, edge)| (edge.start, edges.get(at + 1).map(|next| next.start)))
    }

    /// The packets whose value at `level` lies in one of the sorted, disjoint `spans`.
    pub(crate) fn within(
        &mut self,
        level: Level,
        spans: impl IntoIterator<Item = (Value, Option<Value>)>,
    ) -> Budgeted<Set> {
        let base = self.pending.len();

        self.pending.push(Edge {
            start: Value::ZERO,
            child: Set::NONE,
        });

        for (start, end) in spans {
            self.pending.pop_if(|last| last.start == start);
            self.push_edge(base, start, Set::ALL);
            self.pending.extend(end.map(|start| Edge {
                start,
                child: Set::NONE,
            }));
        }

        self.spend(self.pending.len() - base)?;
        self.finish(level, base)
    }

    pub(crate) fn and(&mut self, a: Set, b: Set) -> Budgeted<Set> {
        self.apply(Operation::And, a, b)
    }

    pub(crate) fn or(&mut self, a: Set, b: Set) -> Budgeted<Set> {
        self.apply(Operation::Or, a, b)
    }

    pub(crate) fn minus(&mut self, a: Set, b: Set) -> Budgeted<Set> {
        self.apply(Operation::Minus, a, b)
    }

    pub(crate) fn not(&mut self, set: Set) -> Budgeted<Set> {
        self.minus(Set::ALL, set)
    }

    /// The packets that are in just one of the two.
    pub(crate) fn xor(&mut self, a: Set, b: Set) -> Budgeted<Set> {
        let only_a = self.minus(a, b)?;
        let only_b = self.minus(b, a)?;
        self.or(only_a, only_b)
    }

    pub(crate) fn and_all(&mut self, sets: impl IntoIterator<Item = Set>) -> Budgeted<Set> {
        sets.into_iter()
            .try_fold(Set::ALL, |all, set| self.and(all, set))
    }

    /// The union of `sets`. It joins halves, which copies each edge a logarithmic number of times.
    pub(crate) fn or_all(&mut self, sets: &[Set]) -> Budgeted<Set> {
        match sets {
            [] => Ok(Set::NONE),
            [set] => Ok(*set),
            _ => {
                let (left, right) = sets.split_at(sets.len() / 2);
                let left = self.or_all(left)?;
                let right = self.or_all(right)?;
                self.or(left, right)
            }
        }
    }

    /// The packets that agree on the `kept` fields with some packet that is in both sets.
    ///
    /// Keeping only `Field::From`, for example, gives everything that the same sources could send.
    pub(crate) fn project(&mut self, a: Set, b: Set, kept: FieldSet) -> Budgeted<Set> {
        self.apply(Operation::Project(kept), a, b)
    }

    /// Whether some packet is in both sets. It does not build their intersection.
    pub(crate) fn intersects(&mut self, a: Set, b: Set) -> Budgeted<bool> {
        Ok(!self.project(a, b, FieldSet::NONE)?.is_empty())
    }

    /// Combines two sets: trivially if it can, from the cache, or else by `merge`.
    fn apply(&mut self, operation: Operation, a: Set, b: Set) -> Budgeted<Set> {
        let level = self.level(a).min(self.level(b));
        if let Some(result) = operation.shortcut(a, b, level) {
            return Ok(result);
        }

        // A look-up that misses the processor's cache takes as long as several edges do.
        self.spend(4)?;

        if let Some(&result) = self.cache.get(&(operation, a, b)) {
            return Ok(result);
        }

        let result = self.merge(operation, a, b, level)?;

        if self.cache.len() == MAX_CACHED {
            self.cache.clear();
        }

        self.cache.insert((operation, a, b), result);
        Ok(result)
    }

    /// Combines two sets range by range at `level`, the first at which either splits.
    fn merge(&mut self, operation: Operation, a: Set, b: Set, level: Level) -> Budgeted<Set> {
        let is_dropped = matches!(operation, Operation::Project(kept) if !kept.has(level));
        let mut left = self.cursor(a, level);
        let mut right = self.cursor(b, level);
        let base = self.pending.len();
        let mut next = Some(Value::ZERO);

        while let Some(start) = next {
            self.spend(1)?;
            let (a, a_end) = left.seek(&self.edges, start);
            let (b, b_end) = right.seek(&self.edges, start);
            let child = self.apply(operation, a, b)?;

            if is_dropped && child == Set::ALL {
                self.pending.truncate(base);
                return Ok(Set::ALL);
            }

            self.push_edge(base, start, child);

            // Where one side settles the result, the other's edges are skipped.
            next = match (operation.is_settled_by(a, b), a_end, b_end) {
                ((true, _), end, _) | ((_, true), _, end) => end,
                (_, Some(a_end), Some(b_end)) => Some(a_end.min(b_end)),
                _ => a_end.or(b_end),
            };
        }

        if !is_dropped {
            return self.finish(level, base);
        }

        // A field that is projected away may have any value, so its children are joined.
        let mut children: Vec<Set> = self.pending.drain(base..).map(|edge| edge.child).collect();
        children.sort_unstable();
        children.dedup();
        self.or_all(&children)
    }

    fn cursor(&self, set: Set, level: Level) -> Cursor {
        match self.nodes[set.0 as usize] {
            node if node.level > level => Cursor::Whole(set),
            node => Cursor::Edges(node.first as usize, (node.first + node.count) as usize),
        }
    }

    /// Adds an edge to the node that starts at `base`, unless the last edge has the same child.
    fn push_edge(&mut self, base: usize, start: Value, child: Set) {
        if self.pending.len() == base || self.pending[self.pending.len() - 1].child != child {
            self.pending.push(Edge { start, child });
        }
    }

    /// Makes a node of the pending edges from `base` on.
    fn finish(&mut self, level: Level, base: usize) -> Budgeted<Set> {
        let result = match self.pending[base..] {
            [only] => Ok(only.child),
            _ => self.intern(level, base),
        };
        self.pending.truncate(base);
        result
    }

    /// Finds the node that has the pending edges from `base` on, or stores it.
    fn intern(&mut self, level: Level, base: usize) -> Budgeted<Set> {
        let Self {
            nodes,
            edges,
            unique,
            pending,
            ..
        } = self;

        let new = &pending[base..];
        let hash = FxBuildHasher.hash_one((level, new));
        let contents = |set: &Set| {
            let node = &nodes[set.0 as usize];
            (node.level, edges_of(node, edges))
        };

        if let Some(&known) = unique.find(hash, |set| contents(set) == (level, new)) {
            return Ok(known);
        }

        let mut deepest = level;
        let mut height = 0;
        let mut is_wide = new.len() > WIDE;
        for edge in new {
            let child = &nodes[edge.child.0 as usize];
            deepest = deepest.max(child.deepest);
            height = height.max(child.height + 1);
            is_wide = is_wide || child.is_wide;
        }

        if height > MAX_HEIGHT || edges.len() + new.len() > MAX_EDGES {
            return Err(OverBudget);
        }

        let set = Set(nodes.len() as u32);
        unique.insert_unique(hash, set, |set| FxBuildHasher.hash_one(contents(set)));
        let first = edges.len() as u32;
        let count = new.len() as u32;

        nodes.push(Node {
            level,
            first,
            count,
            deepest,
            height,
            is_wide,
        });

        edges.extend_from_slice(new);
        Ok(set)
    }
}

fn edges_of<'a>(node: &Node, edges: &'a [Edge]) -> &'a [Edge] {
    &edges[node.first as usize..][..node.count as usize]
}

impl Operation {
    /// The result, if it is clear without looking at any edge.
    fn shortcut(self, a: Set, b: Set, level: Level) -> Option<Set> {
        match (self, a, b) {
            (Self::Or, Set::ALL, _) | (Self::Or, _, Set::ALL) => Some(Set::ALL),
            (Self::Or, Set::NONE, set) | (Self::Or | Self::Minus, set, Set::NONE) => Some(set),
            (_, Set::NONE, _) | (_, _, Set::NONE) | (Self::Minus, _, Set::ALL) => Some(Set::NONE),
            (Self::And, Set::ALL, set) | (Self::And, set, Set::ALL) => Some(set),
            (Self::And | Self::Or, ..) => (a == b).then_some(a),
            (Self::Minus, ..) => (a == b).then_some(Set::NONE),
            (Self::Project(kept), ..) => {
                let do_intersect = a == b || a == Set::ALL || b == Set::ALL;
                (do_intersect && !kept.has_any_from(level)).then_some(Set::ALL)
            }
        }
    }

    /// For each operand, whether the result is the same whatever the other is.
    fn is_settled_by(self, a: Set, b: Set) -> (bool, bool) {
        match self {
            Self::And | Self::Project(_) => (a == Set::NONE, b == Set::NONE),
            Self::Or => (a == Set::ALL, b == Set::ALL),
            Self::Minus => (a == Set::NONE, b == Set::ALL),
        }
    }
}

/// A position in an operand's edges.
enum Cursor {
    /// The operand does not split at this level.
    Whole(Set),
    /// The index of the current edge, and the index after the last.
    Edges(usize, usize),
}

impl Cursor {
    /// Moves forward to `value`. Returns its child, and where the next edge starts.
    fn seek(&mut self, edges: &[Edge], value: Value) -> (Set, Option<Value>) {
        let (at, end) = match self {
            Self::Whole(set) => return (*set, None),
            Self::Edges(at, end) => (at, *end),
        };

        // It is most often this edge or the next, so those are tried before a binary search.
        if *at + 1 < end && edges[*at + 1].start <= value {
            *at += 1;
            if *at + 1 < end && edges[*at + 1].start <= value {
                *at += edges[*at + 1..end].partition_point(|edge| edge.start <= value);
            }
        }

        (
            edges[*at].child,
            (*at + 1 < end).then(|| edges[*at + 1].start),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::sets::Field;

    const SIDE: u128 = 6;

    /// A random set over three small levels.
    fn random_set(diagrams: &mut Diagrams, random: &mut fastrand::Rng) -> Set {
        let mut cube = || {
            let mut side = |level| {
                let first = random.u128(..SIDE);
                let end = random.u128(first + 1..=SIDE);
                diagrams
                    .within(
                        level,
                        [(Value::of(first), (end < SIDE).then(|| Value::of(end)))],
                    )
                    .unwrap()
            };

            let sides = [side(0), side(32), side(64)];
            diagrams.and_all(sides).unwrap()
        };

        let cubes = [cube(), cube(), cube(), cube()];
        diagrams.or_all(&cubes).unwrap()
    }

    fn has(diagrams: &Diagrams, mut set: Set, point: [u128; 3]) -> bool {
        while let Some(&value) = point.get(diagrams.level(set) as usize / 32) {
            set = diagrams.child(set, Value::of(value));
        }
        set == Set::ALL
    }

    #[test]
    fn operations_agree_with_membership_and_equal_sets_are_one() {
        let mut diagrams = Diagrams::new(usize::MAX);
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..200 {
            let a = random_set(&mut diagrams, &mut random);
            let b = random_set(&mut diagrams, &mut random);
            let [both, any, only] =
                [diagrams.and(a, b), diagrams.or(a, b), diagrams.minus(a, b)].map(Result::unwrap);

            let projection = diagrams
                .project(
                    a,
                    b,
                    FieldSet::of(&[0, 64].map(|level| Field::at(level).unwrap())),
                )
                .unwrap();

            for n in 0..SIDE.pow(3) {
                let point @ [x, _, z] = [n % SIDE, n / SIDE % SIDE, n / SIDE / SIDE];
                let in_a = has(&diagrams, a, point);
                let in_b = has(&diagrams, b, point);
                assert_eq!(has(&diagrams, both, point), in_a && in_b);
                assert_eq!(has(&diagrams, any, point), in_a || in_b);
                assert_eq!(has(&diagrams, only, point), in_a && !in_b);

                assert_eq!(
                    has(&diagrams, projection, point),
                    (0..SIDE).any(|y| has(&diagrams, both, [x, y, z]))
                );
            }

            assert_eq!(diagrams.or(both, only), Ok(a));
            assert_eq!(diagrams.intersects(a, b), Ok(!both.is_empty()));
        }
    }

    #[test]
    fn work_beyond_the_budget_fails() {
        let mut diagrams = Diagrams::new(usize::MAX);
        let mut random = fastrand::Rng::with_seed(4);
        let a = random_set(&mut diagrams, &mut random);
        let b = random_set(&mut diagrams, &mut random);
        diagrams.set_budget(5);
        assert_eq!(diagrams.or(a, b), Err(OverBudget));

        diagrams.set_budget(usize::MAX);
        assert!(diagrams.or(a, b).is_ok());
    }
}

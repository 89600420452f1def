//! Turns long chains into verdict maps that jump to short ones. docs/compiler.md has the method.
//!
//! No line is changed, so counters, limits and logging stay as they are. A packet only skips lines
//! that cannot match it, and meets the others in their order.

mod bounds;
mod layers;
mod shortcuts;

use std::collections::{BTreeMap, HashMap};

use super::ir::{Chain, Elements, Line, NftVerdict, Object, Objects, Set, Statement, Value};
use crate::Digest;
use bounds::{Bounds, InterfaceNumbers, Key};
use layers::{Buckets, Layer, layers};

/// The fewest lines for which a chain is dispatched. A shorter one stays a list, which loads faster
/// and is easier to read.
const MIN_LINES: usize = 160;

/// The most lines that are sorted into layers together, which takes quadratic time at worst.
const MAX_AT_ONCE: usize = 20_000;

/// The most lines in a bucket that stays a list. A larger one is dispatched again.
const MAX_BUCKET: usize = 16;

/// The fewest lines in a layer for which a look-up saves time.
const MIN_LAYER: usize = 4;

/// How many copies there may be for each line of a chain.
const COPIES_PER_LINE: usize = 2;

/// The kernel's limit on jumps within jumps.
const MAX_HEIGHT: usize = 15;

/// The most levels of jumps that the dispatch adds: one for shortcuts, one for a guard, and three
/// for maps within maps.
const MAX_LEVELS: usize = 5;

/// Rewrites one long chain. Its lines are referred to by position.
struct Dispatch<'a> {
    lines: &'a [Line],
    bounds: Vec<Bounds>,
    interfaces: InterfaceNumbers,
    objects: &'a mut Objects,
    /// How many more lines may be copies.
    copies_left: usize,
}

/// Replaces the lines of each long chain with look-ups, adding the maps and chains that they need.
pub(super) fn shorten(objects: &mut Objects) {
    let is_long =
        |object: &Object| matches!(object, Object::Chain(chain) if chain.lines.len() >= MIN_LINES);
    let long = objects.iter().filter(|(_, object)| is_long(object));
    let long: Vec<String> = long.map(|(name, _)| name.clone()).collect();

    if long.is_empty() {
        return;
    }

    let mut known = HashMap::new();
    let mut deepest = Depth {
        jumps: 0,
        long_chains: 1,
    };
    for name in objects.keys() {
        deepest = deepest.max(depth(objects, name, &mut known));
    }
    let levels = (MAX_HEIGHT.saturating_sub(deepest.jumps) / deepest.long_chains).min(MAX_LEVELS);

    for name in long {
        let Some(Object::Chain(Chain { base, lines })) = objects.remove(&name) else {
            continue;
        };

        let mut interfaces = InterfaceNumbers::default();
        let bounds = lines
            .iter()
            .map(|line| Bounds::of(line, &mut interfaces))
            .collect();

        let mut dispatch = Dispatch {
            lines: &lines,
            bounds,
            interfaces,
            objects,
            copies_left: COPIES_PER_LINE * lines.len(),
        };

        let all: Vec<usize> = (0..lines.len()).collect();
        let lines = all
            .chunks(MAX_AT_ONCE)
            .flat_map(|run| dispatch.run(run, levels))
            .collect();
        objects.insert(name, Object::Chain(Chain { base, lines }));
    }
}

/// The most that a packet can meet on one way from a chain.
#[derive(Clone, Copy, Default)]
struct Depth {
    /// Jumps within jumps.
    jumps: usize,
    long_chains: usize,
}

impl Depth {
    fn max(self, other: Self) -> Self {
        Self {
            jumps: self.jumps.max(other.jumps),
            long_chains: self.long_chains.max(other.long_chains),
        }
    }
}

fn depth<'a>(objects: &'a Objects, name: &'a str, known: &mut HashMap<&'a str, Depth>) -> Depth {
    let Some(Object::Chain(chain)) = objects.get(name) else {
        return Depth::default();
    };

    if let Some(&depth) = known.get(name) {
        return depth;
    }

    let mut deepest = Depth::default();
    for statement in chain.lines.iter().flatten() {
        if let Statement::Verdict(NftVerdict::Jump(target) | NftVerdict::Goto(target)) = statement {
            let mut below = depth(objects, target, known);
            below.jumps += 1;
            deepest = deepest.max(below);
        }
    }

    if chain.lines.len() >= MIN_LINES {
        deepest.long_chains += 1;
    }

    known.insert(name, deepest);
    deepest
}

impl Dispatch<'_> {
    /// Lines that do what those at these positions do, with at most `levels` of further jumps.
    fn run(&mut self, run: &[usize], levels: usize) -> Vec<Line> {
        if levels == 0 || run.len() <= MAX_BUCKET {
            return self.copy(run);
        }

        let layers = layers(run, &self.bounds);
        let rows = layers.chunk_by(|a, b| a.key.is_some() && b.key.is_some());
        rows.flat_map(|row| self.row(row, levels)).collect()
    }

    /// One look-up for the layer if that is worthwhile, and otherwise its lines.
    fn layer(&mut self, layer: &Layer, levels: usize) -> Vec<Line> {
        let copies = line_count(&layer.buckets).saturating_sub(layer.lines.len());
        match layer.key {
            Some(key) if layer.lines.len() >= MIN_LAYER && self.reserve_copies(copies) => {
                vec![vec![self.look_up(
                    key,
                    &layer.buckets,
                    NftVerdict::Jump,
                    levels,
                )]]
            }
            _ => self.copy(&layer.lines),
        }
    }

    /// Takes so many copies of lines from those that are left, if there are enough.
    fn reserve_copies(&mut self, copies: usize) -> bool {
        if copies > self.copies_left {
            return false;
        }

        self.copies_left -= copies;
        true
    }

    fn copy(&self, run: &[usize]) -> Vec<Line> {
        run.iter().map(|&at| self.lines[at].clone()).collect()
    }

    /// Adds a chain and returns its name. Chains and sets are named after their contents, so the
    /// kernel's never need to be edited.
    fn chain(&mut self, lines: Vec<Line>) -> String {
        let words = lines
            .iter()
            .flat_map(|line| line.iter().map(Statement::to_string).chain([String::new()]));
        let name = format!("part_{}", Digest::of(words).short());
        self.objects
            .insert(name.clone(), Object::regular_chain(lines));
        name
    }

    /// The statement that takes a packet to the lines of its bucket, if it is in one.
    fn look_up(
        &mut self,
        key: Key,
        buckets: &Buckets,
        enter: fn(String) -> NftVerdict,
        levels: usize,
    ) -> Statement {
        let mut targets = BTreeMap::new();
        for (lines, leading) in chains_of(buckets) {
            let lines = self.run(lines, levels - 1);
            let jump = enter(self.chain(lines));
            targets.extend(leading.into_iter().map(|bucket| (bucket, jump.clone())));
        }

        let elements = targets
            .into_iter()
            .map(|(bucket, jump)| (key.value(bucket, &self.interfaces), jump));
        let elements: Vec<_> = elements.collect();
        let words = elements
            .iter()
            .map(|(value, jump)| format!("{value} {jump}"));
        let name = set_name("map", key, words);

        self.add_set(&name, key, Elements::Verdicts(elements));
        Statement::VerdictMap(key.field(), name)
    }

    /// The match for a packet that is in none of the buckets.
    fn not_in_buckets(&mut self, key: Key, buckets: &Buckets) -> Statement {
        let values: Vec<Value> = buckets
            .keys()
            .map(|&bucket| key.value(bucket, &self.interfaces))
            .collect();
        let name = set_name("keys", key, values.iter().map(Value::to_string));
        self.add_set(&name, key, Elements::Fixed(values));
        key.field().differs_from(Value::InSet(name))
    }

    fn add_set(&mut self, name: &str, key: Key, elements: Elements) {
        self.objects.insert(
            name.into(),
            Object::Set(Set {
                key: vec![key.data_type()],
                elements,
            }),
        );
    }
}

/// A name from a set's elements and its type, since a port and a protocol can read the same.
fn set_name(kind: &str, key: Key, elements: impl Iterator<Item = String>) -> String {
    format!(
        "{kind}_{}",
        Digest::of(elements.chain([key.data_type().to_string()])).short()
    )
}

/// The lines of each chain, and the buckets that lead to it.
fn chains_of(buckets: &Buckets) -> BTreeMap<&[usize], Vec<u128>> {
    let mut chains: BTreeMap<&[usize], Vec<u128>> = BTreeMap::new();
    for (&bucket, lines) in buckets {
        chains.entry(lines).or_default().push(bucket);
    }
    chains
}

/// The number of lines in all the buckets' chains.
fn line_count(buckets: &Buckets) -> usize {
    chains_of(buckets).keys().map(|lines| lines.len()).sum()
}

//! Turns long chains into verdict maps that jump to short ones. docs/compiler.md has the method.
//!
//! No line is changed, so counters, limits and logging stay as they are. A packet only skips lines
//! that cannot match it, and meets the others in their order.

mod layers;
mod outline;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::ir::{Chain, Elements, Jump, Line, Object, Objects, Set, Statement};
use crate::Digest;
use layers::{Layer, layers};
use outline::{Interfaces, Key, Outline};

/// A shorter chain stays a list, which loads faster and is easier to read.
const MIN_LINES: usize = 160;

/// Sorting into layers takes the square of this at worst.
const MAX_AT_ONCE: usize = 20_000;

/// Small buckets share a chain, up to this many lines.
const LINES_PER_CHAIN: usize = 8;

/// A bucket of more lines is dispatched again.
const MAX_BUCKET: usize = 16;

/// For fewer lines, a look-up saves nothing.
const MIN_LAYER: usize = 4;

/// More layers in a row are put in groups, each behind a guard.
const MAX_UNGUARDED: usize = 48;

/// The kernel's limit on jumps within jumps.
const MAX_HEIGHT: usize = 15;

/// Two for a guard, and three for maps within maps.
const MAX_LEVELS: usize = 5;

struct Dispatch<'a> {
    lines: &'a [Line],
    outlines: Vec<(Outline, bool)>,
    interfaces: Interfaces,
    objects: &'a mut Objects,
    /// How many more lines may be copies.
    copies_left: usize,
}

pub(super) fn shorten(objects: &mut Objects) {
    let is_long =
        |object: &Object| matches!(object, Object::Chain(chain) if chain.lines.len() >= MIN_LINES);
    let long = objects.iter().filter(|(_, object)| is_long(object));
    let long: Vec<String> = long.map(|(name, _)| name.clone()).collect();
    if long.is_empty() {
        return;
    }
    let mut known = HashMap::new();
    let (height, stacked) =
        objects.keys().map(|name| depth(objects, name, &mut known)).fold((0, 1), greater);
    let levels = (MAX_HEIGHT.saturating_sub(height) / stacked).min(MAX_LEVELS);
    for name in long {
        let Some(Object::Chain(Chain { base, lines })) = objects.remove(&name) else { continue };
        let mut interfaces = Interfaces::default();
        let outlines =
            lines.iter().map(|line| (Outline::of(line, &mut interfaces), can_move(line))).collect();
        let mut dispatch =
            Dispatch { lines: &lines, outlines, interfaces, objects, copies_left: lines.len() };
        let all: Vec<usize> = (0..lines.len()).collect();
        let lines = all.chunks(MAX_AT_ONCE).flat_map(|run| dispatch.run(run, levels)).collect();
        objects.insert(name, Object::Chain(Chain { base, lines }));
    }
}

/// The most jumps within jumps from a chain, and the most long chains on one way.
fn depth<'a>(
    objects: &'a Objects,
    name: &'a str,
    known: &mut HashMap<&'a str, (usize, usize)>,
) -> (usize, usize) {
    let Some(Object::Chain(chain)) = objects.get(name) else { return (0, 0) };
    if let Some(&depth) = known.get(name) {
        return depth;
    }
    let mut most = (0, 0);
    for statement in chain.lines.iter().flatten() {
        if let Statement::Verdict(Jump::Call(target) | Jump::Goto(target)) = statement {
            let (height, stacked) = depth(objects, target, known);
            most = greater(most, (height + 1, stacked));
        }
    }
    most.1 += usize::from(chain.lines.len() >= MIN_LINES);
    known.insert(name, most);
    most
}

fn greater(a: (usize, usize), b: (usize, usize)) -> (usize, usize) {
    (a.0.max(b.0), a.1.max(b.1))
}

/// To leave a chain must mean the same afterwards, and copies of a line must share their state.
fn can_move(line: &Line) -> bool {
    line.iter().all(|statement| match statement {
        Statement::Verdict(Jump::Goto(target)) => target.starts_with(super::effects::ANSWER_CHAIN),
        Statement::Verdict(Jump::Return) | Statement::Connections(_) | Statement::Limit(_) => false,
        _ => true,
    })
}

impl Dispatch<'_> {
    /// Lines that do what those at these positions do, with at most `levels` of further jumps.
    fn run(&mut self, run: &[usize], levels: usize) -> Vec<Line> {
        if levels == 0 || run.len() <= MAX_BUCKET {
            return self.copy(run);
        }
        let layers = layers(run, |at| (&self.outlines[at].0, self.outlines[at].1));
        let mut lines = Vec::new();
        for keyed in layers.chunk_by(|a, b| a.key.is_some() && b.key.is_some()) {
            if keyed.len() <= MAX_UNGUARDED || levels < 3 {
                keyed.iter().for_each(|layer| lines.extend(self.layer(layer, levels)));
            } else {
                lines.extend(
                    keyed
                        .chunks((2 * keyed.len()).isqrt())
                        .map(|group| self.guarded(group, levels)),
                );
            }
        }
        lines
    }

    fn layer(&mut self, layer: &Layer, levels: usize) -> Vec<Line> {
        let chains = packed(layer);
        let written: usize = chains.iter().map(|(lines, _)| lines.len()).sum();
        let copies_left = self.copies_left.checked_sub(written.saturating_sub(layer.lines.len()));
        let Some((key, left)) =
            layer.key.zip(copies_left).filter(|_| layer.lines.len() >= MIN_LAYER)
        else {
            return self.copy(&layer.lines);
        };
        self.copies_left = left;
        let mut targets = BTreeMap::new();
        for (lines, buckets) in chains {
            let lines = self.run(&lines, levels - 1);
            let jump = Jump::Call(self.chain(lines));
            targets.extend(buckets.into_iter().map(|bucket| (bucket, jump.clone())));
        }
        vec![self.look_up(key, targets)]
    }

    /// One line for several layers, which only a packet with one of their keys goes through.
    fn guarded(&mut self, layers: &[Layer], levels: usize) -> Line {
        let body = layers.iter().flat_map(|layer| self.layer(layer, levels - 2)).collect();
        let enter = Jump::Goto(self.chain(body));
        let mut guard = Vec::new();
        for key in Key::all() {
            let buckets = layers
                .iter()
                .filter(|layer| layer.key == Some(key))
                .flat_map(|layer| layer.buckets.keys());
            let targets: BTreeMap<u128, Jump> =
                buckets.map(|&bucket| (bucket, enter.clone())).collect();
            guard.extend((!targets.is_empty()).then(|| self.look_up(key, targets)));
        }
        vec![Statement::Verdict(Jump::Call(self.chain(guard)))]
    }

    fn copy(&self, run: &[usize]) -> Vec<Line> {
        run.iter().map(|&at| self.lines[at].clone()).collect()
    }

    /// Chains and maps are named after their contents, so the kernel's never need to be edited.
    fn chain(&mut self, lines: Vec<Line>) -> String {
        let words = lines
            .iter()
            .flat_map(|line| line.iter().map(Statement::to_string).chain([String::new()]));
        let name = format!("part_{}", Digest::of(words).short());
        self.objects.insert(name.clone(), Object::Chain(Chain { base: None, lines }));
        name
    }

    fn look_up(&mut self, key: Key, targets: BTreeMap<u128, Jump>) -> Line {
        let elements =
            targets.into_iter().map(|(bucket, jump)| (key.value(bucket, &self.interfaces), jump));
        let elements: Vec<_> = elements.collect();
        let words = elements.iter().map(|(value, jump)| format!("{value} {jump}"));
        let name = format!("map_{}", Digest::of(words).short());
        let map = Set { key: vec![key.type_name()], elements: Elements::Verdicts(elements) };
        self.objects.insert(name.clone(), Object::Set(map));
        vec![Statement::LookUp(key.field(), name)]
    }
}

/// The lines of each chain, and the buckets that lead to it. A line tests all that it did, so it
/// does no harm among those of another bucket.
fn packed(layer: &Layer) -> Vec<(Vec<usize>, Vec<u128>)> {
    let mut by_lines: BTreeMap<&[usize], Vec<u128>> = BTreeMap::new();
    for (&bucket, lines) in &layer.buckets {
        by_lines.entry(lines).or_default().push(bucket);
    }
    let mut chains: Vec<(BTreeSet<usize>, Vec<u128>)> = Vec::new();
    for (lines, buckets) in by_lines {
        let has_room = |(held, _): &&mut (BTreeSet<usize>, _)| {
            held.len() + lines.iter().filter(|line| !held.contains(line)).count() <= LINES_PER_CHAIN
        };
        match chains.iter_mut().rev().take(4).find(has_room) {
            Some((held, leading)) => {
                held.extend(lines);
                leading.extend(buckets);
            }
            None => chains.push((lines.iter().copied().collect(), buckets)),
        }
    }
    chains.into_iter().map(|(lines, buckets)| (lines.into_iter().collect(), buckets)).collect()
}

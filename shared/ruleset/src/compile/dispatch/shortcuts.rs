//! Shortcuts and guards, which let a packet skip most of a long row of layers.
//!
//! Rules that name only a source overlap those that name only a destination, so that every few need
//! a layer of their own. Yet most packets are in the buckets of one key, or of none.

use std::collections::BTreeMap;

use super::bounds::Key;
use super::layers::{Buckets, Layer};
use super::{Dispatch, line_count};
use crate::address::Family;
use crate::compile::ir::{Line, NftVerdict, Statement};

/// The fewest layers for each key at which a shortcut saves more than its own look-ups cost.
const MIN_LAYERS_PER_KEY: usize = 4;

/// The most keys that get shortcuts, each of which looks up all the other keys.
const MAX_SHORTCUT_KEYS: usize = 6;

/// The most layers in a row without a guard. More are put in groups, each behind one.
const MAX_UNGUARDED: usize = 48;

/// For each key, the buckets of all its layers together.
type Merged = BTreeMap<Key, Buckets>;

impl Dispatch<'_> {
    /// Lines that do what the layers do in turn. If there are several, all have keys.
    pub(super) fn row(&mut self, layers: &[Layer], levels: usize) -> Vec<Line> {
        let mut uses: BTreeMap<Option<Key>, usize> = BTreeMap::new();
        for layer in layers {
            *uses.entry(layer.key).or_default() += 1;
        }

        let is_common = |layer: &Layer| uses[&layer.key] >= MIN_LAYERS_PER_KEY;
        let stretches = layers.chunk_by(|a, b| is_common(a) && is_common(b));
        stretches
            .flat_map(|stretch| self.with_shortcuts(stretch, levels))
            .collect()
    }

    /// The layers, after a shortcut for packets that are in the buckets of at most one key.
    fn with_shortcuts(&mut self, layers: &[Layer], levels: usize) -> Vec<Line> {
        if levels < 2 || layers.len() < 2 * MIN_LAYERS_PER_KEY {
            return self.in_groups(layers, levels);
        }

        let all_layers = self.in_groups(layers, levels - 1);
        let keys = merged(layers);
        let is_worthwhile = keys.len() <= MAX_SHORTCUT_KEYS.min(layers.len() / MIN_LAYERS_PER_KEY);
        if !(is_worthwhile && self.reserve_copies(keys.values().map(line_count).sum())) {
            return all_layers;
        }

        let absent = self.not_in_buckets_by_key(&keys);
        let mut lines = Vec::new();
        for (&key, buckets) in &keys {
            let look_up = self.look_up(key, buckets, NftVerdict::Goto, levels - 1);
            let others = absent.iter().filter(|(other, _)| **other != key);
            lines.extend(if_all(others, key.family(), &look_up));
        }

        lines.extend(if_all(
            absent.iter(),
            None,
            &Statement::Verdict(NftVerdict::Return),
        ));
        lines.extend(all_layers);

        vec![self.call(lines)]
    }

    /// The layers in turn. If there are many, a packet skips each group in whose buckets it is not.
    fn in_groups(&mut self, layers: &[Layer], levels: usize) -> Vec<Line> {
        if levels < 2 || layers.len() <= MAX_UNGUARDED {
            return layers
                .iter()
                .flat_map(|layer| self.layer(layer, levels))
                .collect();
        }

        let guarded = |group: &[Layer]| {
            let absent = self.not_in_buckets_by_key(&merged(group));
            let mut lines = if_all(absent.iter(), None, &Statement::Verdict(NftVerdict::Return));
            lines.extend(group.iter().flat_map(|layer| self.layer(layer, levels - 1)));
            self.call(lines)
        };

        layers
            .chunks((2 * layers.len()).isqrt())
            .map(guarded)
            .collect()
    }

    /// For each key, the match for a packet that is in none of its buckets.
    fn not_in_buckets_by_key(&mut self, keys: &Merged) -> BTreeMap<Key, Statement> {
        keys.iter()
            .map(|(&key, buckets)| (key, self.not_in_buckets(key, buckets)))
            .collect()
    }

    fn call(&mut self, lines: Vec<Line>) -> Line {
        vec![Statement::Verdict(NftVerdict::Jump(self.chain(lines)))]
    }
}

fn merged(layers: &[Layer]) -> Merged {
    let mut keys = Merged::new();
    for layer in layers {
        let Some(key) = layer.key else { continue };
        for (&bucket, lines) in &layer.buckets {
            let buckets = keys.entry(key).or_default();
            buckets.entry(bucket).or_default().extend(lines);
        }
    }

    for lines in keys.values_mut().flat_map(Buckets::values_mut) {
        lines.sort_unstable();
    }

    keys
}

/// Lines that end in `then` for a packet that passes all the guards that apply to its family. With
/// `only`, they are for that family alone.
fn if_all<'a>(
    guards: impl Iterator<Item = (&'a Key, &'a Statement)> + Clone,
    only: Option<Family>,
    then: &Statement,
) -> Vec<Line> {
    let suits = |family: Family, wanted: Option<Family>| wanted.is_none_or(|own| own == family);

    let mut lines = Vec::new();
    for family in Family::BOTH {
        if !suits(family, only) {
            continue;
        }

        let own = guards
            .clone()
            .filter(|(key, _)| suits(family, key.family()));
        let mut line = vec![Statement::is_family(family)];
        line.extend(own.map(|(_, guard)| guard.clone()));
        line.push(then.clone());
        lines.push(line);
    }

    lines
}

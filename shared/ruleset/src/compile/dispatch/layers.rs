//! Sorts lines into layers, each of which one look-up can search.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::bounds::{Bounds, Key};

/// A bucket of this many lines is never too full, even if another key would give a smaller one.
const SMALL_BUCKET: usize = 24;

/// For each value of a key, the lines that can match it.
pub(super) type Buckets = BTreeMap<u128, Vec<usize>>;

/// Lines, by position, that one look-up can search. Any two lines that can match the same packet
/// keep their order: the later is in the same layer, and so in the same bucket, or in a later
/// layer.
pub(super) struct Layer {
    /// `None` for lines that are tried one by one.
    pub(super) key: Option<Key>,
    pub(super) lines: Vec<usize>,
    pub(super) buckets: Buckets,
    /// The index of `key`'s distribution.
    choice: Option<usize>,
}

/// How the lines spread over the buckets of one key.
struct Distribution {
    key: Key,
    /// For each line, where it falls. `None` if it cannot be looked up by this key.
    lines: Vec<Option<Placement>>,
}

/// The buckets that one line is in.
struct Placement {
    buckets: Vec<u128>,
    /// The number of lines in the fullest of them.
    fullest: usize,
}

/// Sorts the lines at the positions `lines` of a chain, whose lines have these `bounds`.
pub(super) fn layers(lines: &[usize], bounds: &[Bounds]) -> Vec<Layer> {
    let distributions: Vec<Distribution> = Key::all()
        .into_iter()
        .filter_map(|key| Distribution::new(key, lines, bounds))
        .collect();
    let suitable: Vec<Vec<usize>> = (0..lines.len())
        .map(|at| suitable(&distributions, at))
        .collect();

    let mut popularity = vec![0; distributions.len()];
    for &choice in suitable.iter().flatten() {
        popularity[choice] += 1;
    }

    let mut layers: Vec<Layer> = Vec::new();
    for (at, (&line, suitable)) in lines.iter().zip(&suitable).enumerate() {
        let buckets_in = |layer: &Layer| {
            let placement = distributions[layer.choice?].lines[at].as_ref()?;
            Some(&placement.buckets[..])
        };

        // The line may not come before an earlier one that it overlaps.
        let earliest = layers
            .iter()
            .rposition(|layer| layer.overlaps(&bounds[line], buckets_in(layer), bounds))
            .unwrap_or(0);

        let place = match (earliest..layers.len()).find(|&place| layers[place].takes(suitable)) {
            Some(place) => place,
            None => {
                let choice = best_key(suitable, &distributions, &popularity);
                layers.push(Layer {
                    key: choice.map(|choice| distributions[choice].key),
                    lines: Vec::new(),
                    buckets: BTreeMap::new(),
                    choice,
                });
                layers.len() - 1
            }
        };

        let layer = &mut layers[place];
        layer.lines.push(line);
        for &bucket in buckets_in(layer).unwrap_or_default() {
            layer.buckets.entry(bucket).or_default().push(line);
        }
    }

    layers
}

impl Layer {
    /// Whether a packet may match both `line` and one of the layer's. With the line's `buckets`
    /// under the layer's key, only those are searched.
    fn overlaps(&self, line: &Bounds, buckets: Option<&[u128]>, bounds: &[Bounds]) -> bool {
        let any_overlaps = |others: &Vec<usize>| {
            others
                .iter()
                .rev()
                .any(|&other| line.overlaps(&bounds[other]))
        };

        match buckets {
            Some(buckets) => buckets
                .iter()
                .filter_map(|bucket| self.buckets.get(bucket))
                .any(any_overlaps),
            None => any_overlaps(&self.lines),
        }
    }

    /// Whether a line with these suitable keys may join the layer.
    fn takes(&self, suitable: &[usize]) -> bool {
        match self.choice {
            Some(choice) => suitable.contains(&choice),
            None => suitable.is_empty(),
        }
    }
}

/// The keys, by index, under which a line's buckets are not much fuller than under its best key.
fn suitable(distributions: &[Distribution], at: usize) -> Vec<usize> {
    let bucket_size = |choice: usize| Some(distributions[choice].lines[at].as_ref()?.fullest);
    let Some(least) = (0..distributions.len()).filter_map(bucket_size).min() else {
        return Vec::new();
    };

    let most = SMALL_BUCKET
        .max(4 * least)
        .min(distributions[0].lines.len() / 2);
    (0..distributions.len())
        .filter(|&choice| bucket_size(choice).is_some_and(|size| size <= most))
        .collect()
}

/// The key for a new layer: the one that suits the most lines, or a finer one that suits nearly as
/// many, since fewer packets that match nothing fall in its buckets.
fn best_key(
    suitable: &[usize],
    distributions: &[Distribution],
    popularity: &[usize],
) -> Option<usize> {
    let best = suitable
        .iter()
        .copied()
        .rev()
        .max_by_key(|&choice| popularity[choice])?;

    suitable.iter().copied().find(|&choice| {
        distributions[choice]
            .key
            .has_same_field(distributions[best].key)
            && 10 * popularity[choice] >= 9 * popularity[best]
    })
}

impl Distribution {
    /// `None` if no line has few values under the key.
    fn new(key: Key, lines: &[usize], bounds: &[Bounds]) -> Option<Self> {
        let buckets_of = |line: &Bounds| {
            if line.can_move {
                line.buckets(key)
            } else {
                None
            }
        };
        let buckets: Vec<Option<Vec<u128>>> = lines
            .iter()
            .map(|&line| buckets_of(&bounds[line]))
            .collect();

        let mut sizes: FxHashMap<u128, usize> = FxHashMap::default();
        for &bucket in buckets.iter().flatten().flatten() {
            *sizes.entry(bucket).or_default() += 1;
        }
        if sizes.is_empty() {
            return None;
        }

        let place = |buckets: Vec<u128>| Placement {
            fullest: buckets
                .iter()
                .map(|bucket| sizes[bucket])
                .max()
                .unwrap_or(0),
            buckets,
        };
        let lines = buckets.into_iter().map(|line| line.map(place)).collect();

        Some(Self { key, lines })
    }
}

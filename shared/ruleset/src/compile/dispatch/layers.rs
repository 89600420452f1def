//! Sorts lines into layers, each of which one look-up can search.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::bounds::{Bounds, Key};

/// A line may always share its bucket with this many.
const SMALL_BUCKET: usize = 24;

/// For each value of a key, the lines that can match it.
pub(super) type Buckets = BTreeMap<u128, Vec<usize>>;

/// Lines by their positions. Any two that can match the same packet keep their order: the later
/// is in the same layer, and so in the same bucket, or else in a later layer.
pub(super) struct Layer {
    /// `None` for lines that are tried one by one.
    pub(super) key: Option<Key>,
    pub(super) lines: Vec<usize>,
    pub(super) buckets: Buckets,
    /// The position of `key` among the keys.
    choice: Option<usize>,
}

/// How the lines fare under one key.
struct Distribution {
    key: Key,
    /// For each line, its buckets and the size of the fullest.
    lines: Vec<Option<(Vec<u128>, usize)>>,
}

/// `bounds` gives that of a line, and whether the line may move to another chain.
pub(super) fn layers<'a>(
    lines: &[usize],
    bounds: impl Fn(usize) -> (&'a Bounds, bool),
) -> Vec<Layer> {
    let distributions = Key::all()
        .into_iter()
        .filter_map(|key| Distribution::new(key, lines, &bounds));
    let distributions: Vec<Distribution> = distributions.collect();
    let suitable: Vec<Vec<usize>> = (0..lines.len())
        .map(|at| suitable(&distributions, at))
        .collect();
    let mut popularity = vec![0; distributions.len()];

    suitable
        .iter()
        .flatten()
        .for_each(|&choice| popularity[choice] += 1);

    let mut layers: Vec<Layer> = Vec::new();
    for (at, (&line, suitable)) in lines.iter().zip(&suitable).enumerate() {
        let buckets = |choice: Option<usize>| Some(&distributions[choice?].lines[at].as_ref()?.0);
        let overlaps = |others: &Vec<usize>| {
            others
                .iter()
                .rev()
                .any(|&other| bounds(line).0.overlaps(bounds(other).0))
        };

        let earliest = layers
            .iter()
            .rposition(|layer| match buckets(layer.choice) {
                Some(own) => own
                    .iter()
                    .filter_map(|bucket| layer.buckets.get(bucket))
                    .any(overlaps),
                None => overlaps(&layer.lines),
            });

        let earliest = earliest.unwrap_or(0);
        let takes = |layer: &Layer| {
            layer
                .choice
                .map_or(suitable.is_empty(), |choice| suitable.contains(&choice))
        };

        let place = layers
            .iter()
            .skip(earliest)
            .position(takes)
            .map(|later| earliest + later);

        let place = place.unwrap_or_else(|| {
            let choice = best_key(suitable, &distributions, &popularity);
            let key = choice.map(|choice| distributions[choice].key);
            layers.push(Layer {
                key,
                lines: Vec::new(),
                buckets: BTreeMap::new(),
                choice,
            });

            layers.len() - 1
        });

        let layer = &mut layers[place];
        layer.lines.push(line);

        for &bucket in buckets(layer.choice).into_iter().flatten() {
            layer.buckets.entry(bucket).or_default().push(line);
        }
    }

    layers
}

/// The keys under which a line has not much more company than under its best.
fn suitable(distributions: &[Distribution], at: usize) -> Vec<usize> {
    let bucket_size = |choice: usize| Some(distributions[choice].lines[at].as_ref()?.1);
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
/// many, since fewer strangers fall in its buckets.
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
    fn new<'a>(
        key: Key,
        lines: &[usize],
        bounds: &impl Fn(usize) -> (&'a Bounds, bool),
    ) -> Option<Self> {
        let movable = lines
            .iter()
            .map(|&line| Some(bounds(line)).filter(|(_, can_move)| *can_move));
        let buckets: Vec<Option<Vec<u128>>> = movable.map(|line| line?.0.buckets(key)).collect();
        let mut sizes: FxHashMap<u128, usize> = FxHashMap::default();

        buckets
            .iter()
            .flatten()
            .flatten()
            .for_each(|&bucket| *sizes.entry(bucket).or_default() += 1);

        let with_size = |buckets: Vec<u128>| {
            let fullest = buckets
                .iter()
                .map(|bucket| sizes[bucket])
                .max()
                .unwrap_or(0);
            (buckets, fullest)
        };

        (!sizes.is_empty()).then(|| Self {
            key,
            lines: buckets
                .into_iter()
                .map(|line| line.map(with_size))
                .collect(),
        })
    }
}

//! Sorts lines into layers, each of which one look-up can search.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::outline::{Key, Outline};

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
struct Spread {
    key: Key,
    /// For each line, its buckets and the size of the fullest.
    lines: Vec<Option<(Vec<u128>, usize)>>,
}

/// `outline` gives that of a line, and whether the line may move to another chain.
pub(super) fn layers<'a>(
    lines: &[usize],
    outline: impl Fn(usize) -> (&'a Outline, bool),
) -> Vec<Layer> {
    let spreads = Key::all()
        .into_iter()
        .filter_map(|key| Spread::new(key, lines, &outline));
    let spreads: Vec<Spread> = spreads.collect();
    let suited: Vec<Vec<usize>> = (0..lines.len()).map(|at| suited(&spreads, at)).collect();
    let mut popularity = vec![0; spreads.len()];

    suited
        .iter()
        .flatten()
        .for_each(|&choice| popularity[choice] += 1);

    let mut layers: Vec<Layer> = Vec::new();
    for (at, (&line, suited)) in lines.iter().zip(&suited).enumerate() {
        let buckets = |choice: Option<usize>| Some(&spreads[choice?].lines[at].as_ref()?.0);
        let meets = |others: &Vec<usize>| {
            others
                .iter()
                .rev()
                .any(|&other| outline(line).0.meets(outline(other).0))
        };

        let earliest = layers
            .iter()
            .rposition(|layer| match buckets(layer.choice) {
                Some(own) => own
                    .iter()
                    .filter_map(|bucket| layer.buckets.get(bucket))
                    .any(meets),
                None => meets(&layer.lines),
            });

        let earliest = earliest.unwrap_or(0);
        let takes = |layer: &Layer| {
            layer
                .choice
                .map_or(suited.is_empty(), |choice| suited.contains(&choice))
        };

        let place = layers
            .iter()
            .skip(earliest)
            .position(takes)
            .map(|later| earliest + later);

        let place = place.unwrap_or_else(|| {
            let choice = favourite(suited, &spreads, &popularity);
            let key = choice.map(|choice| spreads[choice].key);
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
fn suited(spreads: &[Spread], at: usize) -> Vec<usize> {
    let company = |choice: usize| Some(spreads[choice].lines[at].as_ref()?.1);
    let Some(least) = (0..spreads.len()).filter_map(company).min() else {
        return Vec::new();
    };

    let most = SMALL_BUCKET.max(4 * least).min(spreads[0].lines.len() / 2);
    (0..spreads.len())
        .filter(|&choice| company(choice).is_some_and(|size| size <= most))
        .collect()
}

/// The key for a new layer: the one that suits the most lines, or a finer one that suits nearly as
/// many, since fewer strangers fall in its buckets.
fn favourite(suited: &[usize], spreads: &[Spread], popularity: &[usize]) -> Option<usize> {
    let best = suited
        .iter()
        .copied()
        .rev()
        .max_by_key(|&choice| popularity[choice])?;

    suited.iter().copied().find(|&choice| {
        spreads[choice].key.reads_as(spreads[best].key)
            && 10 * popularity[choice] >= 9 * popularity[best]
    })
}

impl Spread {
    /// `None` if no line has few values under the key.
    fn new<'a>(
        key: Key,
        lines: &[usize],
        outline: &impl Fn(usize) -> (&'a Outline, bool),
    ) -> Option<Self> {
        let movable = lines
            .iter()
            .map(|&line| Some(outline(line)).filter(|(_, can_move)| *can_move));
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

//! Sets of numbers, held as ranges.

/// An unsigned integer of up to 128 bits.
pub(crate) trait Unsigned: Copy + Ord + Into<u128> {
    const BITS: u32;
    const MAX: Self;
    /// Keeps the low bits.
    fn narrow(value: u128) -> Self;
}

macro_rules! impl_unsigned {
    ($($type:ty),*) => {$(
        impl Unsigned for $type {
            const BITS: u32 = <$type>::BITS;
            const MAX: Self = <$type>::MAX;
            fn narrow(value: u128) -> Self {
                value as Self
            }
        }
    )*};
}
impl_unsigned!(u8, u16, u32, u64, u128);

/// Inclusive ranges that are sorted and neither overlap nor touch, so equal sets compare equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ranges<T>(Vec<(T, T)>);

impl<T: Unsigned> Ranges<T> {
    pub(crate) fn all() -> Self {
        Self(vec![(T::narrow(0), T::MAX)])
    }

    pub(crate) fn one(value: T) -> Self {
        Self(vec![(value, value)])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (T, T)> + '_ {
        self.0.iter().copied()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn is_all(&self) -> bool {
        self.0 == [(T::narrow(0), T::MAX)]
    }

    pub(crate) fn contains(&self, value: T) -> bool {
        self.overlaps(value, value)
    }

    /// Whether it has any value from `low` to `high`.
    pub(crate) fn overlaps(&self, low: T, high: T) -> bool {
        let at = self.0.partition_point(|&(_, last)| last < low);
        self.0.get(at).is_some_and(|&(first, _)| first <= high)
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        self.iter().chain(other.iter()).collect()
    }

    pub(crate) fn intersection(&self, other: &Self) -> Self {
        let mut left = 0;
        let mut right = 0;
        let mut both = Vec::new();
        while let (Some(a), Some(b)) = (self.0.get(left), other.0.get(right)) {
            let first = a.0.max(b.0);
            let last = a.1.min(b.1);
            if first <= last {
                both.push((first, last));
            }
            if a.1 < b.1 { left += 1 } else { right += 1 }
        }

        Self(both)
    }

    pub(crate) fn complement(&self) -> Self {
        let mut gaps = Vec::with_capacity(self.len() + 1);
        let mut next = Some(0);
        for (first, last) in self.iter() {
            if let Some(start) = next.filter(|&start| start < first.into()) {
                gaps.push((T::narrow(start), T::narrow(first.into() - 1)));
            }
            next = (last < T::MAX).then(|| last.into() + 1);
        }

        gaps.extend(next.map(|start| (T::narrow(start), T::MAX)));
        Self(gaps)
    }

    pub(crate) fn without(&self, other: &Self) -> Self {
        self.intersection(&other.complement())
    }

    /// The fewest prefixes that make up the set, as (first value, length).
    pub(crate) fn prefixes(&self) -> impl Iterator<Item = (u128, u8)> + '_ {
        self.iter()
            .flat_map(|(first, last)| prefixes(first.into(), last.into(), T::BITS))
    }
}

impl<T: Unsigned> FromIterator<(T, T)> for Ranges<T> {
    fn from_iter<I: IntoIterator<Item = (T, T)>>(ranges: I) -> Self {
        let mut ranges: Vec<(T, T)> = ranges.into_iter().filter(|(a, b)| a <= b).collect();

        // The stable sort merges runs that are already sorted in linear time.
        ranges.sort();

        ranges.dedup_by(|next, kept| {
            let joins = next.0.into() <= kept.1.into().saturating_add(1);
            if joins {
                kept.1 = kept.1.max(next.1);
            }
            joins
        });

        Self(ranges)
    }
}

/// A number whose lowest `bits` bits are set.
pub(crate) fn low_bits(bits: u32) -> u128 {
    u128::MAX.checked_shr(128 - bits).unwrap_or(0)
}

/// The fewest prefixes that make up a range of `width`-bit numbers.
pub(crate) fn prefixes(first: u128, last: u128, width: u32) -> impl Iterator<Item = (u128, u8)> {
    let mut next = Some(first);
    std::iter::from_fn(move || {
        let start = next.take()?;
        if start == last {
            return Some((start, width as u8));
        }

        let fitting = (last - start).checked_add(1).map_or(128, u128::ilog2);
        let free = start.trailing_zeros().min(fitting).min(width);
        let end = start | low_bits(free);
        next = (end < last).then(|| end + 1);

        Some((start, (width - free) as u8))
    })
}

/// The length of the prefix that a range is, if it is one.
pub(crate) fn prefix_length(first: u128, last: u128, width: u32) -> Option<u8> {
    let mut parts = prefixes(first, last, width);
    let (_, length) = parts.next()?;

    parts.next().is_none().then_some(length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn set_operations_agree_with_membership() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut draw = || -> Ranges<u8> {
                (0..random.usize(..5))
                    .map(|_| (random.u8(..), random.u8(..)))
                    .collect()
            };

            let a = draw();
            let b = draw();
            let union = a.union(&b);
            let both = a.intersection(&b);
            let only = a.without(&b);

            for value in 0..=255 {
                let in_a = a.contains(value);
                let in_b = b.contains(value);
                assert_eq!(union.contains(value), in_a || in_b);
                assert_eq!(both.contains(value), in_a && in_b);
                assert_eq!(only.contains(value), in_a && !in_b);
            }

            let blocks = a.prefixes().map(|(first, length)| {
                (first as u8, (first | low_bits(8 - u32::from(length))) as u8)
            });
            assert_eq!(blocks.collect::<Ranges<u8>>(), a);
            assert!(a.union(&a.complement()).is_all());
        }
    }

    #[test]
    fn the_widest_range_is_one_prefix() {
        assert_eq!(
            Ranges::<u128>::all().prefixes().collect::<Vec<_>>(),
            [(0, 0)]
        );
        assert!(Ranges::<u128>::all().complement().is_empty());
    }
}

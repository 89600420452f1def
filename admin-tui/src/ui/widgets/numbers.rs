//! Numbers in little room.

/// One character for each value, as high as its share of the greatest.
pub(crate) fn sparkline(values: &[u64]) -> String {
    // Without the full block, which would touch the row above.
    const BARS: [char; 7] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇'];

    let greatest = u128::from(values.iter().copied().max().unwrap_or(0));
    let bar = |&value: &u64| match value {
        0 => '·',
        _ => BARS[((u128::from(value) * 7).div_ceil(greatest) - 1) as usize],
    };

    values.iter().map(bar).collect()
}

/// A sum that saturates, since the counts come from hosts.
pub(crate) fn sum(values: &[u64]) -> u64 {
    values.iter().copied().fold(0, u64::saturating_add)
}

/// A count in at most five characters.
pub(crate) fn short_count(mut count: u64) -> String {
    let mut units = ["", "k", "M", "G", "T", "P"].into_iter();
    while count >= 10_000 {
        count /= 1000;
        units.next();
    }
    format!("{count}{}", units.next().unwrap_or_default())
}

/// A length of time in its largest unit.
pub(crate) fn short_duration(seconds: i64) -> String {
    match seconds.max(0) {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

/// A size as the terminal counts it. One that is too large saturates.
pub(crate) fn to_u16(size: usize) -> u16 {
    size.try_into().unwrap_or(u16::MAX)
}

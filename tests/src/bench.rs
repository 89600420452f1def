//! What the benchmarks share: timing, and one way to print a figure beside its baseline.

use std::time::{Duration, Instant};

/// How long `work` takes, with its result.
pub fn timed<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let start = Instant::now();
    let result = work();
    (start.elapsed(), result)
}

/// The median of so many measurements.
pub fn median(runs: usize, mut measure: impl FnMut() -> Duration) -> Duration {
    let mut times: Vec<Duration> = (0..runs).map(|_| measure()).collect();
    times.sort();
    times[runs / 2]
}

/// Prints a time, its baseline from the same run, and their ratio.
pub fn compare(work: &str, time: Duration, baseline: &str, baseline_time: Duration, goal: &str) {
    let ratio = time.as_secs_f64() / baseline_time.as_secs_f64();
    let ratio = match ratio {
        ..0.5 => format!("{:.1} times faster", 1.0 / ratio),
        _ => format!("{ratio:.2} times as long"),
    };
    println!("{work}: {time:.2?} | {baseline}: {baseline_time:.2?} | {ratio} | goal: {goal}");
}

/// Prints a figure that has no baseline, such as an amount of memory.
pub fn figure(work: &str, value: impl std::fmt::Display, goal: &str) {
    println!("{work}: {value} | goal: {goal}");
}

//! Timing, and one way to print a figure beside its baseline.

use std::thread;
use std::time::{Duration, Instant};

/// Does `work` for each item, on at most `at_once` threads.
pub fn in_parallel<T: Sync>(items: &[T], at_once: usize, work: impl Fn(&T) + Sync) {
    thread::scope(|scope| {
        for share in items.chunks(items.len().div_ceil(at_once)) {
            let work = &work;
            scope.spawn(move || {
                for item in share {
                    work(item);
                }
            });
        }
    });
}

/// How long `work` takes, with its result.
pub fn timed<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let start = Instant::now();
    let result = work();
    (start.elapsed(), result)
}

/// The median of `runs` measurements.
pub fn median(runs: usize, mut measure: impl FnMut() -> Duration) -> Duration {
    let mut times: Vec<Duration> = (0..runs).map(|_| measure()).collect();
    times.sort();
    times[runs / 2]
}

/// Measures a time together with its baseline, and returns the pair with the median ratio. A shared
/// machine changes speed from minute to minute, and this way that affects both alike.
pub fn median_pair(runs: usize, mut measure: impl FnMut() -> [Duration; 2]) -> [Duration; 2] {
    let ratio = |[time, baseline]: &[Duration; 2]| time.div_duration_f64(*baseline);
    let mut pairs: Vec<[Duration; 2]> = (0..runs).map(|_| measure()).collect();
    pairs.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
    pairs[runs / 2]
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

//! The space: decisions, large containers, memory, and operations over QUIC.
//!
//! With arguments, only those parts run: `memory`, `connections`, `decisions`, `takes`, `quic`.

mod containers;
mod decisions;
mod network;

use std::time::Duration;

use benchmarks::measure::compare;

type Fallible<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Fallible {
    let parts: Vec<String> = std::env::args().skip(1).collect();
    if parts == [network::FLEET_FLAG] {
        return network::run_fleet().await;
    }

    let wanted = |part: &str| parts.is_empty() || parts.iter().any(|name| name == part);

    // Memory is measured first, while the allocator has nothing to reuse.
    if wanted("connections") {
        network::idle_connections().await?;
    }

    if wanted("memory") {
        containers::events().await?;
    }

    if wanted("decisions") {
        let few = decisions::Workload::new(10).await?;
        let many = decisions::Workload::new(10_000).await?;
        let (time, baseline) = alternating_medians(
            async || Ok(many.time().await?),
            async || Ok(few.time().await?),
        )
        .await?;

        compare(
            "a decision at 10,000 rules",
            time,
            "at 10",
            baseline,
            "at most twice",
        );
    }

    if wanted("takes") {
        containers::takes().await?;
    }

    if wanted("quic") {
        network::write_then_take().await?;
    }

    Ok(())
}

/// The medians of two measurements. They take turns, so that a busy machine slows both.
async fn alternating_medians(
    mut work: impl AsyncFnMut() -> Fallible<Duration>,
    mut baseline: impl AsyncFnMut() -> Fallible<Duration>,
) -> Fallible<(Duration, Duration)> {
    const TURNS: usize = 41;

    let mut times = Vec::new();
    let mut baselines = Vec::new();
    for _ in 0..TURNS {
        times.push(work().await?);
        baselines.push(baseline().await?);
    }

    times.sort();
    baselines.sort();
    Ok((times[TURNS / 2], baselines[TURNS / 2]))
}

fn resident_bytes() -> Fallible<usize> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))
        .ok_or("no VmRSS")?;
    Ok(line.trim_end_matches("kB").trim().parse::<usize>()? << 10)
}

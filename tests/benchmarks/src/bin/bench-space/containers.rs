//! Containers of a million entries, against those of ten thousand.

use std::time::{Duration, Instant};

use benchmarks::measure::{compare, figure};
use serde_json::json;
use space::{ContainerSpec, Entry, Handle, Policy, Query, Space, Timeout};

use crate::{Fallible, alternating_medians, resident_bytes};

const LARGE: usize = 1_000_000;
const SMALL: usize = 10_000;
const POLICY: &str = "
    RULE own SUBJECTS: [localAccess: delegation, DA.role: admin] RESOURCES: c
    SCOPE: label($DA.affiliation) EFFECT: PERMIT";

/// Makes a space with `count` entries, and returns the handle of an administrator of `org0`.
async fn filled(spec: ContainerSpec, count: usize, entry: fn(usize) -> Entry) -> Fallible<Handle> {
    let system = Space::builder().open()?.system();
    system.create_container(spec).await?;
    system.load_policy(&Policy::parse("bench", POLICY)?).await?;

    for first in (0..count).step_by(100) {
        system
            .write("c", (first..first + 100).map(entry), Timeout::ZERO)
            .await?;
    }

    Ok(system.on_behalf_of(&"[userId: eva, role: admin, affiliation: org0]".parse()?))
}

fn record(n: usize) -> Entry {
    Entry::new("record", n.into())
        .with_key(format!("key{n}"))
        .with_label("org0")
}

fn event(n: usize) -> Entry {
    let value = json!({
        "source": format!("FW{}", n % 1000), "kind": "drop", "time": "2026-01-01T00:00:00Z",
        "count": n % 7, "from": format!("198.51.100.{}", n % 256), "to": "10.0.24.1",
        "service": "tcp/22", "rule": "default",
    });
    Entry::new("event", value).with_label(format!("org{}", n % 10))
}

/// Times a take by key.
pub(crate) async fn takes() -> Fallible {
    const TAKES: usize = 1000;

    let time = async |admin: &Handle, count: usize| -> Fallible<Duration> {
        let numbers = fastrand::choose_multiple(0..count, TAKES);
        let queries: Vec<Query> = numbers
            .iter()
            .map(|n| Query::key(&format!("key{n}")))
            .collect();

        let start = Instant::now();

        for query in &queries {
            admin.take("c", query, Timeout::ZERO).await?;
        }

        let time = start.elapsed() / TAKES as u32;
        admin
            .write("c", numbers.into_iter().map(record), Timeout::ZERO)
            .await?;

        Ok(time)
    };

    let small = filled(ContainerSpec::standard("c"), SMALL, record).await?;
    let large = filled(ContainerSpec::standard("c"), LARGE, record).await?;
    let (time, baseline) = alternating_medians(
        async || time(&large, LARGE).await,
        async || time(&small, SMALL).await,
    )
    .await?;

    compare(
        "a take by key in 1,000,000 entries",
        time,
        "in 10,000",
        baseline,
        "at most twice",
    );

    Ok(())
}

/// Measures the memory of stored events, and times the reads that page through them.
pub(crate) async fn events() -> Fallible {
    let spec = ContainerSpec::standard("c");
    let before = resident_bytes()?;
    let large = filled(spec.clone().packed(), LARGE, event).await?;
    let between = resident_bytes()?;
    let _plain = filled(spec.clone(), LARGE / 10, event).await?;
    let packed = (between - before) / LARGE;
    let plain = (resident_bytes()? - between) / (LARGE / 10);

    figure(
        "an event of 8 fields",
        format!("{packed} bytes packed, {plain} not"),
        "none",
    );

    let small = filled(spec.packed(), SMALL, event).await?;
    for (work, chain) in [
        (
            "the newest 100",
            "label(org0) | query(order by @seq desc, limit 100)",
        ),
        (
            "the 500 after one",
            "label(org0) | query(@seq > {earlier}, limit 500)",
        ),
        (
            "finding none newer",
            "label(org0) | query(@seq > {last}, limit 1)",
        ),
    ] {
        let time = async |admin: &Handle| -> Fallible<Duration> {
            let newest = "label(org0) | query(order by @seq desc, limit 900)".parse()?;
            let newest = admin.read("c", &newest, Timeout::ZERO).await?;
            let chain = chain.replace("{last}", &newest[0].seq.to_string());
            let query = chain
                .replace("{earlier}", &newest[899].seq.to_string())
                .parse()?;
            let start = Instant::now();

            for _ in 0..10 {
                admin.read("c", &query, Timeout::ZERO).await?;
            }

            Ok(start.elapsed() / 10)
        };

        let (time, baseline) =
            alternating_medians(async || time(&large).await, async || time(&small).await).await?;
        compare(
            &format!("{work} in 1,000,000 events"),
            time,
            "in 10,000",
            baseline,
            "the same",
        );
    }

    Ok(())
}

//! Events: ingestion beside bare SQLite, and the newest page of few and of many.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use benchmarks::measure::{compare, figure, median, timed};
use jiff::Timestamp;
use lab::{Agent, Fleet, Privilege, enter_sandbox};
use protocol::container::EVENTS;
use protocol::event::{self, Event, Kind, Severity};
use protocol::monitor::GetEvents;
use space::{Entry, Timeout};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

/// Events in one write, as many as an agent sends.
const BATCH: usize = 250;
const FIREWALLS: usize = 8;
const FEW: usize = 10_000;
const MANY: usize = 1_000_000;

fn main() {
    enter_sandbox(Privilege::Native);
    let _state = Fleet::keep_on_disk();
    let mut fleet = Fleet::with(
        None,
        "[events]\nper_second = 10000000\nmax_kib = 4000000\nmax_kib_per_firewall = 4000000\n",
    );

    let agents: Vec<Agent> = (0..FIREWALLS)
        .map(|at| fleet.enrolled(&format!("fw{at}"), "X", &[]))
        .collect();
    let runtime = Runtime::new().expect("start a runtime");
    let client = fleet.admin("admin", "X").client();

    let page = || {
        let (time, page) = timed(|| {
            runtime.block_on(client.ask(GetEvents {
                limit: 100,
                ..GetEvents::default()
            }))
        });
        assert_eq!(page.expect("a page").events.len(), 100);

        time
    };

    let ingest = |count: usize| runtime.block_on(send(&fleet, &agents, count));
    ingest(FEW);
    let of_few = median(101, page);
    let ours = ingest(MANY - FEW);
    let of_many = median(101, page);

    compare(
        "Store 990,000 events, durably and authorised, over QUIC",
        ours,
        "bare batched SQLite inserts",
        time_bare_sqlite(MANY - FEW),
        "at most 4 times",
    );

    compare(
        "The newest page out of 1,000,000 events",
        of_many,
        "out of 10,000",
        of_few,
        "at most 2 times",
    );

    let memory = fleet.smc.process().memory("VmRSS");

    figure(
        "The SMC's memory with 1,000,000 events",
        format!("{} MiB", memory >> 10),
        "none",
    );
}

fn batch(source: &str) -> Vec<Event> {
    let event = |_| Event {
        from: Some(Ipv4Addr::from(fastrand::u32(..)).into()),
        to: Some(Ipv4Addr::new(10, 0, 0, 1).into()),
        service: Some(format!("tcp/{}", fastrand::u16(..))),
        rule: Some("default".to_owned()),
        chain: Some("input".to_owned()),
        verdict: Some("drop".to_owned()),
        ..Event::new(source, Kind::Packet, Severity::Info, Timestamp::now())
    };

    (0..BATCH).map(event).collect()
}

/// Times writing `count` events as these agents. They are made beforehand, as for the baseline.
async fn send(fleet: &Fleet, agents: &[Agent], count: usize) -> Duration {
    let mut senders = Vec::new();
    for agent in agents {
        let smc = agent
            .impersonate(&fleet.smc)
            .await
            .expect("connect")
            .handle();

        let encode = |event: &Event| Entry::encode(event::TYPE, event).expect("encode");
        let batches: Vec<Vec<Entry>> = (0..count / FIREWALLS / BATCH)
            .map(|_| batch(&agent.id).iter().map(encode).collect())
            .collect();

        senders.push(async move {
            for entries in batches {
                smc.write(EVENTS, entries, Timeout::ZERO)
                    .await
                    .expect("write events");
            }
        });
    }

    let start = Instant::now();
    JoinSet::from_iter(senders).join_all().await;
    start.elapsed()
}

/// Times inserting such events as JSON, with the same journal and syncing, a batch to a
/// transaction.
fn time_bare_sqlite(count: usize) -> Duration {
    let batches: Vec<Vec<Event>> = (0..count / BATCH).map(|_| batch("fw0")).collect();
    let insert_all = || -> rusqlite::Result<()> {
        let mut database = rusqlite::Connection::open(Fleet::path("bare.db"))?;
        database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE events (id INTEGER PRIMARY KEY, event TEXT)")?;

        for batch in &batches {
            let transaction = database.transaction()?;
            for event in batch {
                transaction
                    .prepare_cached("INSERT INTO events (event) VALUES (?)")?
                    .execute([serde_json::to_string(&event).expect("encode")])?;
            }
            transaction.commit()?;
        }

        Ok(())
    };

    timed(|| insert_all().expect("insert")).0
}

//! Many takers at once, who disconnect, give up and roll back.

use std::collections::HashSet;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use serde_json::json;
use space::net::Link;
use space::{Entry, ErrorKind, Handle, Query, Result, Space, Storage, Timeout};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::support::*;

const ENTRIES: u64 = 1500;
const WAIT: Duration = Duration::from_millis(50);

/// What the takers have seen between them.
#[derive(Default)]
struct Ledger {
    received: Vec<u64>,
    /// Offered to a taker whose connection broke before the confirmation.
    in_doubt: HashSet<u64>,
    breaks: usize,
}

fn number(entry: &Entry) -> u64 {
    entry.value.as_u64().unwrap()
}

/// Moves entries to `doneC` in a transaction, which commits or else rolls back.
async fn transfer(space: &Handle, some: &Query, commit: bool) -> Result<()> {
    let transaction = space.begin(LONG).await?;
    let within = space.within(&transaction);
    let taken = within.take("c", some, WAIT).await?;
    within
        .write(
            "doneC",
            taken.iter().map(|entry| item(number(entry))),
            Timeout::ZERO,
        )
        .await?;

    if commit {
        transaction.commit().await
    } else {
        Ok(())
    }
}

/// One random take, alone or in a transaction. Some are cancelled, and some lose their connection.
async fn take_once(space: &Handle, link: &Link, rng: &mut Rng, ledger: &Mutex<Ledger>) {
    let some = query(&format!("query(limit {}) | any(ALL)", rng.u8(1..4)));
    let some = if rng.bool() {
        some
    } else {
        Query::all().count(1)
    };

    let moment = Duration::from_micros(rng.u64(..4000));
    let in_transaction = rng.u8(..3);
    let work = async {
        match in_transaction {
            0 => space.take("c", &some, WAIT).await,
            _ => transfer(space, &some, in_transaction == 1)
                .await
                .map(|()| Vec::new()),
        }
    };

    let outcome = match rng.u8(..10) {
        0 => {
            ledger.lock().breaks += 1;
            let cut = async {
                sleep(moment).await;
                link.close().await;
            };
            tokio::join!(work, cut).0
        }
        1 | 2 => timeout(moment, work).await.unwrap_or(Ok(Vec::new())),
        _ => work.await,
    };

    match outcome {
        Ok(entries) => ledger
            .lock()
            .received
            .extend(entries.iter().map(|entry| number(entry))),
        Err(error) if error.kind() == ErrorKind::TooFew => {}
        Err(error) => {
            assert_eq!(error.kind(), ErrorKind::Unreachable, "{error}");
            ledger
                .lock()
                .in_doubt
                .extend(error.in_doubt().iter().map(number));
        }
    }
}

/// Takes entries until it is stopped. The first two takers are local. Returns its link, still open.
async fn run_taker(
    seed: u64,
    server: Arc<Server>,
    ledger: Arc<Mutex<Ledger>>,
    stopped: watch::Receiver<bool>,
) -> Link {
    let mut rng = Rng::with_seed(seed);
    let subject = format!("[userId: taker{seed}]");
    let mut link = server.link(&subject).await;

    while !*stopped.borrow() {
        let space = if seed < 2 {
            server.system.clone()
        } else {
            link.handle()
        };
        take_once(&space, &link, &mut rng, &ledger).await;

        if link.is_closed() {
            link = server.link(&subject).await;
        }
    }

    link
}

fn numbers_in(space: &Space, container: &str) -> Vec<u64> {
    let entries = space.committed(container, &Query::all()).unwrap();
    entries.iter().map(|entry| number(entry)).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_entry_is_lost_or_taken_twice() {
    let folder = tempfile::tempdir().unwrap();
    let open = || {
        Space::builder()
            .storage(Storage::sqlite(&folder.path().join("db"))?)
            .open()
    };

    let server = Arc::new(Server::serving(open().unwrap()));
    for name in ["c", "doneC"] {
        server
            .space
            .ensure_container(space::ContainerSpec::standard(name))
            .await
            .unwrap();
    }

    load(&server.system, PERMIT_ALL).await.unwrap();
    let ledger = Arc::new(Mutex::new(Ledger::default()));
    let mut takers = JoinSet::new();
    let (stop, stopped) = watch::channel(false);

    for seed in 0..16 {
        takers.spawn(run_taker(
            seed,
            server.clone(),
            ledger.clone(),
            stopped.clone(),
        ));
    }

    for first in (0..ENTRIES).step_by(10) {
        server
            .system
            .write("c", (first..first + 10).map(item), Timeout::ZERO)
            .await
            .unwrap();
        sleep(Duration::from_millis(5)).await;
    }

    wait_until("all are taken", async || {
        numbers_in(&server.space, "c").is_empty()
    })
    .await;
    stop.send_replace(true);

    let _links = takers.join_all().await;

    let Ledger {
        received,
        in_doubt,
        breaks,
    } = std::mem::take(&mut *ledger.lock());

    let found = |space: &Space| {
        [
            received.clone(),
            numbers_in(space, "doneC"),
            numbers_in(space, "c"),
        ]
        .concat()
    };
    wait_until("each entry is somewhere, on disk too", async || {
        let stored: HashSet<u64> = found(&open().unwrap()).into_iter().collect();
        (0..ENTRIES).all(|n| stored.contains(&n) || in_doubt.contains(&n))
    })
    .await;

    let found = found(&server.space);
    assert_eq!(
        found.len(),
        found.iter().collect::<HashSet<_>>().len(),
        "one was taken twice"
    );
    assert!(breaks > 20 && received.len() > 100 && received.len() + 100 < found.len());
}

#[tokio::test]
async fn a_caller_that_cancels_an_accepted_take_and_hangs_up_loses_no_entry() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let is_stored = || {
        !server
            .space
            .committed("c", &Query::all())
            .unwrap()
            .is_empty()
    };

    write(&server.system, "c", item(1)).await.unwrap();

    for closes in [true, false] {
        let link = server.link("[userId: eva]").await;
        let eva = link.handle();
        let one = Query::all().count(1);
        let mut taking = Box::pin(eva.take("c", &one, LONG));

        // The server shares this thread, so the take never gets to read its confirmation.
        while is_stored() {
            assert!(
                taking
                    .as_mut()
                    .poll(&mut Context::from_waker(Waker::noop()))
                    .is_pending()
            );
            sleep(Duration::from_millis(1)).await;
        }

        drop(taking);

        if closes {
            link.close().await;
        }

        drop((eva, link));
        wait_until("the entry is back", async || is_stored()).await;
    }
}

#[tokio::test]
async fn the_blocked_take_of_a_caller_that_froze_gives_its_entry_up() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let dialer = server.dialer();
    let address = server.address;
    let token = server.token("[userId: eva]");

    // Its runtime stops, so it neither answers nor hangs up.
    let frozen = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();

        let eva = runtime
            .block_on(dialer.connect(&address, Some(&token)))
            .unwrap()
            .handle();
        runtime.block_on(blocked_take(&eva, "c", "any(1)"));

        runtime
    });

    let frozen = frozen.await.unwrap();
    write(&server.system, "c", item(1)).await.unwrap();
    assert_eq!(
        take(&server.system, "c", "any(ALL)").await.unwrap(),
        json!([])
    );

    let taken = server
        .system
        .take("c", &Query::all().count(1), LONG)
        .await
        .map(values);

    frozen.shutdown_background();
    assert_eq!(taken.unwrap(), json!([1]));
}

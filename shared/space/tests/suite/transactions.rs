//! Transactions and waiting, each locally and over QUIC.

use std::time::Duration;

use serde_json::json;
use space::ErrorKind::{RolledBack, TooFew};
use space::{Handle, Query, Timeout};

use crate::support::*;

/// Runs a test with a local handle and with a remote one, beside the system's own.
async fn locally_and_remotely(test: impl AsyncFn(Handle, Handle)) {
    for remote in [false, true] {
        let server = Server::start(&["c", "d"], PERMIT_ALL).await;
        let own = if remote {
            server.user("[userId: eva]").await
        } else {
            server.system.clone()
        };
        write(&own, "c", item(1)).await.unwrap();
        test(own, server.system.clone()).await;
    }
}

#[tokio::test]
async fn others_pass_over_locked_entries_and_see_a_commit_all_at_once() {
    locally_and_remotely(async |own, other| {
        other
            .write("c", [2, 3].map(item), Timeout::ZERO)
            .await
            .unwrap();

        let transaction = own.begin(LONG).await.unwrap();
        let within = own.within(&transaction);
        take(&within, "c", "fifo(1)").await.unwrap();
        assert_eq!(read(&within, "c", "fifo(1)").await.unwrap(), json!([2]));

        write(&within, "d", item(1)).await.unwrap();
        assert_eq!(read(&within, "d", "any(ALL)").await.unwrap(), json!([1]));

        assert_eq!(take(&other, "c", "any(ALL)").await.unwrap(), json!([3]));
        assert_eq!(read(&other, "c", "any(ALL)").await.unwrap(), json!([2]));

        let committed = other.peek("c", &Query::all(), Timeout::ZERO).await.unwrap();
        assert_eq!(values(committed), json!([1, 2]));

        let moved = blocked_take(&other, "d", "any(1)").await;
        transaction.commit().await.unwrap();
        assert_eq!(moved.await.unwrap().unwrap(), json!([1]));
        assert_eq!(take(&other, "c", "any(ALL)").await.unwrap(), json!([2]));
        assert_eq!(kind(read(&within, "c", "any(ALL)").await), RolledBack);
    })
    .await;
}

#[tokio::test]
async fn a_transaction_rolls_back_when_its_time_is_up() {
    locally_and_remotely(async |own, other| {
        let transaction = own.begin(Duration::from_secs(1)).await.unwrap();
        let within = own.within(&transaction);
        take(&within, "c", "any(1)").await.unwrap();
        write(&within, "d", item(1)).await.unwrap();

        assert_eq!(
            kind(within.take("c", &Query::key("never"), LONG).await),
            RolledBack
        );
        assert_eq!(kind(transaction.commit().await), RolledBack);
        assert_eq!(take(&other, "c", "any(ALL)").await.unwrap(), json!([1]));
        assert_eq!(take(&other, "d", "any(ALL)").await.unwrap(), json!([]));
    })
    .await;
}

#[tokio::test]
async fn a_transaction_rolls_back_with_its_connection() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    write(&server.system, "c", item(1)).await.unwrap();
    let link = server.link("[userId: eva]").await;
    let transaction = link.handle().begin(LONG * 10).await.unwrap();
    take(&link.handle().within(&transaction), "c", "any(1)")
        .await
        .unwrap();

    let waiting = blocked_take(&server.system, "c", "any(1)").await;
    link.close().await;
    assert_eq!(waiting.await.unwrap().unwrap(), json!([1]));
}

#[tokio::test]
async fn waiters_are_served_in_the_order_in_which_they_came() {
    locally_and_remotely(async |own, other| {
        let mut waiting = Vec::new();
        for text in ["type(Item, 1)", "any(1)", "label(l, 1)", "any(1)"] {
            waiting.push(blocked_take(&own, "d", text).await);
        }

        let entries = (0..4).map(|n| item(n).with_label("l"));
        other.write("d", entries, Timeout::ZERO).await.unwrap();
        assert_eq!(kind(take(&other, "d", "any(1)").await), TooFew);

        for (n, waiter) in waiting.into_iter().enumerate() {
            assert_eq!(waiter.await.unwrap().unwrap(), json!([n]));
        }
    })
    .await;
}

#[tokio::test]
async fn a_take_that_timed_out_or_was_abandoned_loses_nothing() {
    locally_and_remotely(async |own, other| {
        let one = Query::all().count(1);
        assert_eq!(
            kind(own.take("d", &one, Duration::from_millis(30)).await),
            TooFew
        );

        let abandoned = blocked_take(&own, "d", "any(1)").await;

        // On this one thread, the take cannot run between being served and being dropped.
        write(&other, "d", item(1)).await.unwrap();
        abandoned.abort();
        assert_eq!(
            values(other.take("d", &one, LONG).await.unwrap()),
            json!([1])
        );
    })
    .await;
}

#[tokio::test]
async fn a_blocked_operation_is_woken_by_its_own_transaction() {
    locally_and_remotely(async |own, _| {
        let transaction = own.begin(LONG).await.unwrap();
        let waiting = blocked_take(&own.within(&transaction), "d", "key(k)").await;
        write(&own.within(&transaction), "d", item(1).with_key("k"))
            .await
            .unwrap();
        assert_eq!(waiting.await.unwrap().unwrap(), json!([1]));
    })
    .await;
}

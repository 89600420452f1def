//! The service framework, with its clients across QUIC.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use space::ErrorKind::{Busy, Conflict, Denied, Invalid, NotFound, Other};
use space::service::{self, Call, Lifetimes, REQUESTS, RESPONSES, Request};
use space::{ContainerSpec, Credential, Error, ErrorDetail, Handle, Query, Result, Space, Storage};
use tokio::sync::{Semaphore, mpsc};

use crate::support::*;

pub(crate) const POLICY: &str = "
    RULE request RESOURCES: requestC ACTIONS: write EFFECT: PERMIT
    RULE response RESOURCES: responseC ACTIONS: read, take SCOPE: label($userId) EFFECT: PERMIT
    RULE data SUBJECTS: [trustedNode: true, DA.role: admin] RESOURCES: c EFFECT: PERMIT
    RULE worker SUBJECTS: [role: worker] RESOURCES: requestC, responseC, receiptC, serviceC
    EFFECT: PERMIT";
const EVA: &str = "[userId: eva, role: admin, affiliation: X]";

async fn start(space: Space, lifetimes: Lifetimes) -> Server {
    space
        .ensure_container(ContainerSpec::standard("c"))
        .await
        .unwrap();
    load(&space.system(), POLICY).await.unwrap();
    tokio::spawn(service::broker(&space, lifetimes).await.unwrap());
    Server::serving(space)
}

async fn in_memory() -> Server {
    start(Space::builder().open().unwrap(), Lifetimes::default()).await
}

async fn on_disk(file: &std::path::Path) -> Server {
    let space = Space::builder()
        .storage(Storage::sqlite(file).unwrap())
        .open()
        .unwrap();
    start(space, Lifetimes::default()).await
}

/// Writes the request's body to `c`, and answers with all that is there.
async fn append(call: Call, body: Value) -> Result<Value> {
    write(&call.space, "c", item(body["n"].clone())).await?;
    match body["then"].as_str() {
        Some("fail") => Err(Error::new(Conflict, "as asked")),
        Some("panic") => panic!("as asked"),
        Some("nest") => Ok((0..100).fold(json!(0), |inner, _| json!([inner]))),
        _ => read(&call.space, "c", "any(ALL)").await,
    }
}

async fn call(user: &Handle, service: &str, body: Value) -> Result<Value> {
    user.call(&Request::new(service, &body)?, LONG).await
}

#[tokio::test]
async fn a_service_acts_for_its_caller_and_commits_only_with_success() {
    let folder = tempfile::tempdir().unwrap();
    let server = on_disk(&folder.path().join("db")).await;
    tokio::spawn(
        service::serve(&server.system, "append", 2, append)
            .await
            .unwrap(),
    );

    let eva = server.user(EVA).await;
    let guest = server.user("[userId: guest]").await;
    assert_eq!(
        call(&eva, "append", json!({ "n": 1 })).await.unwrap(),
        json!([1])
    );

    assert_eq!(
        kind(call(&guest, "append", json!({ "n": 2 })).await),
        Denied
    );

    for (then, expected) in [("fail", Conflict), ("panic", Other), ("nest", Invalid)] {
        assert_eq!(
            kind(call(&eva, "append", json!({ "n": 3, "then": then })).await),
            expected
        );
    }

    assert_eq!(kind(write(&eva, "c", item(4)).await), Denied);
    assert_eq!(
        read(&server.system, "c", "any(ALL)").await.unwrap(),
        json!([1])
    );
}

#[tokio::test]
async fn a_denied_request_is_told_apart_from_a_denial_inside_the_service() {
    let server = in_memory().await;
    // A service that passes on the denial of a request of its own.
    let relay = async |call: Call, _: Value| call.space.submit(&Request::new("append", &0)?).await;
    tokio::spawn(
        service::serve(&server.system, "relay", 1, relay)
            .await
            .unwrap(),
    );
    tokio::spawn(
        service::serve(&server.system, "append", 1, append)
            .await
            .unwrap(),
    );
    let rule = "RULE request SUBJECTS: [userId: guest] RESOURCES: requestC EFFECT: PERMIT";
    load(&server.system, rule).await.unwrap();

    let token = server.token(EVA);
    let local = server.space.sign_in(Credential::Token(token)).unwrap();
    for eva in [server.user(EVA).await, local] {
        let error = call(&eva, "append", json!({})).await.unwrap_err();
        assert_eq!(error.kind(), Denied);
        assert_eq!(error.detail(), Some(ErrorDetail::RequestDenied));
    }

    let guest = server.user("[userId: guest]").await;
    for (service, container) in [("append", "`c`"), ("relay", "`requestC`")] {
        let error = call(&guest, service, json!({})).await.unwrap_err();
        assert_eq!((error.kind(), error.detail()), (Denied, None));
        assert!(error.to_string().contains(container), "{error}");
    }
}

#[tokio::test]
async fn any_serialisable_body_arrives_as_it_was_sent() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Body {
        Unit,
        Fields { unhandled: bool, value: u8 },
    }

    let server = in_memory().await;
    let echo = |_, body: Body| async { Ok(body) };
    tokio::spawn(
        service::serve(&server.system, "enum", 1, echo)
            .await
            .unwrap(),
    );

    let echo = |_, body: Value| async { Ok(body) };
    tokio::spawn(
        service::serve(&server.system, "value", 1, echo)
            .await
            .unwrap(),
    );

    let eva = server.user(EVA).await;
    for body in [
        Body::Unit,
        Body::Fields {
            unhandled: true,
            value: 1,
        },
    ] {
        let request = Request::new("enum", &body).unwrap();
        assert_eq!(eva.call::<Body>(&request, LONG).await.unwrap(), body);
    }

    for body in [
        json!({ "unhandled": true }),
        json!({ "value": 1 }),
        json!(null),
        json!([1]),
    ] {
        assert_eq!(call(&eva, "value", body.clone()).await.unwrap(), body);
    }

    assert_eq!(kind(call(&eva, "enum", json!({ "n": 1 })).await), Invalid);
}

#[tokio::test]
async fn a_retried_request_runs_once_even_across_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let request = Request::new("append", &json!({ "n": 1 })).unwrap();
    for _ in 0..2 {
        let server = on_disk(&folder.path().join("db")).await;
        let instance = service::serve(&server.system, "append", 2, append)
            .await
            .unwrap();
        let eva = server.user(EVA).await;
        eva.submit(&request).await.unwrap();
        eva.submit(&request).await.unwrap();

        let instance = tokio::spawn(instance);

        // On another connection, later.
        let fetched = server
            .user(EVA)
            .await
            .fetch::<Value>(request.id(), LONG)
            .await;
        assert_eq!(fetched.unwrap(), json!([1]));
        assert_eq!(eva.call::<Value>(&request, LONG).await.unwrap(), json!([1]));

        instance.abort();
    }
}

#[tokio::test]
async fn a_request_survives_the_instance_that_took_it() {
    let server = in_memory().await;
    let link = server
        .machine(delegating("[userId: w1, role: worker, trustedNode: true]"))
        .await;
    let (started, mut starts) = mpsc::unbounded_channel();
    let worker = link.handle();

    let doomed = service::serve(&worker, "append", 1, move |call: Call, _: Value| {
        let started = started.clone();
        async move {
            started
                .send(write(&call.space, "c", item("half done")).await)
                .unwrap();
            std::future::pending::<Result<()>>().await
        }
    });
    tokio::spawn(doomed.await.unwrap());

    let eva = server.user(EVA).await;
    let request = Request::new("append", &json!({ "n": 1 })).unwrap();
    eva.submit(&request).await.unwrap();
    starts.recv().await.unwrap().unwrap();
    link.close().await;

    let successor = server
        .machine(delegating("[userId: w2, role: worker, trustedNode: true]"))
        .await;
    tokio::spawn(
        service::serve(&successor.handle(), "append", 1, append)
            .await
            .unwrap(),
    );

    assert_eq!(
        eva.fetch::<Value>(request.id(), LONG).await.unwrap(),
        json!([1])
    );
}

/// Starts an instance of the service `slow`. Unless a request is `quick`, it counts itself in
/// `running` and waits for `gate`.
async fn start_gated_instance(
    server: &Server,
    concurrency: usize,
    gate: &Arc<Semaphore>,
    running: &Arc<AtomicUsize>,
) {
    let gate = gate.clone();
    let running = running.clone();
    let instance = service::serve(
        &server.system,
        "slow",
        concurrency,
        move |_, body: Value| {
            let gate = gate.clone();
            let running = running.clone();
            async move {
                if body["quick"].is_null() {
                    running.fetch_add(1, SeqCst);
                    drop(gate.acquire().await);
                }
                Ok(())
            }
        },
    );

    tokio::spawn(instance.await.unwrap());
}

#[tokio::test]
async fn instances_share_the_requests() {
    let server = in_memory().await;
    let gate = Arc::new(Semaphore::new(0));
    let running = Arc::default();
    for _ in 0..3 {
        start_gated_instance(&server, 1, &gate, &running).await;
    }

    let eva = server.user(EVA).await;
    let slow = || call(&eva, "slow", json!({}));
    let open = async {
        wait_until("three run at once", async || running.load(SeqCst) == 3).await;
        gate.add_permits(1);
    };

    let (a, b, c, ()) = tokio::join!(slow(), slow(), slow(), open);
    assert_eq!(
        (a.and(b).and(c).unwrap(), running.load(SeqCst)),
        (Value::Null, 3)
    );
}

#[tokio::test]
async fn no_user_and_no_organisation_occupies_a_whole_instance() {
    let server = in_memory().await;
    let gate = Arc::new(Semaphore::new(0));
    let running = Arc::default();
    start_gated_instance(&server, 8, &gate, &running).await;

    let flood = async |subject: &str| {
        let user = server.user(subject).await;
        for _ in 0..64 {
            user.submit(&Request::new("slow", &json!({})).unwrap())
                .await
                .unwrap();
        }
        assert_eq!(kind(call(&user, "slow", json!({})).await), Busy);
    };

    let quick = async |subject: &str| {
        call(
            &server.user(subject).await,
            "slow",
            json!({ "quick": true }),
        )
        .await
        .unwrap()
    };

    flood(EVA).await;
    quick("[userId: colleague, affiliation: X]").await;
    flood("[userId: max, affiliation: X]").await;
    flood("[userId: ida, affiliation: X]").await;
    flood("[userId: leo, affiliation: Y]").await;
    quick("[userId: zoe, affiliation: Z]").await;
    gate.add_permits(1);

    wait_until("the floods are served too", async || {
        running.load(SeqCst) == 4 * 64
    })
    .await;
}

#[tokio::test]
async fn nothing_waits_for_ever() {
    let mut lifetimes = Lifetimes::default();
    lifetimes.request = Duration::from_secs(1);
    lifetimes.response = Duration::from_secs(2);

    let server = start(Space::builder().open().unwrap(), lifetimes).await;
    let eva = server.user(EVA).await;
    assert_eq!(kind(call(&eva, "unheard of", json!({})).await), NotFound);

    let instance = tokio::spawn(
        service::serve(&server.system, "append", 1, append)
            .await
            .unwrap(),
    );

    let done = Request::new("append", &json!({ "n": 1 })).unwrap();
    assert_eq!(eva.call::<Value>(&done, LONG).await.unwrap(), json!([1]));

    instance.abort();
    instance.await.unwrap_err();

    // With no instance left, what has run is still answered as it was.
    let (again, new) = tokio::join!(
        eva.call::<Value>(&done, LONG),
        call(&eva, "append", json!({}))
    );
    assert_eq!((again.unwrap(), kind(new)), (json!([1]), Busy));

    eva.submit(&Request::new("unheard of", &json!({})).unwrap())
        .await
        .unwrap();

    server
        .system
        .read(RESPONSES, &Query::all().count(1), LONG)
        .await
        .unwrap();

    let empty = |name| {
        server
            .space
            .committed(name, &Query::all())
            .unwrap()
            .is_empty()
    };

    wait_until("the response expires", async || {
        empty(RESPONSES) && empty(REQUESTS)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volatile_request_stays_off_the_disk_however_large() {
    let folder = tempfile::tempdir().unwrap();
    let server = on_disk(&folder.path().join("db")).await;
    let echo = |_, body: Value| async { Ok(body) };
    tokio::spawn(
        service::serve(&server.system, "echo", 1, echo)
            .await
            .unwrap(),
    );

    let files = || ["db", "db-wal"].map(|name| std::fs::read(folder.path().join(name)).unwrap());
    let eva = server.user(EVA).await;
    let before = files();
    let body = json!({ "text": "x".repeat(20 << 20) });
    let request = Request::new("echo", &body).unwrap().volatile();
    assert!(eva.call::<Value>(&request, LONG).await.unwrap() == body);
    assert!(files() == before);

    call(&eva, "echo", json!({})).await.unwrap();
    assert!(files() != before);
}

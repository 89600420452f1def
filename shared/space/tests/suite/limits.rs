//! Past a limit the refusal is clear, and other users are not affected.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::crypto::rustls::QuicClientConfig;
use quinn::{Connection, RecvStream, SendStream};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};
use space::ErrorKind::{Busy, Invalid};
use space::{Error, Query, Result, Timeout};
use tokio::task::JoinSet;

use crate::support::*;

/// A peer that speaks the wire protocol by hand.
struct RawPeer(Connection);

impl RawPeer {
    async fn dial(server: &Server) -> Self {
        let mut roots = rustls::RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_slice(server.authority.pem().as_bytes()).unwrap())
            .unwrap();

        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        tls.alpn_protocols = vec![b"space/1".to_vec()];

        let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
        let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let connecting = endpoint.connect_with(config, server.address[0], space::net::SERVER_NAME);
        Self(connecting.unwrap().await.unwrap())
    }

    async fn enter(server: &Server, subject: &str) -> Self {
        let peer = Self::dial(server).await;
        let hello = json!({ "enter": { "token": server.token(subject), "hosts_space": false } });
        peer.ask(&hello.to_string()).await.unwrap();
        peer
    }

    async fn send(&self, length: usize, body: &str) -> (SendStream, RecvStream) {
        let (mut send, receive) = self.0.open_bi().await.unwrap();
        send.write_all(&[&(length as u32).to_be_bytes(), body.as_bytes()].concat())
            .await
            .unwrap();
        (send, receive)
    }

    async fn ask(&self, body: &str) -> Result<Value> {
        answer(&mut self.send(body.len(), body).await.1).await
    }
}

async fn next_length(stream: &mut RecvStream) -> usize {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await.unwrap();
    u32::from_be_bytes(length) as usize
}

async fn answer(stream: &mut RecvStream) -> Result<Value> {
    let mut body = vec![0; next_length(stream).await];
    stream.read_exact(&mut body).await.unwrap();
    serde_json::from_slice(&body).unwrap()
}

#[track_caller]
fn assert_refused<T>(outcome: std::result::Result<T, Error>, kind: space::ErrorKind, words: &str) {
    let error = outcome.map(drop).unwrap_err();
    assert!(
        error.kind() == kind && error.to_string().contains(words),
        "{error:?}"
    );
}

#[tokio::test]
async fn the_wire_form_is_stable_and_takes_fields_from_newer_peers() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let peer = RawPeer::enter(&server, "[userId: eva]").await;
    let write = r#"{"call":{"operate":{"kind":"write","container":"c","timeout_ms":0,"new":1,
                    "entries":[{"type":"T","value":1,"key":"k","labels":["l"],"new":1}]}},"new":1}"#;
    assert_eq!(peer.ask(write).await.unwrap(), json!([]));

    let read = r#"{"call":{"operate":{"kind":"read","container":"c","query":"key(k)"}}}"#;
    let mut entry = peer.ask(read).await.unwrap()[0].take();
    assert!(entry["seq"].take().is_u64());
    assert_eq!(
        entry,
        json!({ "type": "T", "value": 1, "key": "k", "labels": ["l"], "seq": null })
    );

    for bad in ["", "{", r#"{"call":"teleport"}"#, &"[".repeat(100_000)] {
        assert_refused(peer.ask(bad).await, Invalid, "malformed message");
    }
}

#[tokio::test]
async fn a_stranger_gets_one_small_message_and_one_stream() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let stranger = RawPeer::dial(&server).await;
    let (_send, mut receive) = stranger.send(17 << 10, "").await;
    assert!(
        tokio::time::timeout(Duration::from_millis(100), stranger.0.open_bi())
            .await
            .is_err()
    );

    assert_refused(
        answer(&mut receive).await,
        Invalid,
        "over the limit of 16384",
    );

    let call = RawPeer::dial(&server)
        .await
        .ask(r#"{"call":"containers"}"#)
        .await;
    assert_refused(call, Invalid, "malformed message");

    let nested = r#"{"gate":{"$serde_json::private::RawValue":"[[[1]]]"}}"#;
    assert_refused(
        RawPeer::dial(&server).await.ask(nested).await,
        Invalid,
        "no field may begin",
    );
}

#[tokio::test]
async fn an_entry_that_could_not_be_read_back_is_refused() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let nested = |depth| item((0..depth).fold(json!(0), |inner, _| json!([inner])));
    let eva = server.user("[userId: eva]").await;
    for space in [&server.system, &eva] {
        write(space, "c", nested(64)).await.unwrap();
        assert_eq!(
            take(space, "c", "any(ALL)").await.unwrap()[0],
            nested(64).value
        );

        assert_refused(
            write(space, "c", nested(65)).await,
            Invalid,
            "nests at most 64",
        );

        assert_refused(
            write(space, "c", item(0).with_key("k".repeat(1025))).await,
            Invalid,
            "1024 bytes",
        );

        let poison = item(json!({ "!": 0, "$serde_json::private::RawValue": 0 }));
        assert_refused(
            write(space, "c", poison).await,
            Invalid,
            "no field may begin",
        );
    }

    assert_refused(
        write(&server.system, "c", item("x".repeat(121 << 20))).await,
        Invalid,
        "120 MiB",
    );

    let oversized = (0..257).fold(eva, |eva, n| eva.with_context("name", &n.to_string()));
    assert_refused(
        read(&oversized, "c", "any(ALL)").await,
        Invalid,
        "at most 256 values",
    );
}

#[tokio::test]
async fn a_user_s_size_and_rate_are_limited_across_connections() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let mut small = identity("[userId: FW24]");
    small.max_bytes = 1000;
    small.max_rate = 2;

    let first = server.machine(small.clone()).await;
    let second = server.machine(small).await;

    assert_refused(
        write(&first.handle(), "c", item("x".repeat(5 << 20))).await,
        Invalid,
        "limit of 1000",
    );

    let mut outcomes = Vec::new();
    for _ in 0..200 {
        outcomes.push(write(&first.handle(), "c", item(1)).await);
    }

    assert!(outcomes[..9].iter().all(Result::is_ok));

    let second = second.handle();
    let again = tokio::join!(
        second.containers(),
        second.containers(),
        second.containers()
    );

    assert_refused(
        again.0.and(again.1).and(again.2),
        Busy,
        "2 operations a second",
    );
    write(&server.user("[userId: eva]").await, "c", item(1))
        .await
        .unwrap();
}

#[tokio::test]
async fn blocked_operations_and_transactions_leave_room_for_what_ends_them() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    let eva = server.user("[userId: eva]").await;
    let mut takes = JoinSet::new();
    let mut open = Vec::new();

    for _ in 0..513 {
        let eva = eva.clone();
        takes.spawn(async move {
            eva.take("c", &Query::all().count(1), Timeout::FOREVER)
                .await
        });
    }

    assert_refused(
        takes.join_next().await.unwrap().unwrap(),
        Busy,
        "512 operations are blocked",
    );

    for _ in 0..256 {
        open.push(eva.begin(LONG).await.unwrap());
    }

    assert_refused(eva.begin(LONG).await, Busy, "256 transactions are open");
    eva.write("c", (0..512).map(item), Timeout::ZERO)
        .await
        .unwrap();
    assert!(takes.join_all().await.iter().all(Result::is_ok));
}

#[tokio::test]
async fn a_user_has_a_limited_number_of_connections() {
    let server = Server::start(&[], "").await;
    let token = server.token("[userId: eva]");
    let sign_in = || {
        server
            .space
            .sign_in(space::Credential::Token(token.clone()))
    };

    let mut sessions: Vec<_> = (0..256).map(|_| sign_in().unwrap()).collect();

    assert_refused(
        server.dialer().connect(&server.address, Some(&token)).await,
        Busy,
        "256 connections",
    );
    server.user("[userId: max]").await;
    sessions.pop();
    server.user("[userId: eva]").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_that_stops_reading_or_sending_holds_a_bounded_amount_and_stalls_nobody() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    write(
        &server.system,
        "c",
        item("x".repeat(100 << 20)).with_key("large"),
    )
    .await
    .unwrap();

    let eva = server.user("[userId: eva]").await;
    let peer = RawPeer::enter(&server, "[userId: max]").await;
    let read = r#"{"call":{"operate":{"kind":"read","container":"c","query":"key(large)"}}}"#;
    let mut stalled = Vec::new();

    for _ in 0..2 {
        let (send, mut receive) = peer.send(read.len(), read).await;
        assert!(next_length(&mut receive).await > 100 << 20);
        stalled.push((send, receive));
    }

    assert_refused(peer.ask(read).await, Busy, "waiting for you to read");
    let mut first = peer.send(128 << 20, "{").await;
    let mut second = peer.send(128 << 20, "{").await;
    let refusal = tokio::select! {
        refusal = answer(&mut first.1) => refusal,
        refusal = answer(&mut second.1) => refusal,
    };
    assert_refused(refusal, Busy, "too many bytes of your operations");
    write(&eva, "c", item(1).with_key("small")).await.unwrap();

    assert_eq!(take(&eva, "c", "key(small)").await.unwrap(), json!([1]));
}

#[tokio::test]
async fn one_user_s_slow_queries_cannot_keep_the_space_to_themselves() {
    let server = Server::start(&["c"], PERMIT_ALL).await;
    server
        .system
        .write("c", (0..2000).map(|n| item([n])), Timeout::ZERO)
        .await
        .unwrap();

    let sign_in = |subject| {
        server
            .space
            .sign_in(space::Credential::Token(server.token(subject)))
    };

    let eva = sign_in("[userId: eva]").unwrap();
    let max = sign_in("[userId: max]").unwrap();
    let slow = query(&format!("query({})", ["0 = x"; 200].join(" or ")));
    let start = Instant::now();
    let ask = async || max.read("c", &slow, Timeout::ZERO).await;
    let mut outcome = ask().await;

    while outcome.is_ok() && start.elapsed() < LONG {
        outcome = ask().await;
    }

    assert_refused(outcome, Busy, "your queries take too long");
    assert_eq!(read(&eva, "c", "fifo(1)").await.unwrap(), json!([[0]]));

    wait_until("max is served again", async || {
        read(&max, "c", "fifo(1)").await.is_ok()
    })
    .await;
}

//! The details of errors, which callers act on and which stay off the wire.

use std::net::UdpSocket;
use std::ops::Range;

use rcgen::{CertificateParams, date_time_ymd};
use serde_json::json;
use space::ErrorDetail::{CertificateOutOfDate, NoAnswer, RequestDenied};
use space::ErrorKind::Unreachable;
use space::net::{Certified, Dialer, Listener, SERVER_NAME};
use space::service::{REQUESTS, Request};
use space::{Error, Result};

use crate::support::*;

/// The years of a certificate that has expired, and of one that is not yet valid.
const OUT_OF_DATE: [Range<i32>; 2] = [1990..1991, 3000..3001];

fn valid_during(authority: &Authority, name: &str, years: Range<i32>) -> Certified {
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.not_before = date_time_ymd(years.start, 1, 1);
    params.not_after = date_time_ymd(years.end, 1, 1);

    let (certificate, key) = authority.sign(params);
    Certified::from_pem(&certificate.pem(), &key.serialize_pem()).unwrap()
}

#[track_caller]
fn assert_unreachable<T>(outcome: Result<T>, detail: Option<space::ErrorDetail>) {
    let error = outcome.map(drop).unwrap_err();
    assert_eq!(
        (error.kind(), error.detail()),
        (Unreachable, detail),
        "{error}"
    );
}

#[tokio::test]
async fn a_detail_changes_neither_the_wire_form_nor_equality() {
    let server = Server::start(&[REQUESTS], "").await;
    let eva = server.user("[userId: eva]").await;
    let error = eva
        .submit(&Request::new("any", &0).unwrap())
        .await
        .unwrap_err();
    assert_eq!(error.detail(), Some(RequestDenied));

    let sent = serde_json::to_value(&error).unwrap();
    let message = "the policy does not permit this write to `requestC`";
    assert_eq!(sent, json!({ "kind": "denied", "message": message }));

    let received: Error = serde_json::from_value(sent).unwrap();
    assert_eq!(received.detail(), None);
    assert_eq!(received, error);
}

#[tokio::test]
async fn a_silent_address_is_told_apart_from_one_that_is_not_trusted() {
    let server = Server::start(&[], "").await;
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let dialer = Dialer::new(&Authority::new().pem(), None).unwrap();

    assert_unreachable(dialer.connect(&server.address, None).await, None);
    assert_unreachable(dialer.connect(&[], None).await, None);

    let both = [server.address[0], silent.local_addr().unwrap()];
    assert_unreachable(dialer.connect(&both, None).await, Some(NoAnswer));
}

#[tokio::test]
async fn a_listener_s_certificate_that_is_out_of_date_is_named() {
    let space = space_with(&[], "").await;
    let authority = Authority::new();
    let dialer = Dialer::new(&authority.pem(), None).unwrap();

    for years in OUT_OF_DATE {
        let own = valid_during(&authority, SERVER_NAME, years);
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let listener = Listener::start(&space, socket, &authority.pem(), own, ()).unwrap();

        let outcome = dialer.connect(&[listener.address().unwrap()], None).await;
        assert_unreachable(outcome, Some(CertificateOutOfDate));
    }
}

#[tokio::test]
async fn a_dialer_s_certificate_that_is_out_of_date_is_named() {
    let server = Server::start(&[], "").await;

    for years in OUT_OF_DATE {
        let own = valid_during(&server.authority, "machine", years);
        let dialer = Dialer::new(&server.authority.pem(), Some(own)).unwrap();

        let outcome = dialer.connect(&server.address, None).await;
        assert_unreachable(outcome, Some(CertificateOutOfDate));
    }
}

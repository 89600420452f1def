//! Opening connections.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use quinn::{ClientConfig, Connection, ConnectionError, Endpoint};
use rustls::AlertDescription;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::link::{Link, Transport, connection_error};
use super::quic::{self, Certified, SERVER_NAME};
use super::serve::serve;
use super::udp::dialing_endpoint;
use super::wire::{Hello, HelloReply, MAX_HELLO_BYTES, Stream};
use crate::session::unauthenticated;
use crate::{Attributes, Credential, Error, ErrorDetail, Result, Space};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const HELLO_TIMEOUT: Duration = Duration::from_secs(30);

/// Connects to listeners that one CA has certified.
///
/// Each method tries all the given addresses at once, each from a new socket, and uses the first to
/// complete its handshake. An address has 5 seconds for that.
#[derive(Clone)]
pub struct Dialer(ClientConfig);

impl Dialer {
    /// A dialer that trusts the CA in `ca_pem`. With a certificate of its own, it can authenticate
    /// without a token.
    pub fn new(ca_pem: &str, own: Option<Certified>) -> Result<Self> {
        quic::client(ca_pem, own).map(Self)
    }

    /// Puts one question to the listener's [`Gate`](super::Gate), without authenticating.
    pub async fn ask_gate<T: DeserializeOwned>(
        &self,
        addresses: &[SocketAddr],
        question: &impl Serialize,
    ) -> Result<T> {
        let hello = Hello::Gate(serde_json::to_value(question).map_err(Error::invalid)?);
        let (connection, endpoint) = self.dial(addresses).await?;
        let answer = send_hello(&connection, &hello).await;

        let transport = Transport::Quic(connection, Some(endpoint));
        Link::new(transport, Attributes::new()).close().await;

        answer
    }

    /// Connects, and authenticates with the token, or without one with the dialer's certificate.
    pub async fn connect(&self, addresses: &[SocketAddr], token: Option<&str>) -> Result<Link> {
        let (connection, endpoint) = self.dial(addresses).await?;
        let hello = Hello::Enter {
            token: token.map(str::to_owned),
            hosts_space: false,
        };
        authenticate(connection, endpoint, hello).await
    }

    /// Connects with the dialer's certificate, and lets the listener operate on `space`, whose
    /// aspects authenticate the listener by its certificate.
    pub async fn connect_hosting(&self, addresses: &[SocketAddr], space: &Space) -> Result<Link> {
        let (connection, endpoint) = self.dial(addresses).await?;
        let certificate = quic::peer_certificate(&connection)
            .ok_or_else(|| unauthenticated("the listener has no certificate"))?;
        let session = space.open_session(Credential::Certificate(certificate))?;

        let hello = Hello::Enter {
            token: None,
            hosts_space: true,
        };
        let link = authenticate(connection.clone(), endpoint, hello).await?;

        tokio::spawn(serve(space.clone(), session, connection));
        Ok(link)
    }

    async fn dial(&self, addresses: &[SocketAddr]) -> Result<(Connection, Endpoint)> {
        let mut attempts: JoinSet<_> = addresses
            .iter()
            .map(|&address| handshake(self.0.clone(), address))
            .collect();

        let mut failures = Vec::new();
        while let Some(attempt) = attempts.join_next().await {
            match attempt.unwrap_or_else(|error| Err(Error::unreachable(error))) {
                Ok(connected) => return Ok(connected),
                Err(failure) => failures.push(failure),
            }
        }

        Err(combine_failures(&failures))
    }
}

/// Looks up `HOST:PORT`. Returns at most 16 addresses, and waits at most 10 seconds.
pub async fn resolve(address: &str) -> Result<Vec<SocketAddr>> {
    let cannot = |cause: &dyn std::fmt::Display| format!("cannot resolve `{address}`: {cause}");
    match timeout(Duration::from_secs(10), tokio::net::lookup_host(address)).await {
        Ok(Ok(found)) => Ok(found.take(16).collect()),
        Ok(Err(error)) if error.kind() == std::io::ErrorKind::InvalidInput => {
            Err(Error::invalid(cannot(&"expected HOST:PORT")))
        }
        Ok(Err(error)) => Err(Error::unreachable(cannot(&error))),
        Err(_) => Err(Error::unreachable(cannot(&"DNS does not answer"))),
    }
}

/// Looks up each `HOST:PORT`, and returns all their addresses, sorted. A failure is returned only
/// if there is no address at all.
pub async fn resolve_all(names: &[String]) -> Result<Vec<SocketAddr>> {
    let mut found = Vec::new();
    let mut failure = None;
    for name in names {
        match resolve(name).await {
            Ok(addresses) => found.extend(addresses),
            Err(error) => failure = failure.or(Some(error)),
        }
    }

    found.sort();
    found.dedup();

    match failure {
        Some(error) if found.is_empty() => Err(error),
        _ => Ok(found),
    }
}

/// One error for all the addresses that were tried.
fn combine_failures(failures: &[Error]) -> Error {
    if failures.is_empty() {
        return Error::unreachable("there is no address to connect to");
    }

    // The failures come in any order, so the choice of detail must not depend on it.
    let detail = [ErrorDetail::NoAnswer, ErrorDetail::CertificateOutOfDate]
        .into_iter()
        .find(|&detail| {
            failures
                .iter()
                .any(|failure| failure.detail() == Some(detail))
        });

    let messages: Vec<String> = failures.iter().map(Error::to_string).collect();
    Error::unreachable(messages.join("; ")).with_detail(detail)
}

async fn handshake(config: ClientConfig, address: SocketAddr) -> Result<(Connection, Endpoint)> {
    let cannot = |cause: &dyn std::fmt::Display| {
        Error::unreachable(format!(
            "cannot reach {address}: {}",
            text::printable(&cause.to_string())
        ))
    };

    let local: SocketAddr = if address.is_ipv4() {
        (Ipv4Addr::UNSPECIFIED, 0).into()
    } else {
        (Ipv6Addr::UNSPECIFIED, 0).into()
    };
    let endpoint = dialing_endpoint(local).map_err(|error| cannot(&error))?;
    let connecting = endpoint
        .connect_with(config, address, SERVER_NAME)
        .map_err(|error| cannot(&error))?;

    match timeout(HANDSHAKE_TIMEOUT, connecting).await {
        Ok(Ok(connection)) => Ok((connection, endpoint)),
        Ok(Err(error @ ConnectionError::ConnectionClosed(_)))
            if quic::is_alert(&error, AlertDescription::NoApplicationProtocol) =>
        {
            Err(cannot(
                &"it speaks no version of the protocol that this release does; upgrade the older side",
            ))
        }
        Ok(Err(error)) => Err(cannot(&error).with_detail(quic::detail_of(&error))),
        Err(_) => Err(cannot(&"no answer over UDP").with_detail(Some(ErrorDetail::NoAnswer))),
    }
}

async fn authenticate(connection: Connection, endpoint: Endpoint, hello: Hello) -> Result<Link> {
    quic::raise_limits(&connection);
    let HelloReply { attributes } = send_hello(&connection, &hello).await?;
    Ok(Link::new(
        Transport::Quic(connection, Some(endpoint)),
        attributes,
    ))
}

async fn send_hello<T: DeserializeOwned>(connection: &Connection, hello: &Hello) -> Result<T> {
    let exchange = async {
        let mut stream = Stream::new(connection.open_bi().await.map_err(connection_error)?);
        stream.send(hello).await?;
        stream.receive::<Result<T>>(MAX_HELLO_BYTES).await
    };

    let answer = timeout(HELLO_TIMEOUT, exchange)
        .await
        .map_err(|_| Error::unreachable("the server does not answer"))?;
    answer.map_err(|error| connection.close_reason().map_or(error, connection_error))?
}

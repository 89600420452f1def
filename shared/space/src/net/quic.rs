//! TLS and QUIC settings.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    ClientConfig, Connection, ConnectionError, EndpointConfig, ServerConfig, TransportConfig,
    VarInt,
};
use rustls::AlertDescription;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;

use super::wire::{ALPN, MAX_HELLO_BYTES};
use crate::tls::{certificates, provider, roots};
use crate::{Error, ErrorDetail, Result};

/// The name in a listener's certificate. Peers trust a private CA, so a listener is known by that
/// CA's signature on this name, wherever it moves. No other certificate may bear it.
pub const SERVER_NAME: &str = "space.invalid";

/// A silent peer counts as gone after this long.
const IDLE_TIMEOUT_MS: u32 = 10_000;
/// How often a dialer sends a keep-alive, and so how soon it learns that the listener has
/// restarted. It is most of what an idle connection costs.
const KEEP_ALIVE: Duration = Duration::from_secs(4);
/// Operations at once on a new connection. Each costs memory even while it is unused, so the number
/// grows only with need.
pub(super) const INITIAL_STREAMS: u32 = 24;
/// The most bytes that a connection buffers for us, once it has authenticated.
const RECEIVE_WINDOW: u32 = 4 << 20;

/// A certificate with its private key.
pub struct Certified {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Certified {
    /// Reads a certificate, or a chain that begins with it, and its private key.
    pub fn from_pem(certificate: &str, key: &str) -> Result<Self> {
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .map_err(|error| Error::invalid(format!("bad private key: {error}")))?;
        Ok(Self {
            chain: certificates(certificate)?,
            key,
        })
    }
}

/// The settings of a new connection, with room for the hello and no more. [`raise_limits`] follows
/// authentication.
fn transport(keep_alive: Option<Duration>) -> Arc<TransportConfig> {
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(1u32.into())
        .max_concurrent_uni_streams(0u32.into())
        .receive_window((MAX_HELLO_BYTES + 4).into())
        .datagram_receive_buffer_size(None)
        .initial_rtt(Duration::from_millis(100))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .keep_alive_interval(keep_alive);

    Arc::new(transport)
}

pub(super) fn raise_limits(connection: &Connection) {
    connection.set_max_concurrent_bi_streams(INITIAL_STREAMS.into());
    connection.set_receive_window(RECEIVE_WINDOW.into());
}

pub(super) fn client(ca_pem: &str, own: Option<Certified>) -> Result<ClientConfig> {
    let tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(Error::invalid)?
        .with_root_certificates(roots(ca_pem)?);

    let mut tls = match own {
        Some(Certified { chain, key }) => tls
            .with_client_auth_cert(chain, key)
            .map_err(Error::invalid)?,
        None => tls.with_no_client_auth(),
    };
    tls.alpn_protocols = vec![ALPN.to_vec()];
    tls.resumption = rustls::client::Resumption::disabled();

    let mut config = ClientConfig::new(Arc::new(
        QuicClientConfig::try_from(tls).map_err(Error::invalid)?,
    ));
    config.transport_config(transport(Some(KEEP_ALIVE)));

    Ok(config)
}

pub(super) fn server(
    ca_pem: &str,
    Certified { chain, key }: Certified,
) -> Result<(EndpointConfig, ServerConfig)> {
    // With keys that outlive a restart, we can tell the last run's peers to dial again at once.
    let secret = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, key.secret_der()),
        b"stateless reset",
    );

    let mut endpoint =
        EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref())));
    endpoint
        .cid_generator(|| Box::new(quinn_proto::RandomConnectionIdGenerator::new(8)))
        .min_reset_interval(Duration::from_micros(50));

    let verifier = WebPkiClientVerifier::builder_with_provider(roots(ca_pem)?, provider())
        .allow_unauthenticated();
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(Error::invalid)?
        .with_client_cert_verifier(verifier.build().map_err(Error::invalid)?)
        .with_single_cert(chain, key)
        .map_err(Error::invalid)?;
    tls.alpn_protocols = vec![ALPN.to_vec()];

    // A resumed session would bring back a certificate without checking it.
    tls.send_tls13_tickets = 0;
    let mut config = ServerConfig::with_crypto(Arc::new(
        QuicServerConfig::try_from(tls).map_err(Error::invalid)?,
    ));

    config
        .transport_config(transport(None))
        .max_incoming(4096)
        .incoming_buffer_size(32 << 10);

    Ok((endpoint, config))
}

/// The certificate whose key the peer has proved to hold.
pub(super) fn peer_certificate(connection: &Connection) -> Option<Vec<u8>> {
    let chain = connection
        .peer_identity()?
        .downcast::<Vec<CertificateDer>>()
        .ok()?;
    chain.first().map(|certificate| certificate.to_vec())
}

/// Whether either side ended the connection with this TLS alert.
pub(super) fn is_alert(error: &ConnectionError, alert: AlertDescription) -> bool {
    let code = match error {
        ConnectionError::TransportError(ours) => ours.code,
        ConnectionError::ConnectionClosed(theirs) => theirs.error_code,
        _ => return false,
    };
    code == quinn::TransportErrorCode::crypto(alert.into())
}

pub(super) fn detail_of(error: &ConnectionError) -> Option<ErrorDetail> {
    // TLS has the one alert for a certificate that is too old and for one that is too new.
    is_alert(error, AlertDescription::CertificateExpired)
        .then_some(ErrorDetail::CertificateOutOfDate)
}

//! The HTTP client for identity providers and webhooks.
//!
//! It trusts the system's root certificates, honours the usual proxy variables except for loopback,
//! follows no redirect, and bounds the time and the size of every answer.
#![warn(missing_docs)]

mod url;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::de::DeserializeOwned;
use space::{Error, ErrorKind, Result};
use ureq::http::{HeaderName, HeaderValue, Response};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, Proxy};

pub use self::url::Url;

/// The largest body of an answer.
const MAX_BODY_BYTES: u64 = 1 << 20;

/// An HTTP client. A request fails only where no answer comes; any status is an [`Answer`].
#[derive(Clone)]
pub struct Client {
    direct: Agent,
    proxied: Agent,
}

/// Headers that are known to be well-formed. Their values do not print.
#[derive(Clone, Debug, Default, serde::Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct Headers(Vec<(HeaderName, HeaderValue)>);

/// A server's answer, whatever its status. Its body may have 1 MiB.
pub struct Answer {
    from: Url,
    status: u16,
    body: std::result::Result<Vec<u8>, ureq::Error>,
}

impl Client {
    /// A client for which `timeout` limits each whole exchange, from DNS to the last byte.
    pub fn new(timeout: Duration) -> Self {
        // This fails only if a provider is installed already.
        rustls::crypto::aws_lc_rs::default_provider()
            .install_default()
            .ok();

        let roots = rustls_native_certs::load_native_certs().certs;
        let roots = RootCerts::from(
            roots
                .iter()
                .map(|root| Certificate::from_der(root).to_owned()),
        );

        let agent = |proxy| {
            Agent::config_builder()
                .tls_config(TlsConfig::builder().root_certs(roots.clone()).build())
                .proxy(proxy)
                .timeout_global(Some(timeout))
                .max_redirects(0)
                // Requests are rare, and a kept connection would often be dead.
                .max_idle_connections(0)
                .http_status_as_error(false)
                .user_agent(concat!("spacewall/", env!("CARGO_PKG_VERSION")))
                .accept("application/json")
                .build()
                .new_agent()
        };

        Self {
            direct: agent(None),
            proxied: agent(Proxy::try_from_env()),
        }
    }

    /// Sends a GET request.
    pub async fn get(&self, url: &Url) -> Result<Answer> {
        self.exchange(url, |agent, url| agent.get(&url.uri).call())
            .await
    }

    /// Sends a POST request with `fields` as a URL-encoded form.
    pub async fn post_form(&self, url: &Url, fields: &[(&'static str, &str)]) -> Result<Answer> {
        let fields: Vec<_> = fields
            .iter()
            .map(|&(name, value)| (name, value.to_owned()))
            .collect();
        self.exchange(url, |agent, url| agent.post(&url.uri).send_form(fields))
            .await
    }

    /// Sends a POST request with these headers, and with `json` as its body.
    pub async fn post_json(&self, url: &Url, headers: &Headers, json: String) -> Result<Answer> {
        let headers = headers.0.clone();
        self.exchange(url, |agent, url| {
            let mut request = agent.post(&url.uri).content_type("application/json");
            for (name, value) in headers {
                request = request.header(name, value);
            }
            request.send(json)
        })
        .await
    }

    /// Runs `send` on a blocking thread, and reads the answer's body.
    async fn exchange(
        &self,
        url: &Url,
        send: impl FnOnce(&Agent, &Url) -> std::result::Result<Response<Body>, ureq::Error>
        + Send
        + 'static,
    ) -> Result<Answer> {
        let agent = if url.is_loopback() {
            self.direct.clone()
        } else {
            self.proxied.clone()
        };

        let from = url.clone();
        let exchange = tokio::task::spawn_blocking(move || {
            let mut response = send(&agent, &from).map_err(|error| unreachable(&from, &error))?;
            let body = response
                .body_mut()
                .with_config()
                .limit(MAX_BODY_BYTES)
                .read_to_vec();

            Ok(Answer {
                from,
                status: response.status().as_u16(),
                body,
            })
        });

        exchange.await.map_err(|error| unreachable(url, &error))?
    }
}

impl Answer {
    /// The HTTP status code.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// Whether the status is from 200 to 299.
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Parses the body as JSON, whatever the status. Fails as [`ErrorKind::Unreachable`] if the
    /// body was cut off or too large, and as [`ErrorKind::Invalid`] if it is no `T`.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        let Self { from, status, body } = self;
        let body = body.as_ref().map_err(|error| unreachable(from, error))?;
        serde_json::from_slice(body).map_err(|error| {
            if !self.is_success() {
                return Error::invalid(format!("{from} answers with the status {status}"));
            }
            Error::invalid(format!(
                "{from} gives an answer that cannot be read: {}",
                text::printable(&error.to_string())
            ))
        })
    }
}

impl TryFrom<BTreeMap<String, String>> for Headers {
    type Error = String;

    fn try_from(written: BTreeMap<String, String>) -> std::result::Result<Self, String> {
        let mut headers = Vec::new();
        for (name, value) in &written {
            let invalid = || format!("`{name}` is not a valid header");
            let name: HeaderName = name.parse().map_err(|_| invalid())?;
            let mut value: HeaderValue = value.parse().map_err(|_| invalid())?;
            value.set_sensitive(true);
            headers.push((name, value));
        }

        Ok(Self(headers))
    }
}

fn unreachable(url: &Url, cause: &dyn std::fmt::Display) -> Error {
    let message = format!(
        "cannot reach {url}: {}",
        text::printable(&cause.to_string())
    );
    Error::new(ErrorKind::Unreachable, message)
}

//! Web addresses.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};
use space::{Error, Result};
use ureq::http::Uri;

/// An `http` or `https` address. It prints as its origin alone, since the rest may be a secret.
#[derive(Clone)]
pub struct Url {
    pub(crate) uri: Uri,
    written: String,
}

impl Url {
    /// The whole URL as it was written, with any secret in it.
    pub fn as_str(&self) -> &str {
        &self.written
    }

    /// Whether the host is `localhost` or a loopback address.
    pub fn is_loopback(&self) -> bool {
        let host = self.uri.host().unwrap_or_default().trim_matches(['[', ']']);
        host == "localhost"
            || host
                .parse::<IpAddr>()
                .is_ok_and(|address| address.is_loopback())
    }

    /// Returns the URL if it is `https` or on loopback. Any other would send secrets over a network
    /// in the clear, and is refused.
    pub fn confidential(self) -> Result<Self> {
        if self.uri.scheme_str() == Some("https") || self.is_loopback() {
            return Ok(self);
        }
        Err(Error::invalid(format!(
            "{self} needs https; plain http is for loopback only"
        )))
    }
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(written: &str) -> Result<Self> {
        let written = written.trim();
        let uri = written.parse::<Uri>().ok().filter(|uri| {
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
        });

        let uri =
            uri.ok_or_else(|| Error::invalid("expected a URL such as https://example.com/a"))?;
        Ok(Self {
            uri,
            written: written.to_owned(),
        })
    }
}

impl<'de> Deserialize<'de> for Url {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(de::Error::custom)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = self.uri.scheme_str().unwrap_or_default();
        let host = self.uri.host().unwrap_or_default();
        write!(formatter, "{scheme}://{host}")?;

        if let Some(port) = self.uri.port() {
            write!(formatter, ":{port}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::Url;

    #[test]
    fn plain_http_is_confidential_only_on_loopback() {
        let passes = |url: &str| url.parse::<Url>().and_then(Url::confidential).is_ok();
        for url in [
            "https://id.example",
            "http://127.0.0.1:80/a",
            "http://[::1]",
            "http://localhost",
        ] {
            assert!(passes(url), "{url}");
        }

        for url in [
            "http://id.example",
            "http://127.0.0.1@id.example",
            "http://127.0.0.1.example",
            "ftp://localhost",
            "id.example",
            "",
        ] {
            assert!(!passes(url), "{url}");
        }
    }

    #[test]
    fn only_the_origin_is_printed() {
        let url: Url = "https://me:secret@hooks.example:8443/secret?secret"
            .parse()
            .unwrap();
        assert_eq!(
            format!("{url} {url:?}"),
            "https://hooks.example:8443 https://hooks.example:8443"
        );
    }
}

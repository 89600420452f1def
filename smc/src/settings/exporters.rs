//! The tables `[metrics]` and `[webhook]` of `smc.toml`.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use console::Span;
use protocol::event::Kind;
use serde::{Deserialize, Deserializer, de};
use web::{Headers, Url};

/// The table `[metrics]` of `smc.toml`. Without it, nothing listens.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Metrics {
    pub(crate) listen: SocketAddr,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 9743).into(),
        }
    }
}

/// The table `[webhook]` of `smc.toml`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Webhook {
    pub(crate) url: Url,
    #[serde(default)]
    pub(crate) headers: Headers,
    /// The kinds of event that are posted.
    #[serde(default = "default_kinds", deserialize_with = "kinds")]
    pub(crate) kinds: Vec<Kind>,
    /// How long one post may take.
    #[serde(default = "seconds::<10>")]
    pub(crate) timeout: Span,
    /// How long a post is tried again before its events count as lost.
    #[serde(default = "seconds::<3600>")]
    pub(crate) give_up_after: Span,
}

fn default_kinds() -> Vec<Kind> {
    vec![Kind::Alert, Kind::Correlated]
}

/// Reads kinds by their names. `Kind`'s own `Deserialize` would take a misspelt one for `Other`.
fn kinds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Kind>, D::Error> {
    let names = Vec::<String>::deserialize(deserializer)?;
    names
        .iter()
        .map(|name| {
            name.parse()
                .map_err(|help| de::Error::custom(format!("`{name}`: {help}")))
        })
        .collect()
}

fn seconds<const COUNT: u64>() -> Span {
    Span(Duration::from_secs(COUNT))
}

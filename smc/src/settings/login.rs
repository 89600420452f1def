//! The tables `[login]` and `[certificates]` of `smc.toml`.

use std::time::Duration;

use console::Span;
use serde::Deserialize;

const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Login {
    /// How long a login lasts.
    pub(crate) token_lifetime: Span,
    /// How long one key signs tokens.
    pub(crate) key_lifetime: Span,
    /// Whether people may log in with a password. If not, only single sign-on and job tokens are
    /// left.
    pub(crate) passwords: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Certificates {
    pub(crate) server_lifetime: Span,
    pub(crate) agent_lifetime: Span,
}

impl Default for Login {
    fn default() -> Self {
        Self {
            token_lifetime: Span(DAY / 3),
            key_lifetime: Span(30 * DAY),
            passwords: true,
        }
    }
}

impl Default for Certificates {
    fn default() -> Self {
        Self {
            server_lifetime: Span(30 * DAY),
            agent_lifetime: Span(365 * DAY),
        }
    }
}

//! The changes that `diff` returns.

use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};

use crate::Packet;

/// One difference in what two rule sets do. It displays as its `text`, made safe to print.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change {
    /// What sort of difference it is.
    pub kind: ChangeKind,
    /// The difference in words, as in "now allows tcp/5432 from 10.2.0.0/16".
    pub text: String,
    /// A packet that the change affects. A line that is about no traffic in particular has none.
    pub example: Option<Packet>,
    /// The title of the new rule that gives the example its verdict.
    #[serde(default)]
    pub rule: Option<String>,
}

/// The sorts of [`Change`], in the order in which they are listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ChangeKind {
    /// What was refused is now accepted, or may be.
    Allowed,
    /// What was accepted, or might have been, is now always refused.
    Blocked,
    /// What was dropped is now rejected, or the reverse.
    Refusal,
    /// What was accepted now depends on run-time state such as a rate limit, or the reverse. Or it
    /// depends on other state than before.
    Limit,
    /// Verdicts are the same now, but differ once a rule has expired.
    Expiry,
    /// Other packets are logged, or with another prefix.
    Logging,
    /// Other packets are translated, or to another address or port.
    Nat,
    /// Something else that rules do to packets: marks, header fields, the answer of a reject.
    Effect,
    /// Audit mode is turned on or off, or would refuse other packets than before.
    Mode,
    /// The comparison ran out of budget, so more may change than is listed.
    Undecided,
    /// A kind that this version does not know, from a newer server.
    #[serde(other)]
    Other,
}

impl Change {
    pub(super) fn new(kind: ChangeKind, text: impl Into<String>) -> Self {
        Self {
            kind,
            text: text.into(),
            example: None,
            rule: None,
        }
    }
}

impl ChangeKind {
    /// Whether some packet can get another verdict through a change of this kind.
    pub fn affects_verdicts(self) -> bool {
        !matches!(self, Self::Logging | Self::Nat | Self::Effect | Self::Mode)
    }
}

impl Display for Change {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.write_str(&text::printable(&self.text))
    }
}

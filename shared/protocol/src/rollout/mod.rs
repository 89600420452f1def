//! The deployment protocol, as a pure state machine on each side.
//!
//! Both sides work from state, not from messages: a host always reports its whole [`Standing`],
//! and the [`Rollouts`] repeats the [`Order`] that this standing calls for. So a message may be
//! lost, late or repeated. Times are readings of a monotonic clock.

mod host;
mod rollouts;
mod run;
mod timing;
mod witnesses;

use std::time::Duration;

use ruleset::Digest;
use serde::{Deserialize, Serialize};

pub use host::{Action, Host, Ledger};
pub use rollouts::{Command, Rollouts};
pub use run::{Outcome, Proposal, ProposedTarget};
pub use timing::Timing;

// The name under which it was released.
#[doc(hidden)]
pub use Rollouts as Coordinator;

/// A rule set, as one deployment gave it to one host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub generation: u64,
    pub rules: Digest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum Order {
    /// Check that the kernel would take these rules.
    Stage {
        version: Version,
    },
    /// Run them, but revert unless this order is repeated, or an outcome comes, within the lease.
    Apply {
        version: Version,
        lease_ms: u64,
    },
    Commit {
        version: Version,
        keep_connections: bool,
    },
    Abort {
        version: Version,
    },
    /// All the steps in one, for an outcome that is already recorded.
    CatchUp {
        version: Version,
        keep_connections: bool,
    },
}

/// Where a host stands.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub confirmed: Option<Version>,
    /// The highest generation that it has heard of. It stages only a higher one.
    pub highest: u64,
    pub trial: Option<(Version, Phase)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Checking,
    Staged,
    Applying,
    Proved,
    /// It has the outcome, and is storing it.
    Committing,
    /// It has given up, and has yet to bring its old rules back.
    Reverting(String),
    /// It has given up, and runs its old rules.
    Failed(String),
}

impl Order {
    pub fn version(self) -> Version {
        match self {
            Self::Stage { version }
            | Self::Apply { version, .. }
            | Self::Commit { version, .. }
            | Self::Abort { version }
            | Self::CatchUp { version, .. } => version,
        }
    }

    pub fn brings_rules(self) -> bool {
        matches!(self, Self::Stage { .. } | Self::CatchUp { .. })
    }
}

impl Standing {
    fn phase_of(&self, version: Version) -> Option<&Phase> {
        self.trial
            .as_ref()
            .filter(|(tried, _)| *tried == version)
            .map(|(_, phase)| phase)
    }
}

fn generation(version: Option<Version>) -> u64 {
    version.map_or(0, |version| version.generation)
}

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

//! The deployment protocol, as two pure state machines: [`Rollouts`] in the SMC, and [`Host`] in
//! each agent.
//!
//! Every target stages the rules. Wave by wave, the targets then load them on trial and prove that
//! they still reach the SMC. Once all have, the SMC records a commit and tells them. A failure
//! before that aborts the deployment everywhere.
//!
//! Both sides work from state, not from messages: a host always reports its whole [`Standing`],
//! and the SMC repeats the [`Order`] that this standing calls for. So a message may be lost, late
//! or repeated. Times are readings of a monotonic clock.

mod host;
mod managed_host;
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
    /// A number that grows with each deployment to the host.
    pub generation: u64,
    /// The rule set's digest.
    pub rules: Digest,
}

/// What the SMC tells a host to do in a deployment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum Order {
    /// Store these rules, and check that the kernel would accept them.
    Stage {
        /// The rules.
        version: Version,
    },
    /// Load the staged rules on trial. Revert unless this order is repeated, or an outcome comes,
    /// within the lease.
    Apply {
        /// The staged rules.
        version: Version,
        /// The lease, in milliseconds.
        lease_ms: u64,
    },
    /// Keep the rules that are on trial.
    Commit {
        /// The rules on trial.
        version: Version,
        /// Whether open connections that the rules would refuse may go on.
        keep_connections: bool,
    },
    /// Drop the rules that are staged or on trial, and run the confirmed ones.
    Abort {
        /// The rules to drop.
        version: Version,
    },
    /// Stage, apply and commit in one, for a commit that is already recorded.
    CatchUp {
        /// The committed rules.
        version: Version,
        /// Whether open connections that the rules would refuse may go on.
        keep_connections: bool,
    },
}

/// A host's whole state in the deployment protocol, which it sends in every report.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// The last rules that it committed.
    pub confirmed: Option<Version>,
    /// The highest generation that it has been sent. It stages only a higher one.
    pub highest: u64,
    /// The rules that it is trying, and how far it has got.
    pub trial: Option<(Version, Phase)>,
}

/// How far a host has got with the rules that it is trying.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// It is checking that the kernel would accept them.
    Checking,
    /// The kernel would accept them. The host waits for the order to apply.
    Staged,
    /// It is loading them, or has yet to prove that it reaches the SMC.
    Applying,
    /// It runs them, is healthy, and has reached the SMC over a new connection.
    Proved,
    /// It has been told to commit, and is storing that.
    Committing,
    /// It has given up for this reason, and has yet to load its old rules.
    Reverting(String),
    /// It has given up for this reason, and runs its old rules.
    Failed(String),
}

impl Order {
    /// The rules that the order is about.
    pub fn version(self) -> Version {
        match self {
            Self::Stage { version }
            | Self::Apply { version, .. }
            | Self::Commit { version, .. }
            | Self::Abort { version }
            | Self::CatchUp { version, .. } => version,
        }
    }

    /// Whether the rule set must be sent with the order.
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

impl Phase {
    fn has_given_up(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::Reverting(_))
    }
}

fn generation(version: Option<Version>) -> u64 {
    version.map_or(0, |version| version.generation)
}

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

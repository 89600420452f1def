//! The deadlines and limits of a deployment.

use std::time::Duration;

/// The longest lease. A host that loses the SMC reverts within it, whatever the SMC asked for.
pub(super) const MAX_LEASE: Duration = Duration::from_secs(600);

/// The deadlines and limits that [`Rollouts`](super::Rollouts) works with.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How long staging, or one wave, may take.
    pub step: Duration,
    /// How long a host keeps rules on trial without an order from the SMC.
    pub lease: Duration,
    /// How many hosts of a deployment apply at once. Each opens a connection for its proof.
    pub at_once: usize,
}

impl Timing {
    /// The lease of a deployment to this many hosts.
    ///
    /// Leases are renewed, and proofs repeated, several times in each lease. A longer lease keeps
    /// the rate of that work at what it is for a hundred hosts.
    pub(super) fn lease_for(&self, targets: usize) -> Duration {
        let longer = self
            .lease
            .saturating_mul(u32::try_from(targets).unwrap_or(u32::MAX))
            / 100;
        longer.min(MAX_LEASE).max(self.lease)
    }
}

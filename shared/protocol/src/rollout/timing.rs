//! The deadlines and limits of a deployment.

use std::time::Duration;

/// Whatever the SMC asks for, a host that hears nothing reverts within this time.
pub(super) const MAX_LEASE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How long staging, or one wave, may take.
    pub step: Duration,
    /// How long a host keeps rules on trial without word from the SMC.
    pub lease: Duration,
    /// How many hosts of a deployment apply at once. Each opens a connection for its proof.
    pub at_once: usize,
}

impl Timing {
    /// Leases are renewed, and proofs repeated, several times in each lease. A longer one keeps
    /// that work for a large deployment at what it is for a hundred hosts.
    pub(super) fn lease_for(&self, targets: usize) -> Duration {
        let longer = self
            .lease
            .saturating_mul(u32::try_from(targets).unwrap_or(u32::MAX))
            / 100;
        longer.min(MAX_LEASE).max(self.lease)
    }
}

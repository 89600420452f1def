//! Checks that the SMC can still reach PostgreSQL.

use std::net::IpAddr;

use space::Storage;

/// Opens test connections to PostgreSQL, which a deployment or a ban must not cut off.
#[derive(Clone)]
pub(crate) struct DatabaseProbe {
    url: String,
    ca_pem: Option<String>,
}

impl DatabaseProbe {
    pub(crate) fn new(url: String, ca_pem: Option<String>) -> Self {
        Self { url, ca_pem }
    }

    /// Opens a new connection. If that is over TCP, returns its two ends: ours, then the
    /// database's.
    pub(crate) async fn reach(&self) -> space::Result<Option<[IpAddr; 2]>> {
        Storage::reach_postgres(&self.url, self.ca_pem.as_deref()).await
    }
}

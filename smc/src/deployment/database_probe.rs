//! Checks that the SMC can still reach PostgreSQL.

use std::net::IpAddr;

use space::Storage;

/// The way to PostgreSQL, which a deployment or a ban must not close.
#[derive(Clone)]
pub(crate) struct DatabaseProbe {
    url: String,
    ca_pem: Option<String>,
}

impl DatabaseProbe {
    pub(crate) fn new(url: String, ca_pem: Option<String>) -> Self {
        Self { url, ca_pem }
    }

    /// Opens a new connection, and returns its two ends if it is over TCP.
    pub(crate) async fn reach(&self) -> space::Result<Option<[IpAddr; 2]>> {
        Storage::reach_postgres(&self.url, self.ca_pem.as_deref()).await
    }
}

//! The version of `nft`. Finding it runs a program, so it is cached apart from the other facts.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::nft::Nft;

/// Clones share one cached value.
#[derive(Clone)]
pub(crate) struct NftVersion {
    nft: Nft,
    cached: Arc<Mutex<Option<String>>>,
}

impl NftVersion {
    pub(super) fn new(nft: Nft) -> Self {
        Self {
            nft,
            cached: Arc::default(),
        }
    }

    pub(super) fn get(&self) -> Option<String> {
        self.cached.lock().clone()
    }

    pub(crate) async fn refresh(&self) {
        let version = self.nft.version().await;
        *self.cached.lock() = version.ok();
    }

    /// Runs for ever, to notice an upgrade of the host.
    pub(crate) async fn refresh_hourly(self) {
        loop {
            tokio::time::sleep(Duration::from_secs(3600)).await;
            self.refresh().await;
        }
    }
}

//! Long-running tasks, and heavy work.

use space::{Error, ErrorKind, Result};
use tokio::task::JoinSet;

/// The tasks that run for as long as the server does. Each ends only with an error.
pub(crate) type Tasks = JoinSet<space::Error>;

/// Runs heavy work off the threads that serve the network.
pub(crate) async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Error::new(ErrorKind::Other, error.to_string()))?
}

//! The PostgreSQL store, which several nodes share and one at a time writes to.

mod batch;
mod lease;
mod server;

use std::sync::Arc;
use std::thread;

use tokio::runtime::{Builder, Handle, Runtime};

use self::lease::LeaderLease;
use self::server::{Server, has_tables, storage_error};
use super::{DeposedReceiver, Record, Store, Visitor, Write};
use crate::{Error, Result};

pub(super) struct Postgres {
    server: Server,
    /// None where we only read.
    lease: Option<Arc<LeaderLease>>,
    executor: DedicatedRuntime,
}

impl Postgres {
    /// Connects, and waits until this node is the active one.
    pub(super) async fn active(url: &str, ca_pem: Option<&str>) -> Result<Self> {
        let server = Server::new(url, ca_pem)?;
        let executor = DedicatedRuntime::start()?;
        let election = executor.handle.spawn(LeaderLease::acquire(server.clone()));
        let lease = election.await.map_err(Error::storage)??;
        Ok(Self {
            server,
            lease: Some(lease),
            executor,
        })
    }

    pub(super) async fn read_only(url: &str, ca_pem: Option<&str>) -> Result<Self> {
        let server = Server::new(url, ca_pem)?;
        if !has_tables(&server.connect().await?).await? {
            return Err(Error::storage("it holds no space"));
        }

        Ok(Self {
            server,
            lease: None,
            executor: DedicatedRuntime::start()?,
        })
    }
}

impl Store for Postgres {
    fn scan(&mut self, visit: Visitor) -> Result<()> {
        self.executor.run(scan(&self.server, visit))
    }

    fn commit(&mut self, writes: &[&Write]) -> Result<()> {
        let lease = self
            .lease
            .as_ref()
            .ok_or_else(|| Error::storage("it is open read-only"))?;
        self.executor.run(lease.commit(writes))
    }

    fn deposed_receiver(&self) -> Option<DeposedReceiver> {
        self.lease.as_deref().map(LeaderLease::deposed_receiver)
    }
}

async fn scan(server: &Server, visit: Visitor<'_>) -> Result<()> {
    const BEGIN: &str = "
        BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
        DECLARE entries CURSOR FOR
            SELECT container, seq, entry FROM space_entries ORDER BY container, seq";

    let client = server.connect().await?;
    client.batch_execute(BEGIN).await.map_err(storage_error)?;

    let specs = client
        .query("SELECT spec FROM space_containers", &[])
        .await
        .map_err(storage_error)?;
    for row in &specs {
        let json = row.try_get(0).map_err(storage_error)?;
        visit(Record::container(json)?)?;
    }

    loop {
        let rows = client
            .query_typed("FETCH 1000 FROM entries", &[])
            .await
            .map_err(storage_error)?;

        if rows.is_empty() {
            return Ok(());
        }

        for row in &rows {
            visit(Record::Entry {
                container: row.try_get(0).map_err(storage_error)?,
                seq: row.try_get(1).map_err(storage_error)?,
                json: row.try_get(2).map_err(storage_error)?,
            })?;
        }
    }
}

/// A runtime for the connections alone, so that a busy application cannot let the lease lapse.
/// Dropping it closes them.
struct DedicatedRuntime {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl DedicatedRuntime {
    fn start() -> Result<Self> {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("postgres")
            .enable_all()
            .build()
            .map_err(Error::storage)?;
        Ok(Self {
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        })
    }

    /// Runs `work` to its end. It blocks the calling thread, which may be another runtime's.
    fn run(&self, work: impl Future<Output = Result<()>> + Send) -> Result<()> {
        if Handle::try_current().is_err() {
            return self.handle.block_on(work);
        }
        let outcome = thread::scope(|scope| scope.spawn(|| self.handle.block_on(work)).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for DedicatedRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// The two ends of a new TCP connection to the server, if it is reached by TCP.
pub(super) async fn reach(
    url: &str,
    ca_pem: Option<&str>,
) -> Result<Option<[std::net::IpAddr; 2]>> {
    Server::new(url, ca_pem)?.reach().await
}

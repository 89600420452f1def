//! Leader election: becoming the one active node, and staying it.
//!
//! It rests on three things, all in PostgreSQL:
//! - An advisory lock picks the leader. The session that writes holds it, and it goes when that
//!   ends.
//! - A lease removes a stuck leader. The active node renews it; once it is stale, a standby ends
//!   that session.
//! - An epoch fences off old leaders. Each new one raises it, and a commit under an older one
//!   fails.
//!
//! Whatever locks the row of `space_node` goes to the server as one message together with its
//! commit, so that a node cannot pause while it holds that row.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::{Client, SimpleQueryMessage};

use super::batch::send;
use super::server::{LOCK_CLASS, Server, ensure_tables, has_tables, storage_error};
use crate::store::{DeposedReceiver, FORMAT, Write};
use crate::{Error, ErrorKind, Result};

/// How long after its last renewal a lease is stale.
const LEASE_TIME: Duration = Duration::from_secs(5);
/// How often the lease is renewed, a standby looks at it, and a lost connection is tried again.
const HEARTBEAT: Duration = Duration::from_millis(500);
/// A node that has not reached the database for this long assumes that another has taken over.
const LONGEST_OUTAGE: Duration = Duration::from_secs(30);

/// This node's term as the active one. Every commit goes through it.
pub(super) struct LeaderLease {
    server: Server,
    epoch: i64,
    session: Mutex<WriterSession>,
    deposed: watch::Sender<Option<Error>>,
}

/// The session that holds the lock and writes.
struct WriterSession {
    client: Option<Client>,
    /// Counted in the database too, which tells us whether a commit that was cut off went through.
    commits: i64,
}

/// The counters in the one row of `space_node`.
struct NodeRow {
    epoch: i64,
    commits: i64,
}

/// How a try at a commit failed.
enum CommitError {
    /// The server refused it, and has stored nothing.
    Refused(Error),
    /// The connection failed, so the commit may or may not have gone through.
    InDoubt(Error),
}

impl LeaderLease {
    /// Waits until this node is the active one.
    pub(super) async fn acquire(server: Server) -> Result<Arc<Self>> {
        let mut client = server.connect().await?;
        ensure_tables(&client).await?;
        let mut announced = false;
        let NodeRow { epoch, commits } = loop {
            match try_acquire(&client).await {
                Ok(Some(state)) => break state,
                Ok(None) if announced => {}
                Ok(None) => {
                    announced = true;
                    tracing::info!("another node is active; standing by");
                }
                Err(error) if client.simple_query("").await.is_ok() => return Err(error),
                Err(error) => {
                    tracing::warn!("{error}; connecting again");
                    client = reconnect(&server).await;
                    // The server may have restarted. Let the active node come back first.
                    sleep(LEASE_TIME).await;
                }
            }

            sleep(HEARTBEAT).await;
        };

        let session = Mutex::new(WriterSession {
            client: Some(client),
            commits,
        });

        let lease = Arc::new(Self {
            server,
            epoch,
            session,
            deposed: watch::Sender::new(None),
        });
        tokio::spawn(lease.clone().keep_renewing());

        Ok(lease)
    }

    pub(super) fn deposed_receiver(&self) -> DeposedReceiver {
        self.deposed.subscribe()
    }

    /// Stores the writes exactly once, and waits through an outage of the database to do so.
    pub(super) async fn commit(&self, writes: &[&Write]) -> Result<()> {
        let mut session = self.session.lock().await;
        let persist = async {
            let wanted = session.commits + 1;
            loop {
                match self.try_commit(&mut session, wanted, writes).await {
                    Ok(()) => return Ok(()),
                    Err(CommitError::Refused(error)) => return Err(error),
                    Err(CommitError::InDoubt(error)) => tracing::warn!("{error}; trying again"),
                }
                session.client = None;
                sleep(HEARTBEAT).await;
            }
        };

        self.while_active(persist).await?
    }

    /// Makes the commit numbered `wanted`, unless an earlier try has gone through.
    async fn try_commit(
        &self,
        session: &mut WriterSession,
        wanted: i64,
        writes: &[&Write],
    ) -> std::result::Result<(), CommitError> {
        self.resume(session, wanted)
            .await
            .map_err(CommitError::InDoubt)?;
        let client = match &session.client {
            Some(client) if session.commits < wanted => client,
            _ => return Ok(()),
        };

        // Under another epoch the count would be null, which its column refuses.
        let fenced_commit = format!(
            "UPDATE space_node SET commits = CASE WHEN epoch = {} THEN {wanted} END; COMMIT",
            self.epoch
        );

        let sent = async {
            send(client, writes).await?;
            client.batch_execute(&fenced_commit).await
        };

        let refusal = match sent.await {
            Ok(()) => {
                session.commits = wanted;
                return Ok(());
            }
            Err(error) if error.code() == Some(&SqlState::NOT_NULL_VIOLATION) => self.superseded(),
            Err(error) if is_refusal(&error) => storage_error(error),
            Err(error) => return Err(CommitError::InDoubt(storage_error(error))),
        };

        match client.batch_execute("ROLLBACK").await {
            Ok(()) => Err(CommitError::Refused(refusal)),
            Err(error) => Err(CommitError::InDoubt(storage_error(error))),
        }
    }

    /// Replaces a lost session. The database must have all our commits, and none past `at_most`.
    async fn resume(&self, session: &mut WriterSession, at_most: i64) -> Result<()> {
        if let Some(client) = &session.client
            && !client.is_closed()
        {
            return Ok(());
        }

        let client = self.server.connect().await?;
        let ours = format!("epoch = {}", self.epoch);

        // The server may not know yet that the old session is lost. Once we hold the lock, that
        // session can commit nothing more.
        let lock = format!(
            "SELECT 1 FROM space_node WHERE CASE WHEN {ours} THEN {} END",
            lock()
        );

        evict(&client, &ours).await?;
        let locked = first_row::<1>(&client, &lock).await?;
        match first_row(&client, "SELECT epoch, commits FROM space_node").await? {
            Some([epoch, _]) if epoch != self.epoch => Err(self.superseded()),
            _ if locked.is_none() => Err(Error::storage("our last session has yet to end")),
            Some([_, commits]) if (session.commits..=at_most).contains(&commits) => {
                *session = WriterSession {
                    client: Some(client),
                    commits,
                };
                Ok(())
            }
            _ => Err(self.depose("the database has gone back to an earlier state")),
        }
    }

    /// Renews the lease for as long as we are active, and then lets the lock go.
    async fn keep_renewing(self: Arc<Self>) {
        let renewals = async {
            let mut client = None;
            let mut last_contact = Instant::now();
            loop {
                match timeout(LEASE_TIME, self.renew(&mut client)).await {
                    Ok(Ok(())) => last_contact = Instant::now(),
                    _ if last_contact.elapsed() > LONGEST_OUTAGE => {
                        return self.depose("the database has been out of reach for too long");
                    }
                    _ => {}
                }

                sleep(HEARTBEAT).await;
            }
        };

        self.while_active(renewals).await.ok();
        self.session.lock().await.client = None;
    }

    /// Renews the lease once. `kept` is a connection of its own, which a long commit does not hold
    /// up.
    async fn renew(&self, kept: &mut Option<Client>) -> Result<()> {
        let client = match kept.take() {
            Some(client) => client,
            None => self.server.connect().await?,
        };

        let renew = format!(
            "SET LOCAL synchronous_commit = off;
             UPDATE space_node SET renewed = clock_timestamp() WHERE epoch = {} RETURNING epoch",
            self.epoch
        );

        first_row::<1>(&client, &renew)
            .await?
            .ok_or_else(|| self.superseded())?;
        *kept = Some(client);

        // A commit in progress looks after the session itself.
        let Ok(mut session) = self.session.try_lock() else {
            return Ok(());
        };

        let commits = session.commits;
        self.resume(&mut session, commits).await
    }

    /// Runs `work`, or fails as soon as this node is deposed.
    async fn while_active<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        tokio::select! {
            biased;
            why = crate::store::deposed(Some(self.deposed_receiver())) => Err(why),
            outcome = work => Ok(outcome),
        }
    }

    fn superseded(&self) -> Error {
        self.depose("another node has taken over")
    }

    fn depose(&self, why: &str) -> Error {
        let message = format!("this node is no longer the active one: {why}");
        let error = Error::new(ErrorKind::Unreachable, message);
        self.deposed.send_replace(Some(error.clone()));
        error
    }
}

/// One try for the lock. Returns the new epoch and the number of commits so far.
async fn try_acquire(client: &Client) -> Result<Option<NodeRow>> {
    // The active node may be of a newer release, and have changed the format.
    has_tables(client).await?;

    let lease_is_stale = format!(
        "renewed < clock_timestamp() - '{} s'::interval",
        LEASE_TIME.as_secs()
    );
    evict(client, &lease_is_stale).await?;

    let take_over = format!(
        "UPDATE space_node SET epoch = epoch + 1, renewed = clock_timestamp()
         WHERE CASE WHEN format = {FORMAT} THEN {} END RETURNING epoch, commits",
        lock()
    );

    let row = first_row(client, &take_over).await?;
    Ok(row.map(|[epoch, commits]| NodeRow { epoch, commits }))
}

/// Ends the session that holds the lock, if `sql_filter` holds of `space_node`.
async fn evict(client: &Client, sql_filter: &str) -> Result<()> {
    let evict = format!(
        "SELECT pg_terminate_backend(pid) FROM pg_locks, space_node
         WHERE {sql_filter} AND locktype = 'advisory' AND granted AND objsubid = 2
           AND classid = {LOCK_CLASS} AND objid = 'space_node'::regclass
           AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
    );
    client.batch_execute(&evict).await.map_err(storage_error)
}

/// SQL that tries to take the advisory lock, and is true if it has.
fn lock() -> String {
    format!("pg_try_advisory_lock({LOCK_CLASS}, 'space_node'::regclass::integer)")
}

async fn reconnect(server: &Server) -> Client {
    loop {
        match server.connect().await {
            Ok(client) => return client,
            Err(_) => sleep(HEARTBEAT).await,
        }
    }
}

/// The integers in the first row that a statement returns.
async fn first_row<const N: usize>(client: &Client, statement: &str) -> Result<Option<[i64; N]>> {
    let messages = client
        .simple_query(statement)
        .await
        .map_err(storage_error)?;
    Ok(messages.iter().find_map(|message| {
        let SimpleQueryMessage::Row(row) = message else {
            return None;
        };
        let columns = (0..N).map(|column| row.try_get(column).ok()??.parse().ok());
        columns.collect::<Option<Vec<i64>>>()?.try_into().ok()
    }))
}

/// Whether the server refused a statement, and so has committed nothing.
fn is_refusal(error: &tokio_postgres::Error) -> bool {
    error
        .as_db_error()
        .is_some_and(|error| error.parsed_severity() == Some(Severity::Error))
}

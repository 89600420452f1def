//! Transactions, as their owner holds them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::task::AbortHandle;

use crate::engine::TransactionId;
use crate::net::{Link, Stream, TransactionNumber, Verdict};
use crate::{Context, Error, Result, Space};

/// Several operations as one atomic step. See [`Handle::begin`](crate::Handle::begin).
///
/// It rolls back when it is dropped, when its time is up, when its connection is lost, and when
/// one of its operations is cancelled: what that one took would otherwise be lost.
pub struct Transaction {
    pub(crate) reference: TransactionRef,
    guard: Guard,
}

/// What a handle needs to act within a transaction.
#[derive(Clone)]
pub(crate) struct TransactionRef {
    pub(crate) id: TransactionKey,
    /// Operations that began and have not returned.
    pub(crate) unfinished: Arc<AtomicUsize>,
}

/// How a transaction is named to the space that runs it.
#[derive(Clone)]
pub(crate) enum TransactionKey {
    Local(TransactionId),
    Remote(Link, TransactionNumber),
}

/// Keeps a transaction open, and rolls it back when dropped.
enum Guard {
    Local(LocalGuard),
    /// The transaction lives as long as the stream that began it.
    Remote(Stream),
}

struct LocalGuard {
    space: Space,
    id: TransactionId,
    context: Context,
    /// The task that rolls back when the time is up or the session ends.
    timer: AbortHandle,
}

impl Transaction {
    pub(crate) fn local(space: &Space, context: &Context, timeout: Duration) -> Result<Self> {
        context.check_session()?;
        let id = TransactionId::next();
        space.with_state(|state| state.begin(id));

        let timer = tokio::spawn({
            let space = space.clone();
            let context = context.clone();
            async move {
                tokio::time::timeout(timeout, context.ended()).await.ok();
                space.with_state(|state| state.roll_back(id));
            }
        });

        let guard = LocalGuard {
            space: space.clone(),
            id,
            context: context.clone(),
            timer: timer.abort_handle(),
        };

        Ok(Self::new(TransactionKey::Local(id), Guard::Local(guard)))
    }

    pub(crate) fn remote(link: Link, number: TransactionNumber, stream: Stream) -> Self {
        Self::new(TransactionKey::Remote(link, number), Guard::Remote(stream))
    }

    fn new(id: TransactionKey, guard: Guard) -> Self {
        Self {
            reference: TransactionRef {
                id,
                unfinished: Arc::default(),
            },
            guard,
        }
    }

    /// Commits, and returns when the changes are stored.
    ///
    /// After [`ErrorKind::Unreachable`](crate::ErrorKind::Unreachable), they are either all there
    /// or all undone.
    pub async fn commit(self) -> Result<()> {
        if self.reference.unfinished.load(Ordering::SeqCst) > 0 {
            self.end(Verdict::Decline).await?;
            return Err(Error::rolled_back());
        }
        self.end(Verdict::Accept).await
    }

    /// Rolls back as a drop does, but returns only when a remote space has released the locks.
    pub async fn roll_back(self) {
        // If the peer cannot be told, it rolls back by itself.
        self.end(Verdict::Decline).await.ok();
    }

    async fn end(self, verdict: Verdict) -> Result<()> {
        match (self.guard, self.reference.id) {
            (Guard::Local(local), _) if verdict == Verdict::Accept => {
                local.context.check_session()?;
                local.space.commit(local.id).outcome().await
            }
            (Guard::Remote(mut stream), TransactionKey::Remote(link, _)) => {
                link.send_verdict(&mut stream, verdict).await
            }
            // Dropping a local guard rolls back.
            _ => Ok(()),
        }
    }
}

impl Drop for LocalGuard {
    fn drop(&mut self) {
        self.timer.abort();
        self.space.with_state(|state| state.roll_back(self.id));
    }
}

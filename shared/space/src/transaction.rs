//! Transactions, as their owner holds them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::task::AbortHandle;

use crate::engine::TransactionId;
use crate::net::{Link, Stream};
use crate::{Context, Error, Result, Space};

/// Several operations as one atomic step. See [`Handle::begin`](crate::Handle::begin).
///
/// It rolls back when it is dropped, when its time is up, when its connection is lost, and when
/// one of its operations is cancelled: what that one took would otherwise be lost.
pub struct Transaction {
    pub(crate) reference: TransactionRef,
    end: Guard,
}

/// What a handle needs to act within a transaction.
#[derive(Clone)]
pub(crate) struct TransactionRef {
    pub(crate) id: TransactionKey,
    /// Operations that began and have not returned.
    pub(crate) unfinished: Arc<AtomicUsize>,
}

#[derive(Clone)]
pub(crate) enum TransactionKey {
    Local(TransactionId),
    Remote(Link, u64),
}

enum Guard {
    Local(LocalGuard),
    /// The transaction lives as long as the stream that began it.
    Remote(Stream),
}

struct LocalGuard {
    space: Space,
    id: TransactionId,
    context: Context,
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

        let end = LocalGuard {
            space: space.clone(),
            id,
            context: context.clone(),
            timer: timer.abort_handle(),
        };

        Ok(Self::new(TransactionKey::Local(id), Guard::Local(end)))
    }

    pub(crate) fn remote(link: Link, id: u64, stream: Stream) -> Self {
        Self::new(TransactionKey::Remote(link, id), Guard::Remote(stream))
    }

    fn new(id: TransactionKey, end: Guard) -> Self {
        Self {
            reference: TransactionRef {
                id,
                unfinished: Arc::default(),
            },
            end,
        }
    }

    /// Returns when the changes are stored. After [`ErrorKind::Unreachable`](crate::ErrorKind),
    /// they are either all there or all undone.
    pub async fn commit(self) -> Result<()> {
        let complete = self.reference.unfinished.load(Ordering::SeqCst) == 0;
        self.end(complete).await?;
        if complete {
            Ok(())
        } else {
            Err(Error::rolled_back())
        }
    }

    /// As dropping it, but returns only when a remote space has released the locks.
    pub async fn roll_back(self) {
        // If the peer cannot be told, it rolls back by itself.
        self.end(false).await.ok();
    }

    async fn end(self, commit: bool) -> Result<()> {
        match (self.end, self.reference.id) {
            (
                Guard::Local(LocalGuard {
                    ref space,
                    id,
                    ref context,
                    ..
                }),
                _,
            ) if commit => {
                context.check_session()?;
                space.commit(id).outcome().await
            }
            (Guard::Remote(stream), TransactionKey::Remote(link, _)) => {
                link.end_transaction(stream, commit).await
            }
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

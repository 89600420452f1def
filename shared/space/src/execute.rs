//! The way of one operation: aspects, attempt, wait, aspects, commit.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use crate::engine::{Attempt, BlockReason, Task, TransactionId, denied};
use crate::session::Session;
use crate::space::{Aspects, PendingCommit};
use crate::time::{now_micros, sleep};
use crate::{
    Entries, Entry, Error, ErrorKind, Operation, OperationKind, POLICY, Result, Space, Timeout,
    policy,
};

const MAX_CONTEXT_VALUES: usize = 256;

/// An operation in progress. Dropping it undoes the operation, and so loses no entry.
pub(crate) struct PendingOperation {
    space: Space,
    operation: Arc<Operation>,
    transaction: TransactionId,
    implicit: bool,
    progress: Progress,
    pub(crate) entries: Entries,
}

enum Progress {
    Waiting(u64),
    Locked,
    Committing(PendingCommit),
    Finished,
}

type Blocked = (BlockReason, oneshot::Receiver<Result<Entries>>);

impl Space {
    /// Runs an operation up to the point at which it holds its entries.
    pub(crate) async fn execute(
        &self,
        mut operation: Operation,
        within: Option<TransactionId>,
    ) -> Result<PendingOperation> {
        let aspects = self.aspects();
        let prepared = self.prepare(&aspects, &mut operation);
        let entries = std::mem::take(&mut operation.entries)
            .into_iter()
            .map(Arc::new)
            .collect();

        let mut pending = PendingOperation {
            space: self.clone(),
            operation: Arc::new(operation),
            transaction: within.unwrap_or_else(TransactionId::next),
            implicit: within.is_none(),
            progress: Progress::Finished,
            entries,
        };

        if let Err(error) = prepared {
            pending.apply_outcome(&aspects, Err(error))?;
        } else if let Some(blocked) = pending.try_now(&aspects)? {
            let outcome = pending.wait(blocked).await;
            pending.apply_outcome(&aspects, outcome)?;
        }

        Ok(pending)
    }

    fn prepare(&self, aspects: &Aspects, operation: &mut Operation) -> Result<()> {
        self.check_active()?;
        operation.context.check_session()?;

        if operation
            .context
            .client
            .iter()
            .nth(MAX_CONTEXT_VALUES)
            .is_some()
        {
            return Err(Error::invalid(format!(
                "a context has at most {MAX_CONTEXT_VALUES} values"
            )));
        }

        let mut check = || -> Result<()> {
            for (_, aspect) in aspects.iter() {
                operation
                    .context
                    .drop_client_values(aspect.attribute_names());
                aspect.before(self, operation)?;
            }

            for entry in &mut operation.entries {
                if operation.container == POLICY {
                    policy::normalise(entry, &self.0.custom_names)?;
                }
                entry.check_limits()?;
            }

            Ok(())
        };

        check().map_err(|error| {
            // One who may write nothing here gets the same answer for every entry.
            let Operation {
                kind,
                container,
                context,
                ..
            } = &*operation;

            let denies_all = kind.writes()
                && self.with_state(|state| state.denies_all_writes(context, container));
            if denies_all { denied(container) } else { error }
        })
    }
}

impl PendingOperation {
    fn try_now(&mut self, aspects: &Aspects) -> Result<Option<Blocked>> {
        let space = self.space.clone();
        let operation = self.operation.clone();
        let _write_order = operation.kind.writes().then(|| space.0.write_order.lock());
        let entries = std::mem::take(&mut self.entries);

        let mut task = Task {
            operation,
            entries,
            transaction: self.transaction,
            implicit: self.implicit,
        };

        let outcome = space.with_state(|state| match state.attempt(&mut task, now_micros()) {
            Ok(Attempt::Done(entries)) => Ok(Ok(entries)),
            Ok(Attempt::Blocked(reason)) if self.operation.timeout != Timeout::ZERO => {
                Err((reason, state.wait(task)))
            }
            Ok(Attempt::Blocked(reason)) => Ok(Err(reason.error(&self.operation))),
            Err(error) => Ok(Err(error)),
        });

        match outcome {
            Ok(outcome) => self.apply_outcome(aspects, outcome).map(|()| None),
            Err((reason, (ticket, outcome))) => {
                self.progress = Progress::Waiting(ticket);
                Ok(Some((reason, outcome)))
            }
        }
    }

    async fn wait(&mut self, (reason, mut outcome): Blocked) -> Result<Entries> {
        let Operation {
            context, timeout, ..
        } = &*self.operation;
        let error = match context
            .session
            .as_deref()
            .map(Session::reserve_blocked_slot)
            .transpose()
        {
            Ok(_slot) => tokio::select! {
                served = &mut outcome => return served.unwrap_or_else(|_| Err(Error::rolled_back())),
                () = sleep(timeout.0) => reason.error(&self.operation),
                ended = context.ended() => ended,
                deposed = self.space.deposed() => deposed,
            },
            Err(error) => error,
        };

        if let Progress::Waiting(ticket) = self.progress {
            self.space.with_state(|state| state.withdraw(ticket));
        }

        // It may have been served in the moment before it withdrew.
        outcome.try_recv().unwrap_or(Err(error))
    }

    fn apply_outcome(&mut self, aspects: &Aspects, mut outcome: Result<Entries>) -> Result<()> {
        let Operation { kind, .. } = *self.operation;
        let locks = !self.implicit || kind.writes() || kind == OperationKind::Take;
        self.progress = if outcome.is_ok() && locks {
            Progress::Locked
        } else {
            Progress::Finished
        };

        outcome.iter_mut().flatten().for_each(Entry::unpack);
        aspects
            .iter()
            .for_each(|(_, aspect)| aspect.after(&self.space, &self.operation, &mut outcome));
        self.entries = outcome?;

        if kind.writes() {
            self.start_commit();
        }

        Ok(())
    }

    fn start_commit(&mut self) {
        if self.implicit && matches!(self.progress, Progress::Locked) {
            self.progress = Progress::Committing(self.space.commit(self.transaction));
        }
    }

    /// Commits the operation, unless it is part of a transaction. Until [`PendingOperation::release`], a take
    /// is still undone if this is dropped.
    pub(crate) async fn commit(&mut self) -> Result<()> {
        self.start_commit();
        match &mut self.progress {
            Progress::Committing(stored) => stored.outcome().await,
            _ => Ok(()),
        }
    }

    /// Hands the entries to the caller for good.
    pub(crate) fn release(mut self) -> Entries {
        self.progress = Progress::Finished;
        std::mem::take(&mut self.entries)
    }
}

impl Drop for PendingOperation {
    fn drop(&mut self) {
        let Self {
            space,
            operation,
            transaction,
            ..
        } = self;

        match std::mem::replace(&mut self.progress, Progress::Finished) {
            Progress::Waiting(ticket) => space.with_state(|state| {
                state.withdraw(ticket);
                state.roll_back(*transaction);
            }),
            Progress::Locked => space.with_state(|state| state.roll_back(*transaction)),
            Progress::Committing(stored) if operation.kind == OperationKind::Take => {
                let undo = undo_take(
                    space.clone(),
                    operation.clone(),
                    stored,
                    std::mem::take(&mut self.entries),
                );
                drop(tokio::runtime::Handle::try_current().map(|runtime| runtime.spawn(undo)));
            }
            Progress::Committing(_) | Progress::Finished => {}
        }
    }
}

/// Undoes a take whose caller left while it was being stored.
async fn undo_take(
    space: Space,
    operation: Arc<Operation>,
    mut stored: PendingCommit,
    entries: Entries,
) {
    if stored.outcome().await.is_err() {
        return;
    }

    loop {
        let transaction = TransactionId::next();
        space.with_state(|state| {
            state.undo_take(transaction, &operation.container, entries.clone())
        });

        match space.commit(transaction).outcome().await {
            Err(error) if matches!(error.kind(), ErrorKind::Storage | ErrorKind::Busy) => {
                sleep(Some(Duration::from_secs(1))).await
            }
            _ => return,
        }
    }
}

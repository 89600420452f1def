//! Runs one operation: the aspects, an attempt, a wait if it blocks, the aspects again, the commit.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use crate::engine::{Attempt, BlockReason, Task, Ticket, TransactionId, denied};
use crate::session::Session;
use crate::space::{Aspects, PendingCommit};
use crate::time::{now_micros, sleep};
use crate::{
    Entries, Entry, Error, ErrorKind, Operation, OperationKind, POLICY, Result, Space, Timeout,
    policy,
};

/// Values that a client may set for `$` parameters, over all names.
const MAX_CONTEXT_VALUES: usize = 256;

/// An operation in progress. Dropping it undoes the operation, and so loses no entry.
pub(crate) struct PendingOperation {
    space: Space,
    operation: Arc<Operation>,
    transaction: TransactionId,
    /// Whether the transaction is this operation's alone.
    implicit: bool,
    progress: Progress,
    /// Before the attempt, what it writes. Afterwards, what it has selected or written.
    pub(crate) entries: Entries,
}

enum Progress {
    /// It is among the engine's waiters.
    Waiting(Ticket),
    /// It holds locks, which a drop must release.
    Locked,
    Committing(PendingCommit),
    /// Nothing is left to undo.
    Finished,
}

/// The result of an operation's first attempt.
enum FirstAttempt {
    Finished(Result<Entries>),
    Blocked(Blocked),
}

/// An operation that has joined the waiters.
struct Blocked {
    reason: BlockReason,
    ticket: Ticket,
    outcome: oneshot::Receiver<Result<Entries>>,
}

impl Space {
    /// Runs an operation up to the point at which it has its entries and locks. The caller commits
    /// and releases it.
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

    /// Everything that comes before the access rules: the session, the aspects and the limits.
    fn prepare(&self, aspects: &Aspects, operation: &mut Operation) -> Result<()> {
        self.check_active()?;
        operation.context.check_session()?;

        let client_values = &operation.context.client;
        if client_values.iter().nth(MAX_CONTEXT_VALUES).is_some() {
            return Err(Error::invalid(format!(
                "a context has at most {MAX_CONTEXT_VALUES} values"
            )));
        }

        let Err(error) = self.adapt_and_check(aspects, operation) else {
            return Ok(());
        };

        // Someone who may write nothing here gets the same answer for every entry.
        let container = &operation.container;
        let denies_all = operation.kind.writes()
            && self.with_state(|state| state.denies_all_writes(&operation.context, container));
        Err(if denies_all { denied(container) } else { error })
    }

    /// Lets the aspects change or refuse the operation, and then checks its entries.
    fn adapt_and_check(&self, aspects: &Aspects, operation: &mut Operation) -> Result<()> {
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
    }
}

impl PendingOperation {
    /// Makes the first attempt. Returns `Some` if the operation now waits.
    fn try_now(&mut self, aspects: &Aspects) -> Result<Option<Blocked>> {
        let space = self.space.clone();
        let operation = self.operation.clone();
        // Held until `apply_outcome` has started the commit.
        let _write_order = operation.kind.writes().then(|| space.0.write_order.lock());

        let mut task = Task {
            operation,
            entries: std::mem::take(&mut self.entries),
            transaction: self.transaction,
            implicit: self.implicit,
        };
        let attempt = space.with_state(|state| match state.attempt(&mut task, now_micros()) {
            Ok(Attempt::Done(entries)) => FirstAttempt::Finished(Ok(entries)),
            Ok(Attempt::Blocked(reason)) if self.operation.timeout == Timeout::ZERO => {
                FirstAttempt::Finished(Err(reason.error(&self.operation)))
            }
            Ok(Attempt::Blocked(reason)) => {
                let (ticket, outcome) = state.wait(task);
                FirstAttempt::Blocked(Blocked {
                    reason,
                    ticket,
                    outcome,
                })
            }
            Err(error) => FirstAttempt::Finished(Err(error)),
        });

        match attempt {
            FirstAttempt::Finished(outcome) => {
                self.apply_outcome(aspects, outcome)?;
                Ok(None)
            }
            FirstAttempt::Blocked(blocked) => {
                self.progress = Progress::Waiting(blocked.ticket);
                Ok(Some(blocked))
            }
        }
    }

    /// Waits until the operation is served, its time is up, its session ends or the node is deposed.
    async fn wait(&mut self, blocked: Blocked) -> Result<Entries> {
        let Blocked {
            reason,
            ticket,
            mut outcome,
        } = blocked;
        let context = &self.operation.context;
        let session = context.session.as_deref();

        let error = match session.map(Session::reserve_blocked_slot).transpose() {
            Ok(_slot) => tokio::select! {
                served = &mut outcome => {
                    return served.unwrap_or_else(|_| Err(Error::rolled_back()));
                }
                () = sleep(self.operation.timeout.0) => reason.error(&self.operation),
                ended = context.ended() => ended,
                deposed = self.space.deposed() => deposed,
            },
            Err(error) => error,
        };

        // It may have been served in the moment before it withdrew.
        self.space.with_state(|state| state.withdraw(ticket));
        outcome.try_recv().unwrap_or(Err(error))
    }

    /// Shows the outcome to the aspects, keeps its entries, and starts a write's commit.
    fn apply_outcome(&mut self, aspects: &Aspects, mut outcome: Result<Entries>) -> Result<()> {
        let Operation { kind, .. } = *self.operation;
        let locks = !self.implicit || kind.writes() || kind == OperationKind::Take;
        self.progress = if outcome.is_ok() && locks {
            Progress::Locked
        } else {
            Progress::Finished
        };

        for entry in outcome.iter_mut().flatten() {
            Entry::unpack(entry);
        }
        for (_, aspect) in aspects.iter() {
            aspect.after(&self.space, &self.operation, &mut outcome);
        }
        self.entries = outcome?;

        if kind.writes() {
            self.start_commit();
        }

        Ok(())
    }

    /// Starts the commit of an operation that is its own transaction. Otherwise does nothing.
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
                if let Ok(runtime) = tokio::runtime::Handle::try_current() {
                    runtime.spawn(undo);
                }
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

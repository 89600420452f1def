//! Blocked operations.
//!
//! They are tried again, oldest first, by whoever changed what they wait on and before the space
//! is unlocked. So a newcomer cannot overtake them, and each try is authorised afresh.

use tokio::sync::oneshot;

use super::{Attempt, State, Task, TransactionId, next_number};
use crate::{Entries, Error, Result};

pub(super) struct Waiter {
    task: Task,
    reply: oneshot::Sender<Result<Entries>>,
}

impl State {
    /// Returns the ticket with which to withdraw, and where the outcome will arrive.
    pub(crate) fn wait(&mut self, task: Task) -> (u64, oneshot::Receiver<Result<Entries>>) {
        let ((reply, outcome), ticket) = (oneshot::channel(), next_number());
        if let Some(log) = self.transactions.get_mut(&task.transaction) {
            log.has_waited = true;
        }
        self.waiters
            .entry(task.operation.container.clone())
            .or_default()
            .insert(ticket, Waiter { task, reply });
        (ticket, outcome)
    }

    pub(crate) fn withdraw(&mut self, container: &str, ticket: u64) {
        if let Some(queue) = self.waiters.get_mut(container) {
            queue.remove(&ticket);
            if queue.is_empty() {
                self.waiters.remove(container);
            }
        }
    }

    pub(crate) fn serve_waiters(&mut self, now: fn() -> u64) {
        while let Some(name) = self.changed.pop() {
            let Some((name, mut queue)) = self.waiters.remove_entry(&*name) else { continue };
            let mut progress = true;
            while std::mem::take(&mut progress) {
                for (ticket, mut waiter) in std::mem::take(&mut queue) {
                    let outcome = match self.attempt(&mut waiter.task, now()) {
                        Ok(Attempt::Blocked(_)) => {
                            queue.insert(ticket, waiter);
                            continue;
                        }
                        Ok(Attempt::Done(entries)) => Ok(entries),
                        Err(error) => Err(error),
                    };
                    // Its transaction's other operations see the result at once.
                    progress |= outcome.is_ok() && !waiter.task.implicit;
                    // A caller that has gone rolls its own locks back.
                    waiter.reply.send(outcome).ok();
                }
            }
            if !queue.is_empty() {
                self.waiters.insert(name, queue);
            }
        }
    }

    /// Fails the blocked operations of a transaction that is ending.
    pub(super) fn dismiss_waiters_of(&mut self, transaction: TransactionId) {
        if !self.transactions.get(&transaction).is_some_and(|log| log.has_waited) {
            return;
        }
        for queue in self.waiters.values_mut() {
            for (_, waiter) in
                queue.extract_if(.., |_, waiter| waiter.task.transaction == transaction)
            {
                waiter.reply.send(Err(Error::rolled_back())).ok();
            }
        }
        self.waiters.retain(|_, queue| !queue.is_empty());
    }
}

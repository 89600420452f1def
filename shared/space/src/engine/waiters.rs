//! Blocked operations.
//!
//! They are tried again, oldest first, by whoever changed what they wait on and before the space
//! is unlocked. So a newcomer cannot overtake them, and each try is authorised afresh.

use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};

use tokio::sync::oneshot;

use super::commit::Savepoint;
use super::{Attempt, State, Task, Ticket, TransactionId, next_number};
use crate::query::Law;
use crate::{Entries, Entry, Error, Operation, Result};

#[derive(Default)]
pub(super) struct Waiters {
    by_ticket: HashMap<Ticket, Waiter>,
    by_topic: BTreeSet<(Topic, Ticket)>,
    /// What has changed since the waiters were last served.
    changed_topics: Vec<Topic>,
    everything_changed: bool,
}

struct Waiter {
    task: Task,
    topic: Topic,
    reply: oneshot::Sender<Result<Entries>>,
}

/// What a waiter waits on: the hash of a container, or of one key, label or type in it. A collision
/// only costs a needless try.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Topic(u64);

impl Topic {
    fn new(container: &str, coordinator: &str, name: &str) -> Self {
        let mut hasher = DefaultHasher::new();
        (container, coordinator, name).hash(&mut hasher);
        Self(hasher.finish())
    }

    /// The narrowest topic that covers an operation. A query's result depends only on the entries
    /// that its first selector lets through.
    fn of(operation: &Operation) -> Self {
        let container = &operation.container;
        let first = operation.query.selectors.first();
        match first.map(|selector| &selector.law) {
            Some(law @ (Law::Key(term) | Law::Label(term) | Law::Type(term)))
                if !operation.kind.writes()
                    && let [name] = term.names(&operation.context) =>
            {
                Self::new(container, law.coordinator(), name)
            }
            _ => Self::new(container, "any", ""),
        }
    }
}

impl Waiters {
    pub(super) fn is_empty(&self) -> bool {
        self.by_ticket.is_empty()
    }

    /// Marks for another try the waiters that this entry may concern. Call it when the entry has
    /// come or gone, or has been locked or unlocked.
    pub(super) fn wake(&mut self, container: &str, entry: &Entry) {
        let names = [("any", ""), ("type", &entry.type_name)]
            .into_iter()
            .chain(entry.key.iter().map(|key| ("key", key.as_str())))
            .chain(entry.labels.iter().map(|label| ("label", label.as_str())));
        self.changed_topics
            .extend(names.map(|(coordinator, name)| Topic::new(container, coordinator, name)));
    }

    pub(super) fn wake_all(&mut self) {
        self.everything_changed = true;
    }

    /// Adds to `due` the waiters that have been woken since the last call.
    fn collect_due(&mut self, due: &mut BTreeSet<Ticket>) {
        if std::mem::take(&mut self.everything_changed) {
            due.extend(self.by_ticket.keys());
        }

        let mut topics = std::mem::take(&mut self.changed_topics);
        topics.sort_unstable();
        topics.dedup();

        for topic in topics {
            let waiting = self
                .by_topic
                .range((topic, Ticket(0))..=(topic, Ticket(u64::MAX)));
            due.extend(waiting.map(|&(_, ticket)| ticket));
        }
    }

    fn remove(&mut self, ticket: Ticket) -> Option<Waiter> {
        let waiter = self.by_ticket.remove(&ticket)?;
        self.by_topic.remove(&(waiter.topic, ticket));
        Some(waiter)
    }
}

impl State {
    /// Adds a waiter. Returns the ticket with which to withdraw it, and where its outcome will
    /// arrive.
    pub(crate) fn wait(&mut self, task: Task) -> (Ticket, oneshot::Receiver<Result<Entries>>) {
        let (reply, outcome) = oneshot::channel();
        let ticket = Ticket(next_number());
        if let Some(log) = self.transactions.get_mut(&task.transaction) {
            log.tickets
                .retain(|earlier| self.waiters.by_ticket.contains_key(earlier));
            log.tickets.push(ticket);
        }

        let topic = Topic::of(&task.operation);
        self.waiters.by_topic.insert((topic, ticket));
        self.waiters
            .by_ticket
            .insert(ticket, Waiter { task, topic, reply });

        (ticket, outcome)
    }

    pub(crate) fn withdraw(&mut self, ticket: Ticket) {
        self.waiters.remove(ticket);
    }

    /// Tries each woken waiter, oldest first, until none is left.
    pub(crate) fn serve_waiters(&mut self, now: fn() -> u64) {
        let mut due = BTreeSet::new();
        loop {
            // Serving one may wake others.
            self.waiters.collect_due(&mut due);

            let Some(ticket) = due.pop_first() else {
                return;
            };

            let Some(mut waiter) = self.waiters.by_ticket.remove(&ticket) else {
                continue;
            };

            let outcome = match self.attempt(&mut waiter.task, now()) {
                Ok(Attempt::Blocked(_)) => {
                    self.waiters.by_ticket.insert(ticket, waiter);
                    continue;
                }
                Ok(Attempt::Done(entries)) => {
                    // Its commit is left to its caller, who may be slow.
                    if waiter.task.implicit {
                        self.wake_since(waiter.task.transaction, Savepoint::START);
                    }
                    Ok(entries)
                }
                Err(error) => Err(error),
            };

            self.waiters.by_topic.remove(&(waiter.topic, ticket));

            // A caller that has gone rolls its own locks back.
            waiter.reply.send(outcome).ok();
        }
    }

    /// Fails the blocked operations of a transaction that is ending.
    pub(super) fn fail_waiters_of(&mut self, transaction: TransactionId) {
        let Some(log) = self.transactions.get(&transaction) else {
            return;
        };

        for &ticket in &log.tickets {
            if let Some(waiter) = self.waiters.remove(ticket) {
                waiter.reply.send(Err(Error::rolled_back())).ok();
            }
        }
    }
}

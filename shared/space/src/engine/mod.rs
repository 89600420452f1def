//! The space's state and every decision on it. Nothing here waits or does I/O: operations lock
//! entries, and a commit hands its changes to the store and is finished when the store answers.

mod access;
mod commit;
mod container;
mod explain;
mod operate;
mod select;
mod waiters;

use std::collections::HashMap;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use self::commit::TransactionLog;
use self::container::{Container, View};
pub(crate) use self::operate::{Attempt, BlockReason, Task, denied};
use self::waiters::Waiters;
use crate::coordinator::BUILT_IN;
use crate::policy::{ActivePolicy, Combiners};
use crate::{
    Change, ContainerSpec, Context, Coordinator, Entries, Entry, EntryId, Error, ErrorKind, POLICY,
    Query, Result,
};

/// Names a transaction. It is unique in the process, so that it can never name another space's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TransactionId(NonZeroU64);

impl TransactionId {
    pub(crate) fn next() -> Self {
        Self(NonZeroU64::MIN.saturating_add(next_number()))
    }
}

/// Names a blocked operation. Tickets sort by age.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket(u64);

/// A number that is higher than any given out before in this process.
pub(crate) fn next_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

type Factory = Box<dyn Fn() -> Box<dyn Coordinator> + Send + Sync>;

/// The custom coordinators and algorithms that a space was built with.
#[derive(Default)]
pub(crate) struct Extensions {
    pub(crate) coordinators: HashMap<String, Factory>,
    pub(crate) combiners: Combiners,
}

/// All that a space holds in memory. One lock guards it.
pub(crate) struct State {
    containers: HashMap<Arc<str>, Container>,
    policy: ActivePolicy,
    extensions: Extensions,
    transactions: HashMap<TransactionId, TransactionLog>,
    waiters: Waiters,
    /// What has been committed since the aspects were last told.
    pub(crate) committed_changes: Vec<Change>,
}

impl State {
    pub(crate) fn new(extensions: Extensions) -> Self {
        Self {
            containers: HashMap::new(),
            policy: ActivePolicy::from_entries([], &extensions.combiners),
            extensions,
            transactions: HashMap::new(),
            waiters: Waiters::default(),
            committed_changes: Vec::new(),
        }
    }

    pub(crate) fn create(&mut self, spec: ContainerSpec) -> Result<()> {
        let allowed =
            |character: char| character.is_ascii_alphanumeric() || "_-.".contains(character);
        if !(1..=128).contains(&spec.name.len()) || !spec.name.chars().all(allowed) {
            return Err(Error::invalid(
                "a container's name has 1 to 128 letters, digits, `_`, `-` or `.`",
            ));
        }

        if self.containers.contains_key(spec.name.as_str()) {
            return Err(Error::new(
                ErrorKind::Conflict,
                format!("the container `{}` exists", spec.name),
            ));
        }

        let custom = self.custom_coordinators(&spec)?;
        let container = Container::new(spec, custom);
        self.containers.insert(container.name.clone(), container);
        self.waiters.wake_all();

        Ok(())
    }

    /// A new instance of each coordinator in `spec` that is not built in.
    fn custom_coordinators(
        &self,
        spec: &ContainerSpec,
    ) -> Result<Vec<(String, Box<dyn Coordinator>)>> {
        let mut custom = Vec::new();
        for name in &spec.coordinators {
            if BUILT_IN.contains(&name.as_str()) {
                continue;
            }

            let Some(factory) = self.extensions.coordinators.get(name) else {
                return Err(Error::invalid(format!(
                    "there is no coordinator `{name}`; the built-in ones are {}",
                    BUILT_IN.join(", ")
                )));
            };
            custom.push((name.clone(), factory()));
        }

        Ok(custom)
    }

    /// Adds an entry that was read from the store. Call [`State::reload_policy`] after the last.
    pub(crate) fn restore(&mut self, name: &str, entry: Entry) -> Result<()> {
        let container = self
            .containers
            .get_mut(name)
            .ok_or_else(|| Error::no_container(name))?;
        container
            .insert(EntryId::first(entry.seq), Arc::new(entry), None)
            .map_err(Error::storage)
    }

    /// Removes a container, and returns it for [`State::undelete`] in case the store fails.
    pub(crate) fn delete(&mut self, name: &str) -> Result<Container> {
        if name == POLICY {
            return Err(Error::new(ErrorKind::Denied, "policyC cannot be deleted"));
        }

        if self.transactions.values().any(|log| log.touches(name)) {
            return Err(Error::new(
                ErrorKind::Busy,
                format!("a transaction holds entries of `{name}`"),
            ));
        }

        let container = self
            .containers
            .remove(name)
            .ok_or_else(|| Error::no_container(name))?;

        self.waiters.wake_all();
        Ok(container)
    }

    pub(crate) fn undelete(&mut self, container: Container) {
        self.waiters.wake_all();
        self.containers
            .entry(container.name.clone())
            .or_insert(container);
    }

    pub(crate) fn specs(&self) -> Vec<ContainerSpec> {
        let mut specs: Vec<_> = self
            .containers
            .values()
            .map(|container| container.spec.clone())
            .collect();
        specs.sort_by(|a, b| a.name.cmp(&b.name));
        specs
    }

    /// Selects from what was last committed, past the policy. Empty where a count is not met.
    pub(crate) fn committed(&self, container: &str, query: &Query) -> Result<Entries> {
        let container = self.container(container)?;
        let context = Context::system();
        container.check(query, &context)?;

        let selected = container.select(query, &context, View::Committed(None), |_, _| true);
        Ok(selected
            .into_iter()
            .flatten()
            .map(|(_, entry)| entry.clone())
            .collect())
    }

    fn container(&self, name: &str) -> Result<&Container> {
        self.containers
            .get(name)
            .ok_or_else(|| Error::no_container(name))
    }

    /// Puts in force what `policyC` now holds.
    pub(crate) fn reload_policy(&mut self) {
        let slots = self
            .containers
            .get(POLICY)
            .into_iter()
            .flat_map(|rules| rules.slots.values());

        let committed = slots
            .filter(|slot| slot.is_in(View::Committed(None)))
            .map(|slot| &*slot.entry);
        self.policy = ActivePolicy::from_entries(committed, &self.extensions.combiners);
        self.waiters.wake_all();
    }
}

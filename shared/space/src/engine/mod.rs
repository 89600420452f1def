//! The space's state and every decision on it. Nothing here waits or does I/O: operations lock
//! entries, and a commit hands its changes to the store and is finished when the store answers.

mod access;
mod commit;
mod container;
mod explain;
mod operate;
mod select;
mod waiters;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use self::commit::Log;
use self::container::{Container, View};
pub(crate) use self::operate::{Attempt, Task, denied};
use self::waiters::Waiter;
use crate::coordinator::BUILT_IN;
use crate::policy::{ActivePolicy, Combiners};
use crate::{
    Change, ContainerSpec, Context, Coordinator, Entries, Entry, EntryId, Error, ErrorKind, POLICY,
    Query, Result,
};

/// Unique in the process, so that an id can never name another space's transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TransactionId(u64);

impl TransactionId {
    pub(crate) fn next() -> Self {
        Self(next_number())
    }
}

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

pub(crate) struct State {
    containers: HashMap<Arc<str>, Container>,
    policy: ActivePolicy,
    extensions: Extensions,
    transactions: HashMap<TransactionId, Log>,
    /// Blocked operations by container, oldest first.
    waiters: HashMap<String, BTreeMap<u64, Waiter>>,
    /// Containers that changed since waiters were last served.
    changed: Vec<Arc<str>>,
    /// Commits that the aspects have yet to hear of.
    pub(crate) announcements: Vec<Change>,
}

impl State {
    pub(crate) fn new(extensions: Extensions) -> Self {
        Self {
            containers: HashMap::new(),
            policy: ActivePolicy::from_entries([], &extensions.combiners),
            extensions,
            transactions: HashMap::new(),
            waiters: HashMap::new(),
            changed: Vec::new(),
            announcements: Vec::new(),
        }
    }

    /// Adds a container, with the entries that the store has for it.
    pub(crate) fn create(&mut self, spec: ContainerSpec, stored: Vec<Entry>) -> Result<()> {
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
        let custom =
            spec.coordinators.iter().filter(|name| !BUILT_IN.contains(&name.as_str())).map(
                |name| {
                    let factory = self.extensions.coordinators.get(name).ok_or_else(|| {
                        Error::invalid(format!(
                            "there is no coordinator `{name}`; the built-in ones are {}",
                            BUILT_IN.join(", ")
                        ))
                    })?;
                    Ok((name.clone(), factory()))
                },
            );
        let custom = custom.collect::<Result<_>>()?;
        let mut container = Container::new(spec, custom);
        for entry in stored {
            container
                .insert(EntryId::first(entry.seq), Arc::new(entry), None)
                .map_err(Error::storage)?;
        }
        let name = container.name.clone();
        self.containers.insert(name.clone(), container);
        self.note_commit_to(&name);
        Ok(())
    }

    /// Removes a container, and returns it in case the store fails to follow.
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
        let container = self.containers.remove(name).ok_or_else(|| Error::no_container(name))?;
        self.note_commit_to(&container.name);
        Ok(container)
    }

    pub(crate) fn undelete(&mut self, container: Container) {
        self.note_commit_to(&container.name);
        self.containers.entry(container.name.clone()).or_insert(container);
    }

    pub(crate) fn specs(&self) -> Vec<ContainerSpec> {
        let mut specs: Vec<_> =
            self.containers.values().map(|container| container.spec.clone()).collect();
        specs.sort_by(|a, b| a.name.cmp(&b.name));
        specs
    }

    /// Selects from what was last committed, past the policy. Too few entries gives none.
    pub(crate) fn committed(&self, container: &str, query: &Query) -> Result<Entries> {
        let (container, context) = (self.container(container)?, Context::system());
        container.check(query, &context)?;
        let selected = container.select(query, &context, View::Settled(None), |_, _| true);
        Ok(selected.into_iter().flatten().map(|(_, entry)| entry.clone()).collect())
    }

    fn container(&self, name: &str) -> Result<&Container> {
        self.containers.get(name).ok_or_else(|| Error::no_container(name))
    }

    /// Brings the policy up to date, and marks for another try every waiter that it may concern.
    fn note_commit_to(&mut self, name: &Arc<str>) {
        if let Some(container) = self.containers.get(POLICY).filter(|_| &**name == POLICY) {
            let settled = container.slots.values().filter(|slot| slot.is_in(View::Settled(None)));
            self.policy = ActivePolicy::from_entries(
                settled.map(|slot| &*slot.entry),
                &self.extensions.combiners,
            );
        }
        if &**name == POLICY || self.policy.consults(name) {
            self.changed.extend(self.waiters.keys().map(|name| name.as_str().into()));
        } else {
            self.note_change_to(name);
        }
    }

    fn note_change_to(&mut self, name: &Arc<str>) {
        if self.waiters.contains_key(&**name) && !self.changed.contains(name) {
            self.changed.push(name.clone());
        }
    }
}

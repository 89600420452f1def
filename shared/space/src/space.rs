//! The runtime around the engine: its lock, its store, its aspects and its clock.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, oneshot};

use crate::engine::{Extensions, State, TransactionId, next_number};
use crate::net::{ConnectionRegistry, Link};
use crate::session::Sessions;
use crate::store::{self, DeposedReceiver, Job, Record, Write, Writer};
use crate::time::now_micros;
use crate::{
    Aspect, AspectId, Change, Combiner, ContainerSpec, Context, Coordinator, Entries, Entry, Error,
    ErrorKind, Handle, POLICY, Query, Result, Storage,
};

/// A space in this process. Clones share it.
#[derive(Clone)]
pub struct Space(pub(crate) Arc<Shared>);

/// The aspects in order. It is copied on change, so that an operation keeps the list that it began
/// with.
pub(crate) type Aspects = Arc<Vec<(AspectId, Arc<dyn Aspect>)>>;

/// What the clones of a [`Space`] share.
pub(crate) struct Shared {
    state: Mutex<State>,
    /// Held from a write's attempt to its commit, so that entries appear in the order of `seq`.
    pub(crate) write_order: Mutex<()>,
    /// None without storage.
    writer: Option<Writer>,
    deposed_receiver: Option<DeposedReceiver>,
    aspects: RwLock<Aspects>,
    /// The names of the custom coordinators and algorithms.
    pub(crate) custom_names: Vec<String>,
    pub(crate) sessions: Sessions,
    /// The mounted peers, by name.
    pub(crate) peers: Mutex<HashMap<String, Link>>,
    pub(crate) registry: ConnectionRegistry,
    /// When the sweep of expired entries runs next, in milliseconds since 1970.
    next_sweep: AtomicU64,
    sweep_sooner: Arc<Notify>,
}

/// Sets up a [`Space`]: its storage, and its custom coordinators and combination algorithms.
#[derive(Default)]
pub struct Builder {
    storage: Option<Storage>,
    extensions: Extensions,
}

impl Builder {
    /// Sets the database. Without one, even durable containers live in memory only.
    #[must_use]
    pub fn storage(self, storage: Storage) -> Self {
        Self {
            storage: Some(storage),
            ..self
        }
    }

    /// Adds a custom coordinator. Each container that names it gets its own, from `make`.
    #[must_use]
    pub fn coordinator<C: Coordinator + 'static>(
        mut self,
        name: &str,
        make: impl Fn() -> C + Send + Sync + 'static,
    ) -> Self {
        self.extensions
            .coordinators
            .insert(name.to_owned(), Box::new(move || Box::new(make())));
        self
    }

    /// Adds a custom combination algorithm, which a policy picks with `COMBINE: name`.
    #[must_use]
    pub fn combiner(mut self, name: &str, combiner: impl Combiner + 'static) -> Self {
        self.extensions
            .combiners
            .insert(name.to_owned(), Arc::new(combiner));
        self
    }

    /// Opens the space, with all that is stored, and creates `policyC` if it is not there. Must be
    /// called within a Tokio runtime.
    pub fn open(self) -> Result<Space> {
        let Self {
            mut storage,
            extensions,
        } = self;

        let custom_names = extensions
            .coordinators
            .keys()
            .chain(extensions.combiners.keys())
            .cloned()
            .collect();

        let mut state = State::new(extensions);
        if let Some(storage) = &mut storage {
            load(storage, &mut state)?;
        }

        let policy = ContainerSpec::standard(POLICY);
        let is_new = state.create(policy.clone()).is_ok();
        if is_new && let Some(storage) = &mut storage {
            storage.0.commit(&[&Write::Create(policy)])?;
        }
        state.reload_policy();

        let shared = Arc::new(Shared {
            state: Mutex::new(state),
            write_order: Mutex::new(()),
            deposed_receiver: storage
                .as_ref()
                .and_then(|storage| storage.0.deposed_receiver()),
            writer: storage
                .map(|storage| Writer::start(storage.0))
                .transpose()?,
            aspects: RwLock::default(),
            custom_names,
            sessions: Sessions::default(),
            peers: Mutex::default(),
            registry: ConnectionRegistry::default(),
            next_sweep: AtomicU64::new(u64::MAX),
            sweep_sooner: Arc::default(),
        });

        tokio::spawn(sweep_expired(
            Arc::downgrade(&shared),
            shared.sweep_sooner.clone(),
        ));

        Ok(Space(shared))
    }
}

/// Reads every stored container and entry into `state`.
fn load(storage: &mut Storage, state: &mut State) -> Result<()> {
    storage.0.scan(&mut |record| match record {
        Record::Container(spec) => state.create(spec),
        Record::Entry {
            container,
            seq,
            json,
        } => {
            let entry = serde_json::from_str(json)
                .map_err(|error| Error::storage(format!("entry {seq} of {container}: {error}")))?;
            state.restore(container, entry)
        }
    })
}

impl Space {
    /// Starts to set up a space.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// A handle for internal access, as `[localAccess: system]`, which is permitted everything.
    pub fn system(&self) -> Handle {
        Handle::local(self.clone(), Context::system())
    }

    /// Waits until another node has taken over the [shared database](Storage::postgres), or may
    /// have. From then on every operation fails: stop serving, and open the space anew to stand by.
    /// With any other storage, it waits for ever.
    pub fn deposed(&self) -> impl Future<Output = Error> + Send + use<> {
        store::deposed(self.0.deposed_receiver.clone())
    }

    /// Fails once this node is deposed, since what it holds in memory may be out of date.
    pub(crate) fn check_active(&self) -> Result<()> {
        let receiver = self.0.deposed_receiver.as_ref();
        match receiver.and_then(|receiver| receiver.borrow().clone()) {
            Some(why) => Err(why),
            None => Ok(()),
        }
    }

    /// Selects from what was last committed, without blocking and past the policy and the aspects.
    /// Where a count is not met, the result is empty.
    pub fn committed(&self, container: &str, query: &Query) -> Result<Entries> {
        let mut entries = self.0.state.lock().committed(container, query)?;
        for entry in &mut entries {
            Entry::unpack(entry);
        }
        Ok(entries)
    }

    /// Creates a container unless there is one of that name.
    pub async fn ensure_container(&self, spec: ContainerSpec) -> Result<()> {
        match self.create_container(spec).await {
            Err(error) if error.kind() == ErrorKind::Conflict => Ok(()),
            outcome => outcome,
        }
    }

    /// Adds an aspect, to run after those that are there.
    pub fn add_aspect(&self, aspect: impl Aspect + 'static) -> AspectId {
        let id = AspectId(next_number());
        Arc::make_mut(&mut self.0.aspects.write()).push((id, Arc::new(aspect)));
        id
    }

    /// Removes an aspect. Peers that only it could authenticate lose their access.
    pub fn remove_aspect(&self, id: AspectId) {
        Arc::make_mut(&mut self.0.aspects.write()).retain(|(known, _)| *known != id);
        self.review_all();
    }

    /// The connected peer that hosts a space under this name, as in `space://name/container`.
    pub fn peer(&self, name: &str) -> Option<Link> {
        self.0
            .peers
            .lock()
            .get(name)
            .filter(|link| !link.is_closed())
            .cloned()
    }

    /// Makes `space://name/container` mean that container at the other end of `link`.
    /// Returns the link that had the name.
    pub fn mount(&self, name: &str, link: Link) -> Option<Link> {
        self.0.peers.lock().insert(name.to_owned(), link)
    }

    pub(crate) fn aspects(&self) -> Aspects {
        self.0.aspects.read().clone()
    }

    /// Runs `work` on the locked state, serves the waiters that it unblocked, and then tells the
    /// aspects what was committed.
    pub(crate) fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.0.state.lock();
        let result = work(&mut state);
        state.serve_waiters(now_micros);

        let committed_changes = std::mem::take(&mut state.committed_changes);
        drop(state);
        for change in committed_changes {
            self.notify_committed(change);
        }

        result
    }

    /// Tells the sweep of expired entries, and then the aspects, what a commit changed.
    fn notify_committed(&self, mut change: Change) {
        for entry in &mut change.removed {
            Entry::unpack(entry);
        }

        let soonest = change.added.iter().filter_map(|entry| entry.expires).min();
        if let Some(soonest) = soonest {
            let planned = self.0.next_sweep.fetch_min(soonest, Ordering::SeqCst);
            if soonest < planned {
                self.0.sweep_sooner.notify_one();
            }
        }

        for (_, aspect) in self.aspects().iter() {
            aspect.committed(self, &change);
        }
    }

    /// Starts a commit. It goes on whether or not anyone awaits the result.
    pub(crate) fn commit(&self, transaction: TransactionId) -> PendingCommit {
        self.with_state(|state| match state.prepare(transaction) {
            Ok(writes) => self.store(state, writes, move |state, stored| {
                state.finish(transaction, stored)
            }),
            Err(error) => PendingCommit::Now(Err(error)),
        })
    }

    pub(crate) async fn create_container(&self, spec: ContainerSpec) -> Result<()> {
        let name = spec.name.clone();
        let mut stored = self.with_state(|state| {
            state.create(spec.clone())?;
            let undo = move |state: &mut State, stored: bool| {
                if !stored {
                    state.delete(&name).ok();
                }
            };
            Ok::<_, Error>(self.store(state, vec![Write::Create(spec)], undo))
        })?;

        stored.outcome().await
    }

    pub(crate) async fn delete_container(&self, name: &str) -> Result<()> {
        let mut stored = self.with_state(|state| {
            let deleted = state.delete(name)?;
            let undo = move |state: &mut State, stored: bool| {
                if !stored {
                    state.undelete(deleted);
                }
            };
            Ok::<_, Error>(self.store(state, vec![Write::Delete(name.to_owned())], undo))
        })?;

        stored.outcome().await
    }

    /// Queues writes while the state is locked, so that the disk sees them in the same order.
    /// `finish` learns whether they were stored.
    fn store(
        &self,
        state: &mut State,
        writes: Vec<Write>,
        finish: impl FnOnce(&mut State, bool) + Send + 'static,
    ) -> PendingCommit {
        let writer = match &self.0.writer {
            Some(writer) if !writes.is_empty() => writer,
            _ => {
                finish(state, true);
                return PendingCommit::Now(Ok(()));
            }
        };

        let Some(permit) = writer.reserve() else {
            finish(state, false);
            return PendingCommit::Now(Err(Error::busy("the database is too far behind")));
        };

        let (reply, outcome) = oneshot::channel();
        let space = Arc::downgrade(&self.0);
        let done = Box::new(move |stored: Result<()>| {
            if let Some(space) = space.upgrade().map(Space) {
                space.with_state(|state| finish(state, stored.is_ok()));
            }
            reply.send(stored).ok();
        });
        permit.send(Job { writes, done });

        PendingCommit::Later(outcome)
    }
}

/// The outcome of a commit, which is either known or still to come from the store.
pub(crate) enum PendingCommit {
    Now(Result<()>),
    Later(oneshot::Receiver<Result<()>>),
}

impl PendingCommit {
    /// Waits for the store's answer. It may be cancelled and called again.
    pub(crate) async fn outcome(&mut self) -> Result<()> {
        let outcome = match self {
            Self::Now(outcome) => return outcome.clone(),
            Self::Later(outcome) => outcome
                .await
                .unwrap_or_else(|_| Err(Error::storage("its thread has ended"))),
        };
        *self = Self::Now(outcome.clone());

        outcome
    }
}

/// Removes entries as they expire, until the space is dropped.
async fn sweep_expired(shared: Weak<Shared>, sooner: Arc<Notify>) {
    /// The longest pause between sweeps. It bounds how late one is after the clock was set, or
    /// after the store failed.
    const MAX_SLEEP_MS: u64 = 60_000;

    /// The shortest pause between sweeps, so that entries that expire close together share a
    /// commit.
    const BATCH_DELAY: Duration = Duration::from_millis(100);

    while let Some(space) = shared.upgrade().map(Space) {
        let transaction = TransactionId::next();
        let now = now_micros() / 1000;
        space.0.next_sweep.store(u64::MAX, Ordering::SeqCst);

        let next = space
            .with_state(|state| state.take_expired(transaction, now))
            .unwrap_or(u64::MAX);
        space.0.next_sweep.fetch_min(next, Ordering::SeqCst);

        let mut stored = space.commit(transaction);
        drop(space);
        stored.outcome().await.ok();
        tokio::time::sleep(BATCH_DELAY).await;

        let left = next.saturating_sub(now_micros() / 1000);
        let pause = Duration::from_millis(left.min(MAX_SLEEP_MS));
        tokio::time::timeout(pause, sooner.notified()).await.ok();
    }
}

//! The API of a space, the same whether it is in this process or across a connection.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::net::{Call, Envelope, Link, Operate};
use crate::transaction::{TransactionKey, TransactionRef};
use crate::{
    Attributes, ContainerSpec, Context, Entries, Entry, Error, ErrorKind, Explanation,
    OperationKind, Query, Question, Result, Space, Timeout, Transaction,
};

/// How long a put waits for another transaction to release the entry that it replaces.
const PUT_LOCK_TIMEOUT: Duration = Duration::from_secs(30);

/// Access to one space as one subject. Get it from [`Space::system`] or [`Link::handle`].
///
/// A container is given by its name or by a URI: `space:///name` is in the same space, and
/// `space://peer/name` is in the space of a [mounted](Space::mount) peer.
#[derive(Clone)]
pub struct Handle {
    route: Route,
    client_context: Attributes,
    transaction: Option<TransactionRef>,
}

/// Where a handle's operations go, and as whom.
#[derive(Clone)]
pub(crate) enum Route {
    Local(Space, Context),
    /// With the attributes of the user for whom we act, if any.
    Remote(Link, Option<Attributes>),
}

impl Handle {
    pub(crate) fn local(space: Space, context: Context) -> Self {
        Self::new(Route::Local(space, context))
    }

    pub(crate) fn new(route: Route) -> Self {
        Self {
            route,
            client_context: Attributes::new(),
            transaction: None,
        }
    }

    /// A handle for indirect access, whose operations carry the user's attributes as `DA.*`.
    ///
    /// A remote space accepts that only from peers that may delegate. A handle from
    /// [`Space::sign_in`] keeps its own identity.
    #[must_use]
    pub fn on_behalf_of(&self, user: &Attributes) -> Self {
        let route = match &self.route {
            Route::Local(_, context) if context.session.is_some() => self.route.clone(),
            Route::Local(space, _) => Route::Local(space.clone(), Context::delegation(user)),
            Route::Remote(link, _) => Route::Remote(link.clone(), Some(user.clone())),
        };

        Self {
            route,
            ..self.clone()
        }
    }

    /// Gives `$name` a value, unless the name is that of a security attribute.
    #[must_use]
    pub fn with_context(mut self, name: &str, value: &str) -> Self {
        self.client_context = self.client_context.with(name, value);
        self
    }

    /// A handle whose operations are part of `transaction`.
    #[must_use]
    pub fn within(&self, transaction: &Transaction) -> Self {
        Self {
            transaction: Some(transaction.reference.clone()),
            ..self.clone()
        }
    }

    /// A handle whose operations each commit by themselves.
    #[must_use]
    pub fn outside_transaction(&self) -> Self {
        Self {
            transaction: None,
            ..self.clone()
        }
    }

    /// Starts a transaction that rolls back unless it is committed within `timeout`. A remote space
    /// allows an hour at most.
    pub async fn begin(&self, timeout: Duration) -> Result<Transaction> {
        match &self.route {
            Route::Local(space, context) => Transaction::local(space, context, timeout),
            Route::Remote(link, _) => link.begin(timeout).await,
        }
    }

    /// Writes all of the entries or none. It blocks while a key is taken or the container is full.
    pub async fn write(
        &self,
        container: &str,
        entries: impl IntoIterator<Item = Entry>,
        timeout: impl Into<Timeout>,
    ) -> Result<()> {
        let entries = entries.into_iter().map(Arc::new).collect();
        self.operate(
            OperationKind::Write,
            container,
            Query::all(),
            entries,
            timeout.into(),
        )
        .await
        .map(drop)
    }

    /// Writes entries, each in the place of the one with its key, if there is one.
    ///
    /// The caller must be permitted to take that one. If it is locked, this waits for up to 30
    /// seconds.
    pub async fn put(
        &self,
        container: &str,
        entries: impl IntoIterator<Item = Entry>,
    ) -> Result<()> {
        let entries = entries.into_iter().map(Arc::new).collect();
        self.operate(
            OperationKind::Put,
            container,
            Query::all(),
            entries,
            PUT_LOCK_TIMEOUT.into(),
        )
        .await
        .map(drop)
    }

    /// Selects entries, passing over those that are denied or that a transaction has taken.
    /// Within a transaction, they cannot be taken by others until it ends.
    pub async fn read(
        &self,
        container: &str,
        query: &Query,
        timeout: impl Into<Timeout>,
    ) -> Result<Entries> {
        self.operate(
            OperationKind::Read,
            container,
            query.clone(),
            Vec::new(),
            timeout.into(),
        )
        .await
    }

    /// Reads what was last committed. Unlike [`Handle::read`], it neither takes locks nor heeds
    /// them.
    pub async fn peek(
        &self,
        container: &str,
        query: &Query,
        timeout: impl Into<Timeout>,
    ) -> Result<Entries> {
        self.operate(
            OperationKind::Peek,
            container,
            query.clone(),
            Vec::new(),
            timeout.into(),
        )
        .await
    }

    /// Selects and removes entries. If the future is dropped, they stay.
    pub async fn take(
        &self,
        container: &str,
        query: &Query,
        timeout: impl Into<Timeout>,
    ) -> Result<Entries> {
        self.operate(
            OperationKind::Take,
            container,
            query.clone(),
            Vec::new(),
            timeout.into(),
        )
        .await
    }

    /// The space's containers, sorted by name.
    pub async fn containers(&self) -> Result<Vec<ContainerSpec>> {
        match &self.route {
            Route::Local(space, context) => {
                context.check_session()?;
                Ok(space.with_state(|state| state.specs()))
            }
            Route::Remote(link, _) => link.ask(self.envelope(Call::Containers)).await,
        }
    }

    /// Finds a container by its name or URI.
    pub async fn look_up(&self, container: &str) -> Result<ContainerSpec> {
        let (peer, name) = self.resolve(container)?;
        let all = peer.as_ref().unwrap_or(self).containers().await?;
        all.into_iter()
            .find(|spec| spec.name == name)
            .ok_or_else(|| Error::no_container(name))
    }

    /// Creates a container. Only internal access may, and the name must be free.
    pub async fn create_container(&self, spec: ContainerSpec) -> Result<()> {
        match &self.route {
            Route::Local(space, context) => {
                require_system(space, context)?.create_container(spec).await
            }
            Route::Remote(link, _) => link.ask(self.envelope(Call::Create(spec))).await,
        }
    }

    /// Deletes a container with its entries, and fails its blocked operations. Only internal access
    /// may, and not while a transaction holds entries of it.
    pub async fn delete_container(&self, name: &str) -> Result<()> {
        match &self.route {
            Route::Local(space, context) => {
                require_system(space, context)?.delete_container(name).await
            }
            Route::Remote(link, _) => link.ask(self.envelope(Call::Delete(name.to_owned()))).await,
        }
    }

    /// Says how the policy would decide an operation. Only for those who may read every rule.
    pub async fn explain(&self, question: &Question) -> Result<Explanation> {
        match &self.route {
            Route::Local(space, context) => {
                context.check_session()?;
                if let Some(entry) = &question.entry {
                    entry.check_limits()?;
                }
                space.with_state(|state| state.explain(context, question))
            }
            Route::Remote(link, _) => {
                link.ask(self.envelope(Call::Explain(Box::new(question.clone()))))
                    .await
            }
        }
    }

    /// The attributes of the user for whom this handle acts. See [`Context::principal`].
    pub fn principal(&self) -> Attributes {
        match &self.route {
            Route::Local(_, context) => context.principal(),
            Route::Remote(link, delegated) => {
                delegated.as_ref().unwrap_or(link.attributes()).clone()
            }
        }
    }

    pub(crate) async fn operate(
        &self,
        kind: OperationKind,
        container: &str,
        query: Query,
        entries: Entries,
        timeout: Timeout,
    ) -> Result<Entries> {
        let (peer, name) = self.resolve(container)?;
        let unfinished = self
            .transaction
            .as_ref()
            .map(|transaction| &transaction.unfinished);

        if let Some(count) = unfinished {
            count.fetch_add(1, Ordering::SeqCst);
        }

        let operate = Operate::new(kind, name, query, entries, timeout);
        let outcome = peer.as_ref().unwrap_or(self).dispatch(operate).await;

        // After a break in the connection, nobody knows what the operation did.
        let in_doubt = matches!(&outcome, Err(error) if error.kind() == ErrorKind::Unreachable);
        if !in_doubt && let Some(count) = unfinished {
            count.fetch_sub(1, Ordering::SeqCst);
        }

        outcome
    }

    /// Runs the operation in this process, or sends it over the link.
    async fn dispatch(&self, mut operate: Operate) -> Result<Entries> {
        let transaction = self.transaction.as_ref().map(|reference| &reference.id);
        let other_space = || Error::invalid("a transaction cannot reach into another space");

        match &self.route {
            Route::Local(space, context) => {
                let within = match transaction {
                    None => None,
                    Some(TransactionKey::Local(id)) => Some(*id),
                    Some(TransactionKey::Remote(..)) => return Err(other_space()),
                };

                let operation = operate.issued_by(context, &self.client_context);
                let mut pending = space.execute(operation, within).await?;
                pending.commit().await?;
                Ok(pending.release())
            }
            Route::Remote(link, _) => {
                match transaction {
                    None => {}
                    Some(TransactionKey::Remote(owner, number)) if owner == link => {
                        operate = operate.within(*number);
                    }
                    Some(_) => return Err(other_space()),
                }

                link.operate(self.envelope(Call::Operate(operate))).await
            }
        }
    }

    /// Splits a URI into the handle for its space, if that is another, and the container's name.
    fn resolve<'a>(&self, container: &'a str) -> Result<(Option<Self>, &'a str)> {
        let Some(uri) = container.strip_prefix("space://") else {
            return Ok((None, container));
        };

        let (peer, name) = uri
            .split_once('/')
            .ok_or_else(|| Error::invalid("a container's URI is space://PEER/NAME"))?;
        match &self.route {
            _ if peer.is_empty() => Ok((None, name)),
            // A space calls others under its own name, so it must not do so at a peer's word.
            Route::Local(space, context) if context.session.is_none() => {
                let link = space
                    .peer(peer)
                    .ok_or_else(|| Error::unreachable(format!("`{peer}` is not connected")))?;
                let delegated = if context.is_system() {
                    None
                } else {
                    Some(context.principal())
                };

                let remote = Self {
                    route: Route::Remote(link, delegated),
                    ..self.clone()
                };
                Ok((Some(remote), name))
            }
            _ => Err(Error::new(
                ErrorKind::Denied,
                "a space does not pass operations on; connect to the other space",
            )),
        }
    }

    fn envelope(&self, call: Call) -> Envelope {
        let delegated = match &self.route {
            Route::Remote(_, delegated) => delegated.clone(),
            Route::Local(..) => None,
        };

        Envelope {
            call,
            context: self.client_context.clone(),
            delegated,
        }
    }
}

fn require_system<'a>(space: &'a Space, context: &Context) -> Result<&'a Space> {
    if !context.is_system() {
        return Err(Error::new(
            ErrorKind::Denied,
            "containers are created and deleted only locally",
        ));
    }
    Ok(space)
}

//! Authenticated peers, and the ways in which their access ends.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, watch};

use crate::account::Account;
use crate::context::{DELEGATED, LOCAL_ACCESS, TRUSTED_NODE};
use crate::{Attributes, Context, Error, ErrorKind, Result, Space};

const MAX_SESSIONS_PER_USER: usize = 256;
pub(crate) const MAX_BLOCKED: usize = 512;

/// What a peer shows to prove who it is.
#[derive(Clone)]
#[non_exhaustive]
pub enum Credential {
    /// A single sign-on token, not yet checked.
    Token(String),
    /// The peer's certificate in DER. TLS has checked its chain, and that the peer holds its key.
    Certificate(Vec<u8>),
}

impl fmt::Debug for Credential {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Credential(..)")
    }
}

/// Who a credential belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// Must hold one `userId`, and neither `localAccess` nor `DA.*`. Only a certificate's may hold
    /// `trustedNode`.
    pub attributes: Attributes,
    pub expires: Option<SystemTime>,
    /// Whether the peer is a space, which may pass on its users' attributes as `DA.*`.
    pub may_delegate: bool,
    /// The size of this user's largest operation. The space holds twice as much for them at once.
    pub max_bytes: u32,
    /// How many operations a second this user may make, after a burst of five times as many.
    pub max_rate: u32,
}

impl Identity {
    pub fn new(attributes: Attributes) -> Self {
        Self {
            attributes,
            expires: None,
            may_delegate: false,
            max_bytes: crate::net::MAX_FRAME_BYTES,
            max_rate: 10_000,
        }
    }
}

/// The open sessions, by user.
pub(crate) type Sessions = Mutex<HashMap<String, Vec<Weak<Session>>>>;

impl Space {
    /// A handle that acts as the holder of a credential, as if it had come over the network.
    pub fn sign_in(&self, credential: Credential) -> Result<crate::Handle> {
        Ok(crate::Handle::local(
            self.clone(),
            self.admit(credential)?.context(None)?,
        ))
    }

    /// Authenticates a user's sessions again, and ends those that fail or whose attributes have
    /// changed, with their blocked operations and transactions. Call it after revoking something.
    pub fn review(&self, user_id: &str) {
        let sessions = self.0.sessions.lock().get(user_id).cloned();
        sessions
            .iter()
            .flatten()
            .filter_map(Weak::upgrade)
            .for_each(|session| self.recheck(&session));
    }

    pub(crate) fn review_all(&self) {
        let users: Vec<_> = self.0.sessions.lock().keys().cloned().collect();
        users.iter().for_each(|user_id| self.review(user_id));
    }

    pub(crate) fn admit(&self, credential: Credential) -> Result<Arc<Session>> {
        let identity = self.authenticate(&credential)?;
        let mut session = Session::new(credential, identity)?;
        let session = {
            let mut sessions = self.0.sessions.lock();
            let own = sessions.entry(session.user_id.clone()).or_default();
            own.retain(|session| session.strong_count() > 0);

            if own.len() >= MAX_SESSIONS_PER_USER {
                return Err(Error::busy(format!(
                    "you have {MAX_SESSIONS_PER_USER} connections open"
                )));
            }

            if let Some(other) = own.iter().find_map(Weak::upgrade) {
                session.account = other.account.clone();
            }

            let session = Arc::new(session);
            own.push(Arc::downgrade(&session));
            session
        };

        // A review between the first check and the line above would have missed this session.
        self.recheck(&session);
        session.check().map(|()| session)
    }

    fn recheck(&self, session: &Session) {
        if !self
            .authenticate(&session.credential)
            .is_ok_and(|now| now.attributes == session.identity.attributes)
        {
            session.revoked.send_replace(true);
        }
    }

    fn authenticate(&self, credential: &Credential) -> Result<Identity> {
        let verdict = self
            .aspects()
            .iter()
            .find_map(|(_, aspect)| aspect.authenticate(self, credential));

        verdict.unwrap_or_else(|| {
            Err(unauthenticated(
                "this space does not know that kind of credential",
            ))
        })
    }
}

#[derive(Debug)]
pub(crate) struct Session {
    credential: Credential,
    pub(crate) identity: Identity,
    pub(crate) user_id: String,
    attributes: Arc<Attributes>,
    revoked: watch::Sender<bool>,
    pub(crate) account: Arc<Account>,
    places_to_wait: Semaphore,
}

impl Session {
    fn new(credential: Credential, identity: Identity) -> Result<Self> {
        let attributes = Arc::new(identity.attributes.clone());
        let forged = attributes.iter().find(|&(name, _)| match name {
            TRUSTED_NODE => !matches!(credential, Credential::Certificate(_)),
            _ => name == LOCAL_ACCESS || name.starts_with(DELEGATED),
        });

        if let Some((name, _)) = forged {
            return Err(unauthenticated(format!(
                "this credential cannot grant `{name}`"
            )));
        }

        let user_id = attributes.user_id().filter(|id| !id.is_empty());
        Ok(Self {
            user_id: user_id
                .ok_or_else(|| unauthenticated("an identity has one userId"))?
                .into(),
            account: Arc::new(Account::new(identity.max_bytes)),
            places_to_wait: Semaphore::new(MAX_BLOCKED),
            revoked: watch::Sender::new(false),
            credential,
            identity,
            attributes,
        })
    }

    pub(crate) fn place_to_wait(&self) -> Result<SemaphorePermit<'_>> {
        let full = |_| {
            Error::busy(format!(
                "{MAX_BLOCKED} operations are blocked on this connection"
            ))
        };
        self.places_to_wait.try_acquire().map_err(full)
    }

    pub(crate) fn context(self: &Arc<Self>, delegated: Option<&Attributes>) -> Result<Context> {
        let mut context = match delegated {
            None => Context::new(self.attributes.clone()),
            Some(principal) if self.identity.may_delegate => {
                Context::new(self.identity.attributes.clone().acting_for(principal))
            }
            Some(_) => {
                return Err(Error::new(
                    ErrorKind::Denied,
                    "you may not act on another's behalf",
                ));
            }
        };

        context.session = Some(self.clone());
        Ok(context)
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.time_left() == Some(Duration::ZERO) {
            Err(unauthenticated("your login has expired"))
        } else if *self.revoked.borrow() {
            Err(unauthenticated("your access has been revoked"))
        } else {
            Ok(())
        }
    }

    /// Waits until the credential expires or is revoked, and says which.
    pub(crate) async fn ended(&self) -> Error {
        let mut revoked = self.revoked.subscribe();
        loop {
            if let Err(error) = self.check() {
                return error;
            }

            // Timers do not follow the wall clock when it is set, so look again now and then.
            let wait = self
                .time_left()
                .unwrap_or(Duration::MAX)
                .min(Duration::from_secs(600));
            tokio::time::timeout(wait, revoked.changed()).await.ok();
        }
    }

    fn time_left(&self) -> Option<Duration> {
        Some(
            self.identity
                .expires?
                .duration_since(SystemTime::now())
                .unwrap_or_default(),
        )
    }
}

pub(crate) fn unauthenticated(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Unauthenticated, message)
}

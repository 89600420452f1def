//! Authenticated peers, and the ways in which their access ends.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, watch};

use crate::attributes::{DELEGATED, LOCAL_ACCESS, TRUSTED_NODE};
use crate::limits::{MAX_BLOCKED, MAX_FRAME_BYTES};
use crate::quota::UserQuota;
use crate::{Attributes, Error, ErrorKind, Result};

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
    /// What access rules see of the peer.
    ///
    /// It must hold one `userId`, and neither `localAccess` nor `DA.*`. Only a certificate's may
    /// hold `trustedNode`.
    pub attributes: Attributes,
    /// When the peer's access ends, with its blocked operations and transactions. By default it
    /// never does.
    pub expires: Option<SystemTime>,
    /// Whether the peer is a space, which may pass on its users' attributes as `DA.*`. False by
    /// default.
    pub may_delegate: bool,
    /// The largest message that this user may send over the network, in bytes. The default, 128
    /// MiB, is also the most. The space holds twice this much of their calls at once.
    pub max_bytes: u32,
    /// Calls a second that this user may make over the network, on all their connections together.
    /// The default is 10,000. A burst may have five times as many.
    pub max_rate: u32,
}

impl Identity {
    /// An identity with these attributes, and the default for everything else.
    pub fn new(attributes: Attributes) -> Self {
        Self {
            attributes,
            expires: None,
            may_delegate: false,
            max_bytes: MAX_FRAME_BYTES,
            max_rate: 10_000,
        }
    }
}

/// The open sessions, by user.
pub(crate) type Sessions = Mutex<HashMap<String, Vec<Weak<Session>>>>;

/// One authenticated connection, or one handle from `Space::sign_in`.
#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) credential: Credential,
    pub(crate) identity: Identity,
    pub(crate) user_id: String,
    pub(crate) attributes: Arc<Attributes>,
    pub(crate) revoked: watch::Sender<bool>,
    pub(crate) quota: Arc<UserQuota>,
    blocked_slots: Semaphore,
}

impl Session {
    /// Fails if the identity has attributes that no credential of this kind may grant.
    pub(crate) fn new(credential: Credential, identity: Identity) -> Result<Self> {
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

        let user_id = match attributes.user_id() {
            Some(id) if !id.is_empty() => id.to_owned(),
            _ => return Err(unauthenticated("an identity has one userId")),
        };
        Ok(Self {
            user_id,
            quota: Arc::new(UserQuota::new(identity.max_bytes)),
            blocked_slots: Semaphore::new(MAX_BLOCKED),
            revoked: watch::Sender::new(false),
            credential,
            identity,
            attributes,
        })
    }

    pub(crate) fn reserve_blocked_slot(&self) -> Result<SemaphorePermit<'_>> {
        let full = |_| {
            Error::busy(format!(
                "{MAX_BLOCKED} operations are blocked on this connection"
            ))
        };
        self.blocked_slots.try_acquire().map_err(full)
    }

    /// Fails if the credential has expired or has been revoked.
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
        let expires = self.identity.expires?;
        Some(
            expires
                .duration_since(SystemTime::now())
                .unwrap_or_default(),
        )
    }
}

pub(crate) fn unauthenticated(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Unauthenticated, message)
}

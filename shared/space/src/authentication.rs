//! Opening sessions with the aspects' help, and checking them again after a revocation.

use std::sync::{Arc, Weak};

use crate::session::{Session, unauthenticated};
use crate::{Credential, Error, Handle, Identity, Result, Space};

/// Connections and signed-in handles that one user may have at once.
const MAX_SESSIONS_PER_USER: usize = 256;

impl Space {
    /// A handle that acts as the holder of a credential, as if it had come over the network.
    pub fn sign_in(&self, credential: Credential) -> Result<Handle> {
        let context = self.open_session(credential)?.context(None)?;
        Ok(Handle::local(self.clone(), context))
    }

    /// Authenticates a user's sessions again, and ends those that fail or whose attributes have
    /// changed, with their blocked operations and transactions. Call it after revoking something.
    pub fn review(&self, user_id: &str) {
        let sessions = self.0.sessions.lock().get(user_id).cloned();
        for session in sessions.iter().flatten().filter_map(Weak::upgrade) {
            self.recheck(&session);
        }
    }

    pub(crate) fn review_all(&self) {
        let users: Vec<_> = self.0.sessions.lock().keys().cloned().collect();
        for user_id in &users {
            self.review(user_id);
        }
    }

    /// Authenticates a credential, and counts the new session against its user's limit.
    pub(crate) fn open_session(&self, credential: Credential) -> Result<Arc<Session>> {
        let identity = self.authenticate(&credential)?;
        let session = self.register(Session::new(credential, identity)?)?;

        // A review between the authentication and the registration would have missed this session.
        self.recheck(&session);
        session.check()?;
        Ok(session)
    }

    /// Lists a session among its user's, which all share one quota.
    fn register(&self, mut session: Session) -> Result<Arc<Session>> {
        let mut sessions = self.0.sessions.lock();
        let own = sessions.entry(session.user_id.clone()).or_default();
        own.retain(|session| session.strong_count() > 0);
        if own.len() >= MAX_SESSIONS_PER_USER {
            return Err(Error::busy(format!(
                "you have {MAX_SESSIONS_PER_USER} connections open"
            )));
        }

        if let Some(other) = own.iter().find_map(Weak::upgrade) {
            session.quota = other.quota.clone();
        }

        let session = Arc::new(session);
        own.push(Arc::downgrade(&session));
        Ok(session)
    }

    /// Revokes a session whose credential no longer gives the same attributes.
    fn recheck(&self, session: &Session) {
        let unchanged = self
            .authenticate(&session.credential)
            .is_ok_and(|now| now.attributes == session.identity.attributes);
        if !unchanged {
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

//! The context of an operation: who issues it, and the values of its `$` parameters.

use std::sync::Arc;

use crate::attributes::{AFFILIATION, DELEGATED, LOCAL_ACCESS, TRUSTED_NODE, USER_ID};
use crate::session::Session;
use crate::{Attributes, Error, ErrorKind, Result};

/// What access rules know of the issuer of an operation.
#[derive(Clone, Debug)]
pub struct Context {
    /// Authenticated attributes, and delegated ones under `DA.`.
    subject: Arc<Attributes>,
    /// Set by the client. Only `$` parameters see these; subjects never do.
    pub(crate) client: Attributes,
    /// None for local access.
    pub(crate) session: Option<Arc<Session>>,
}

impl Context {
    pub(crate) fn new(subject: impl Into<Arc<Attributes>>) -> Self {
        Self {
            subject: subject.into(),
            client: Attributes::new(),
            session: None,
        }
    }

    pub(crate) fn system() -> Self {
        Self::new(local("system"))
    }

    pub(crate) fn delegation(principal: &Attributes) -> Self {
        Self::new(local("delegation").acting_for(principal))
    }

    /// The authenticated attributes, with the delegated ones under `DA.`.
    pub fn subject(&self) -> &Attributes {
        &self.subject
    }

    /// The attributes of whoever the operation is for: the delegating user if there is one, or else
    /// the issuer without `localAccess` and `trustedNode`.
    pub fn principal(&self) -> Attributes {
        let delegated: Attributes = (self.subject.iter())
            .filter_map(|(name, value)| Some((name.strip_prefix(DELEGATED)?, value)))
            .collect();
        if !delegated.0.is_empty() {
            return delegated;
        }

        self.subject
            .iter()
            .filter(|(name, _)| ![LOCAL_ACCESS, TRUSTED_NODE].contains(name))
            .collect()
    }

    /// Whether this is internal access, `[localAccess: system]`, which is permitted everything.
    pub fn is_system(&self) -> bool {
        self.subject.has(LOCAL_ACCESS, "system")
    }

    /// The values of `$name`, which are none if it is unbound.
    pub(crate) fn parameter(&self, name: &str) -> &[String] {
        match self.subject.values(name) {
            [] if !is_reserved(name) => self.client.values(name),
            values => values,
        }
    }

    /// Drops the client's values for names that authentication can grant, even where it has not.
    pub(crate) fn drop_client_values(&mut self, authenticated_names: &[String]) {
        self.client
            .0
            .retain(|name, _| !authenticated_names.contains(name));
    }

    pub(crate) fn check_session(&self) -> Result<()> {
        self.session.as_deref().map_or(Ok(()), Session::check)
    }

    /// Waits until the issuer's credential expires or is revoked. Local access never ends.
    pub(crate) async fn ended(&self) -> crate::Error {
        match &self.session {
            Some(session) => session.ended().await,
            None => std::future::pending().await,
        }
    }
}

fn local(mode: &str) -> Attributes {
    Attributes::new()
        .with(LOCAL_ACCESS, mode)
        .with(TRUSTED_NODE, "true")
}

/// Whether a name is always a security attribute, so that a client can never set it.
fn is_reserved(name: &str) -> bool {
    name.starts_with(DELEGATED)
        || [USER_ID, "role", AFFILIATION, LOCAL_ACCESS, TRUSTED_NODE].contains(&name)
}

impl Session {
    /// The context of this peer's operations, on behalf of `delegated` if it may delegate.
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
}

//! Who asks: security attributes, and the context of an operation.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::session::Session;

pub(crate) const USER_ID: &str = "userId";
pub(crate) const AFFILIATION: &str = "affiliation";
pub(crate) const LOCAL_ACCESS: &str = "localAccess";
pub(crate) const TRUSTED_NODE: &str = "trustedNode";
pub(crate) const DELEGATED: &str = "DA.";

/// Security attributes. Each may hold several values.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Attributes(BTreeMap<String, Vec<String>>);

impl Attributes {
    pub fn new() -> Self {
        Self::default()
    }

    #[must_use]
    pub fn with(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        let values = self.0.entry(name.into()).or_default();
        let value = value.into();
        if !values.contains(&value) {
            values.push(value);
        }
        self
    }

    pub fn values(&self, name: &str) -> &[String] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }

    /// The value of an attribute that has exactly one.
    pub fn one(&self, name: &str) -> Option<&str> {
        match self.values(name) {
            [value] => Some(value),
            _ => None,
        }
    }

    pub fn has(&self, name: &str, value: &str) -> bool {
        self.values(name).iter().any(|held| held == value)
    }

    pub fn user_id(&self) -> Option<&str> {
        self.one(USER_ID)
    }

    /// Every pair of a name and one of its values.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .flat_map(|(name, values)| values.iter().map(|value| (&**name, &**value)))
    }

    /// Adds the attributes of the one on whose behalf we act, each as `DA.name`.
    pub(crate) fn acting_for(mut self, principal: &Attributes) -> Self {
        let delegated = principal.0.iter();
        self.0
            .extend(delegated.map(|(name, values)| (format!("{DELEGATED}{name}"), values.clone())));
        self
    }
}

impl<N: Into<String>, V: Into<String>> FromIterator<(N, V)> for Attributes {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        pairs
            .into_iter()
            .fold(Self::new(), |all, (name, value)| all.with(name, value))
    }
}

/// What access rules know of the issuer of an operation.
#[derive(Clone, Debug)]
pub struct Context {
    /// Authenticated attributes, and delegated ones under `DA.`.
    subject: Arc<Attributes>,
    /// Set by the client. Only `$` parameters see these; subjects never do.
    pub(crate) client: Attributes,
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

    /// The one who is behind the operation: the delegating user if any, or else the issuer.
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

    pub fn is_system(&self) -> bool {
        self.subject.has(LOCAL_ACCESS, "system")
    }

    /// The values of `$name`. None means that it is unbound.
    pub(crate) fn parameter(&self, name: &str) -> &[String] {
        match self.subject.values(name) {
            [] if !is_reserved(name) => self.client.values(name),
            values => values,
        }
    }

    /// Drops client-set names that an identity provider could have set, even where it has not.
    pub(crate) fn forget(&mut self, authenticated_names: &[String]) {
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

fn is_reserved(name: &str) -> bool {
    name.starts_with(DELEGATED)
        || [USER_ID, "role", AFFILIATION, LOCAL_ACCESS, TRUSTED_NODE].contains(&name)
}

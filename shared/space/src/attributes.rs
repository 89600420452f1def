//! Security attributes, and the names that have a meaning to the space.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Names the user or machine. Every authenticated identity has exactly one.
pub(crate) const USER_ID: &str = "userId";
/// The organisations that the user belongs to.
pub(crate) const AFFILIATION: &str = "affiliation";
/// `system` or `delegation`, for an operation that the space's own process issues.
pub(crate) const LOCAL_ACCESS: &str = "localAccess";
/// Marks local access, and the peers whose certificates grant it.
pub(crate) const TRUSTED_NODE: &str = "trustedNode";
/// The prefix of delegated attributes: those of the user on whose behalf the issuer acts.
pub(crate) const DELEGATED: &str = "DA.";

/// Security attributes, such as `userId` and `role`. Each may hold several values.
///
/// They parse from and print as a subject: `[role: admin, userId: eva]`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Attributes(pub(crate) BTreeMap<String, Vec<String>>);

impl Attributes {
    /// An empty set of attributes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a value to an attribute, unless it has that value already.
    #[must_use]
    pub fn with(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        let values = self.0.entry(name.into()).or_default();
        let value = value.into();
        if !values.contains(&value) {
            values.push(value);
        }
        self
    }

    /// An attribute's values, in the order in which they were added. Empty if it has none.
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

    /// Whether `value` is among the attribute's values.
    pub fn has(&self, name: &str, value: &str) -> bool {
        self.values(name).iter().any(|held| held == value)
    }

    /// The value of `userId`, if there is exactly one.
    pub fn user_id(&self) -> Option<&str> {
        self.one(USER_ID)
    }

    /// Every pair of a name and one of its values.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .flat_map(|(name, values)| values.iter().map(|value| (&**name, &**value)))
    }

    /// Adds the attributes of the user on whose behalf we act, each as `DA.name`.
    pub(crate) fn acting_for(mut self, principal: &Attributes) -> Self {
        for (name, values) in &principal.0 {
            self.0.insert(format!("{DELEGATED}{name}"), values.clone());
        }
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

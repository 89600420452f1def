//! Security attributes, and the names that have a meaning to the space.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub(crate) const USER_ID: &str = "userId";
pub(crate) const AFFILIATION: &str = "affiliation";
pub(crate) const LOCAL_ACCESS: &str = "localAccess";
pub(crate) const TRUSTED_NODE: &str = "trustedNode";
pub(crate) const DELEGATED: &str = "DA.";

/// Security attributes. Each may hold several values.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Attributes(pub(crate) BTreeMap<String, Vec<String>>);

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

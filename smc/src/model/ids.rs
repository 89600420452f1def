//! A type for each kind of id, so that one kind cannot be passed for another.
//!
//! Each is stored as the bare string or number that it wraps. The `protocol`, `ruleset` and `space`
//! crates use strings and numbers: convert with `new` where a value comes in, and with `as_str`,
//! `to_string` or `get` where it goes out. There is no implicit conversion either way.

use std::fmt::{self, Display};
use std::marker::PhantomData;

use serde::{Deserialize, Serialize};
use space::{Attributes, Result};

use crate::settings::check_name;

/// Declares an id that wraps a string.
macro_rules! text_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub(crate) struct $name(String);

        impl $name {
            pub(crate) fn new(text: impl Into<String>) -> Self {
                Self(text.into())
            }

            pub(crate) fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.as_str().fmt(formatter)
            }
        }
    };
}

/// Declares an id that wraps a number.
macro_rules! number_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub(crate) struct $name(u64);

        impl $name {
            pub(crate) const fn new(number: u64) -> Self {
                Self(number)
            }

            pub(crate) const fn get(self) -> u64 {
                self.0
            }
        }

        impl Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.get().fmt(formatter)
            }
        }
    };
}

text_id! {
    /// Names a host in the inventory: a firewall, or a host that rules only refer to.
    FirewallId
}

text_id! {
    /// Names an organisation. Access rules call it an `affiliation`.
    OrganisationId
}

text_id! {
    /// Names a person or a job that logs in.
    UserId
}

text_id! {
    /// Names a machine that runs `smc worker`.
    WorkerId
}

text_id! {
    /// Names a group of firewalls within an organisation.
    GroupName
}

text_id! {
    /// Names one of a user's job tokens.
    JobTokenName
}

number_id! {
    /// Numbers an organisation's deployments, from 1.
    DeploymentNumber
}

number_id! {
    /// Numbers the revisions of an organisation's configuration, from 1.
    RevisionNumber
}

number_id! {
    /// Orders the changes to an organisation's bans.
    BanSerial
}

number_id! {
    /// Matches a witness's proof with the request for it.
    ProofSerial
}

/// The key of something whose name, of type `N`, is unique only within its organisation. It reads
/// `ORGANISATION/NAME`, and [`OrganisationId::key`] makes it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct OrganisationKey<N: ?Sized> {
    text: String,
    name: PhantomData<N>,
}

/// Identifies a deployment among those of all organisations.
pub(crate) type DeploymentKey = OrganisationKey<DeploymentNumber>;

/// An id in the one namespace that people and machines share.
pub(crate) trait PrincipalId: Display {}

impl PrincipalId for FirewallId {}
impl PrincipalId for UserId {}
impl PrincipalId for WorkerId {}

impl OrganisationId {
    /// As `new`, for a name from outside that may not be a valid one.
    pub(crate) fn checked(name: &str) -> Result<Self> {
        check_name("an organisation", name)?;
        Ok(Self::new(name))
    }

    pub(crate) fn key<N: Display + ?Sized>(&self, name: &N) -> OrganisationKey<N> {
        OrganisationKey {
            text: format!("{self}/{name}"),
            name: PhantomData,
        }
    }
}

impl UserId {
    /// The `userId` among these attributes, or the empty id.
    pub(crate) fn of(attributes: &Attributes) -> Self {
        Self::new(attributes.user_id().unwrap_or_default())
    }

    /// The author of what the SMC or its local operator does.
    pub(crate) fn system() -> Self {
        Self::new("system")
    }
}

impl<N: ?Sized> OrganisationKey<N> {
    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }
}

impl<N: ?Sized> Display for OrganisationKey<N> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{json, to_value};

    use super::*;

    #[test]
    fn ids_are_stored_as_bare_strings_and_numbers() {
        assert_eq!(to_value(FirewallId::new("web1")).unwrap(), json!("web1"));
        assert_eq!(to_value(RevisionNumber::new(7)).unwrap(), json!(7));

        let key = OrganisationId::new("X").key(&DeploymentNumber::new(7));
        assert_eq!(key.as_str(), "X/7");
    }
}

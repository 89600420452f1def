//! Types for the names that the UI's state passes around, so that they cannot be mixed up.

use std::fmt;

/// A firewall's id.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FirewallId(String);

/// An organisation's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Organisation(String);

/// Converts to and from the plain strings in the protocol's messages, and compares with them.
macro_rules! string_id {
    ($name:ident) => {
        impl $name {
            pub(crate) fn new(name: impl Into<String>) -> Self {
                Self(name.into())
            }

            pub(crate) fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }

        impl PartialEq<$name> for String {
            fn eq(&self, id: &$name) -> bool {
                *self == id.0
            }
        }
    };
}

string_id!(FirewallId);
string_id!(Organisation);

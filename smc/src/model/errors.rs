//! Errors that several services give.

use std::fmt::Display;

use space::{Error, ErrorKind};

use super::ids::DeploymentNumber;

pub(crate) fn denied(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, message)
}

/// A denial in the caller's terms, with no word of containers.
pub(crate) fn not_allowed(what: impl Display) -> Error {
    denied(format!("the policy does not let you {what}"))
}

/// For `map_err`: rewords a denial with [`not_allowed`], and leaves other errors alone.
pub(crate) fn may_not(what: impl Display) -> impl FnOnce(Error) -> Error {
    move |error| match error.kind() {
        ErrorKind::Denied => not_allowed(what),
        _ => error,
    }
}

pub(crate) fn not_found(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::NotFound, message)
}

pub(crate) fn no_such_deployment(number: DeploymentNumber) -> Error {
    not_found(format!("there is no deployment {number}"))
}

pub(crate) fn unauthenticated(message: &str) -> Error {
    Error::new(ErrorKind::Unauthenticated, message)
}

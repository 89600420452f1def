//! Errors that several services give.

use space::{Error, ErrorKind};

pub(crate) fn denied(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, message)
}

/// Words a denial for someone who knows nothing of containers.
pub(crate) fn may_not(what: impl std::fmt::Display) -> impl FnOnce(Error) -> Error {
    move |error| match error.kind() {
        ErrorKind::Denied => denied(format!("the policy does not let you {what}")),
        _ => error,
    }
}

pub(crate) fn not_found(message: String) -> Error {
    Error::new(ErrorKind::NotFound, message)
}

//! The one error type, which is the same on both sides of a connection.

use serde::{Deserialize, Serialize};

use crate::Entry;

pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation or a request failed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    #[serde(skip)]
    in_doubt: Vec<Entry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The credential is missing, false, expired or revoked.
    Unauthenticated,
    /// The policy does not permit it.
    Denied,
    /// Too few entries matched in time. Denied and locked entries count as absent.
    TooFew,
    /// A key or name is taken, or someone else changed the same thing.
    Conflict,
    NotFound,
    Invalid,
    /// A limit is reached or a lock is held. A later try may succeed.
    Busy,
    /// The transaction has timed out, or has been rolled back.
    RolledBack,
    /// The peer cannot be reached. Nothing was changed, or it is not known whether it was.
    Unreachable,
    Storage,
    #[serde(other)]
    Other,
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            in_doubt: Vec::new(),
        }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(ErrorKind::Invalid, message.to_string())
    }

    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The entries of a remote take whose connection broke between our acceptance and the peer's
    /// confirmation. Each is either removed, with this the only copy, or still in its container.
    pub fn in_doubt(&self) -> &[Entry] {
        &self.in_doubt
    }

    pub(crate) fn with_in_doubt(self, in_doubt: Vec<Entry>) -> Self {
        Self { in_doubt, ..self }
    }

    pub(crate) fn busy(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Busy, message)
    }

    pub(crate) fn unreachable(cause: impl ToString) -> Self {
        Self::new(ErrorKind::Unreachable, cause.to_string())
    }

    pub(crate) fn storage(cause: impl std::fmt::Display) -> Self {
        Self::new(ErrorKind::Storage, format!("the database failed: {cause}"))
    }

    pub(crate) fn rolled_back() -> Self {
        Self::new(
            ErrorKind::RolledBack,
            "the transaction has been rolled back",
        )
    }

    pub(crate) fn no_container(name: &str) -> Self {
        Self::new(
            ErrorKind::NotFound,
            format!("there is no container `{name}`"),
        )
    }
}

impl From<text::Diagnostic> for Error {
    fn from(diagnostic: text::Diagnostic) -> Self {
        Self::invalid(diagnostic)
    }
}

//! The one error type, which is the same on both sides of a connection.

use serde::{Deserialize, Serialize};

use crate::Entry;

/// The result of anything that the space does.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation or a request failed.
///
/// Act on its [`kind`](Self::kind) and [`detail`](Self::detail). Its text is for people.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    #[serde(skip)]
    detail: Option<ErrorDetail>,
    #[serde(skip)]
    in_doubt: Vec<Entry>,
}

/// The class of an [`Error`]. It is sent to peers and stored in responses.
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
    /// There is no such container, access rule, service or other named thing.
    NotFound,
    /// The input is malformed or too large. The same input would fail again.
    Invalid,
    /// A limit is reached or a lock is held. A later try may succeed.
    Busy,
    /// The transaction has timed out, or has been rolled back.
    RolledBack,
    /// The peer cannot be reached, or this node is no longer the active one. The operation may or
    /// may not have taken effect.
    Unreachable,
    /// The database or a snapshot could not be opened, read or written.
    Storage,
    /// Anything else, including a kind that only a newer peer knows.
    #[serde(other)]
    Other,
}

/// A cause that is narrower than its [`ErrorKind`]. See [`Error::detail`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorDetail {
    /// [`ErrorKind::Denied`]: the write of a request to `requestC` was denied, so no service saw
    /// it. A denial that a service answers with has no detail.
    RequestDenied,
    /// [`ErrorKind::Unreachable`]: no address could be connected to, and at least one did not
    /// answer the handshake at all. Nothing listens there, or UDP is blocked on the way.
    NoAnswer,
    /// [`ErrorKind::Unreachable`]: one side refused the other's certificate as expired or not yet
    /// valid. A wrong clock on either side has the same effect.
    CertificateOutOfDate,
}

impl Error {
    /// An error with this kind and text, and no detail.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            detail: None,
            in_doubt: Vec::new(),
        }
    }

    /// An error of the kind [`ErrorKind::Invalid`].
    pub fn invalid(message: impl ToString) -> Self {
        Self::new(ErrorKind::Invalid, message.to_string())
    }

    /// The class of the error, which is the same on both sides of a connection.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The narrower cause, where this process knows one.
    ///
    /// It is neither sent nor stored, so an error that a peer or a service passes on has none.
    /// Equality ignores it.
    pub fn detail(&self) -> Option<ErrorDetail> {
        self.detail
    }

    /// The entries of a remote take whose connection broke between our acceptance and the peer's
    /// confirmation. Empty for any other error.
    ///
    /// Each is either removed, with this the only copy, or still in its container.
    pub fn in_doubt(&self) -> &[Entry] {
        &self.in_doubt
    }

    pub(crate) fn with_detail(self, detail: Option<ErrorDetail>) -> Self {
        Self { detail, ..self }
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

/// Ignores the detail, so that an error equals the copy that a peer receives.
impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        self.kind == other.kind && self.message == other.message && self.in_doubt == other.in_doubt
    }
}

impl From<text::Diagnostic> for Error {
    fn from(diagnostic: text::Diagnostic) -> Self {
        Self::invalid(diagnostic)
    }
}

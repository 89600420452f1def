//! A value that is fetched from the SMC.

use space::{Error, ErrorKind, Result};

/// The last answer to a request, and whether another is on its way.
pub(crate) struct Remote<T> {
    /// The last good answer.
    pub(crate) value: Option<T>,
    /// Why the last request failed.
    pub(crate) error: Option<Error>,
    is_loading: bool,
}

impl<T> Default for Remote<T> {
    fn default() -> Self {
        Self {
            value: None,
            error: None,
            is_loading: false,
        }
    }
}

impl<T> Remote<T> {
    /// Records that a request is being sent. False if one is under way, so that none should be.
    pub(crate) fn start_loading(&mut self) -> bool {
        !std::mem::replace(&mut self.is_loading, true)
    }

    pub(crate) fn finish_loading(&mut self, answer: Result<T>) {
        self.is_loading = false;

        match answer {
            Ok(value) => {
                self.value = Some(value);
                self.error = None;
            }
            Err(error) => {
                // Without a connection the old value is shown as stale. Other errors replace it.
                if !is_connection_error(&error) {
                    self.value = None;
                }
                self.error = Some(error);
            }
        }
    }
}

impl<T> Remote<Vec<T>> {
    /// Empty while there is no answer.
    pub(crate) fn items(&self) -> &[T] {
        self.value.as_deref().unwrap_or_default()
    }
}

/// Whether the connection or the login failed, and not the request itself.
pub(crate) fn is_connection_error(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Unreachable | ErrorKind::Unauthenticated
    )
}

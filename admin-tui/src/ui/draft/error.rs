//! Why an edit cannot be made.

use ruleset::{Errors, Folder};

use crate::client::wording;

#[derive(Clone, Debug)]
pub(crate) struct EditError {
    /// The key of the rule's field that is at fault.
    pub(crate) key: Option<String>,
    /// The first mistake, in one line.
    pub(crate) brief: String,
    /// Every mistake, with its place in the file underlined.
    pub(crate) full: String,
    /// The line of the first mistake.
    pub(crate) line: usize,
}

impl EditError {
    pub(crate) fn new(text: impl ToString) -> Self {
        Self {
            key: None,
            brief: text.to_string(),
            full: text.to_string(),
            line: 1,
        }
    }

    pub(super) fn from_diagnostics(errors: &Errors, folder: &Folder) -> Self {
        let Some(first) = errors.diagnostics().first() else {
            return Self::new(errors);
        };

        let key = folder
            .get(first.file())
            .and_then(|text| text.lines().nth(first.line() - 1))
            .and_then(|line| line.split_once('='))
            .map(|(key, _)| key.trim().to_owned());

        Self {
            key,
            brief: wording::diagnostic(first),
            full: errors.to_string(),
            line: first.line(),
        }
    }
}

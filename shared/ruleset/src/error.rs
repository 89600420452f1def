//! What is wrong with a folder or a rule set.

use std::fmt;
use std::ops::Range;

use text::Diagnostic;

/// How many errors one run reports. The rest are counted.
const MAX_ERRORS: usize = 25;

/// The errors in a configuration, each with its file, line and underlined text.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Errors {
    diagnostics: Vec<Diagnostic>,
    left_out: usize,
}

impl Errors {
    /// The first errors found, at most 25, by file and line.
    pub fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    pub(crate) fn add(&mut self, file: &str, source: &str, span: Range<usize>, flaw: Flaw) {
        if self.is_full() {
            self.left_out += 1;
            return;
        }

        let mut diagnostic = Diagnostic::new(file, source, span, text::printable(&flaw.message));
        if let Some(help) = flaw.help {
            diagnostic = diagnostic.with_help(text::printable(&help));
        }

        if !self.diagnostics.contains(&diagnostic) {
            self.diagnostics.push(diagnostic);
        }
    }

    /// `value` if there are no errors, and otherwise the errors in order.
    pub(crate) fn or<T>(mut self, value: T) -> Result<T, Self> {
        self.diagnostics
            .sort_by(|a, b| (a.file(), a.line()).cmp(&(b.file(), b.line())));
        if self.is_empty() {
            Ok(value)
        } else {
            Err(self)
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.diagnostics.len() == MAX_ERRORS
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.diagnostics.is_empty()
    }
}

impl fmt::Display for Errors {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown: Vec<String> = self.diagnostics.iter().map(Diagnostic::to_string).collect();
        formatter.write_str(&shown.join("\n\n"))?;
        match self.left_out {
            0 => Ok(()),
            count => write!(formatter, "\n\nand {count} more"),
        }
    }
}

impl std::error::Error for Errors {}

/// What is wrong with a value, a list or a rule set, where there is no file to point into.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flaw {
    message: String,
    help: Option<String>,
}

impl Flaw {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            help: None,
        }
    }

    pub(crate) fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    /// The flaw of a `word` that is none of the `known` ones. It suggests the nearest, or else
    /// lists them if they are few.
    pub(crate) fn unknown<'a>(
        what: &str,
        word: &str,
        known: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        let known: Vec<&str> = known.into_iter().take(2000).collect();
        let flaw = Self::new(format!("unknown {what} {}", quoted(word)));
        match text::nearest(word, known.iter().copied()) {
            Some(nearest) => flaw.help(format!("did you mean `{nearest}`?")),
            None if known.is_empty() || known.len() > 40 => flaw,
            None => flaw.help(format!("use one of: {}", known.join(", "))),
        }
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&text::printable(&self.message))?;
        if let Some(help) = &self.help {
            write!(formatter, "; {}", text::printable(help))?;
        }

        Ok(())
    }
}

impl std::error::Error for Flaw {}

/// Someone's text in backquotes, cut to a length that suits a message.
pub(crate) fn quoted(word: &str) -> String {
    let end = word.floor_char_boundary(80);
    let ellipsis = if end < word.len() { "..." } else { "" };

    format!("`{}{ellipsis}`", &word[..end])
}

/// Looks a word up in a table, in any case.
pub(crate) fn keyword<T: Clone>(what: &str, word: &str, table: &[(&str, T)]) -> Result<T, Flaw> {
    let found = table
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(word.trim()));
    found
        .map(|(_, value)| value.clone())
        .ok_or_else(|| Flaw::unknown(what, word, table.iter().map(|(name, _)| *name)))
}

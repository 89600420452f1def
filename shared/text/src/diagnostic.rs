//! Errors that say what is wrong, where, and what to do.

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

/// An error about a place in a text. `Display` gives the line with the place underlined.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    message: String,
    help: Option<String>,
    file: String,
    line: usize,
    excerpt: String,
    underline: Range<usize>,
}

impl Diagnostic {
    /// An error about the bytes `span` of `source`, which `file` names. Only the span's first line
    /// is kept and shown.
    pub fn new(file: &str, source: &str, span: Range<usize>, message: impl Into<String>) -> Self {
        let start = source.floor_char_boundary(span.start);
        let line_start = source[..start].rfind('\n').map_or(0, |newline| newline + 1);
        let line_end = source[start..]
            .find('\n')
            .map_or(source.len(), |newline| start + newline);
        let end = source.ceil_char_boundary(span.end.clamp(start, line_end));

        Self(Box::new(Details {
            message: message.into(),
            help: None,
            file: file.to_owned(),
            line: source[..line_start].matches('\n').count() + 1,
            excerpt: source[line_start..line_end].to_owned(),
            underline: start - line_start..end - line_start,
        }))
    }

    /// Adds what to do about it.
    #[must_use]
    pub fn with_help(mut self, help: impl Into<String>) -> Self {
        self.0.help = Some(help.into());
        self
    }

    /// What is wrong, without the place or the help.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// What to do about it, if that was given.
    pub fn help(&self) -> Option<&str> {
        self.0.help.as_deref()
    }

    /// The name of the text.
    pub fn file(&self) -> &str {
        &self.0.file
    }

    /// The line on which the place begins, counted from 1.
    pub fn line(&self) -> usize {
        self.0.line
    }

    /// The text of the place itself, up to the end of its first line.
    pub fn underlined(&self) -> &str {
        &self.0.excerpt[self.0.underline.clone()]
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details {
            message,
            help,
            file,
            line,
            excerpt,
            underline,
        } = &*self.0;

        let snippet = Snippet::source(excerpt)
            .path(file)
            .line_start(*line)
            .annotation(AnnotationKind::Primary.span(underline.clone()));

        let hidden = hidden_character(excerpt);
        let report = Level::ERROR
            .no_name()
            .primary_title(message)
            .element(snippet)
            .elements(
                help.iter()
                    .chain(&hidden)
                    .map(|help| Level::HELP.message(help)),
            );

        formatter.write_str(&Renderer::plain().render(&[report]))
    }
}

impl std::error::Error for Diagnostic {}

/// A hint, if the line has a character that only looks like a space or a quote, or cannot be seen.
/// Text that was copied from a web page or a document often has.
fn hidden_character(line: &str) -> Option<String> {
    let code = line.split('#').next()?;
    let is_hidden = |c: &char| {
        !c.is_ascii() && c.is_whitespace()
            || matches!(c, '\u{200b}'..='\u{200d}' | '\u{2018}'..='\u{201f}' | '\u{feff}')
    };

    let character = u32::from(code.chars().find(is_hidden)?);
    Some(format!(
        "the line holds U+{character:04X}, which is no plain space or quote; type it again"
    ))
}

/// The known word that `word` is most likely a misspelling of, ignoring case. None if none is
/// close.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word
        .chars()
        .take(100)
        .flat_map(char::to_lowercase)
        .collect();

    known
        .into_iter()
        .map(|candidate| {
            (
                strsim::jaro_winkler(&word, &candidate.to_lowercase()),
                candidate,
            )
        })
        .filter(|(likeness, _)| *likeness > 0.7)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_place_is_named_and_underlined() {
        let error = Diagnostic::new("a.toml", "x = 1\nacton = 2\n", 6..11, "unknown key")
            .with_help("did you mean `action`?");
        assert_eq!((error.line(), error.underlined()), (2, "acton"));

        let shown = error.to_string();
        assert!(shown.starts_with("unknown key"), "{shown}");

        for part in ["a.toml:2:1", "^^^^^", "help: did you mean `action`?"] {
            assert!(shown.contains(part), "{shown}");
        }
    }

    #[test]
    fn a_character_that_cannot_be_seen_is_named() {
        let shown = |line| Diagnostic::new("f", line, 0..1, "bad").to_string();
        assert!(shown("a\u{a0}= 1").contains("U+00A0"));
        assert!(!shown("a = 1 # \u{a0}").contains("U+"));
    }

    #[test]
    fn any_span_can_be_shown() {
        let source = "é∪\n\n\tb";
        for start in 0..12 {
            for end in 0..12 {
                let shown = Diagnostic::new("f", source, start..end, "bad").to_string();
                assert!(shown.starts_with("bad"));
            }
        }
    }

    #[test]
    fn only_a_likely_slip_is_suggested() {
        assert_eq!(nearest("acton", ["chain", "action"]), Some("action"));
        assert_eq!(nearest("zzz", ["chain", "action"]), None);
    }
}

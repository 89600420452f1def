//! The entries of the hint bar.

use ratatui::text::Span;

use super::cell;
use crate::ui::theme;

/// A key, and in a word or two what it does.
pub(crate) struct Hint {
    key: String,
    label: &'static str,
}

impl Hint {
    pub(crate) fn new(key: &str, label: &'static str) -> Self {
        Self {
            key: key.to_owned(),
            label,
        }
    }

    /// With the spaces around its two parts.
    pub(crate) fn width(&self) -> usize {
        self.key.chars().count() + self.label.chars().count() + 3
    }

    pub(crate) fn spans(&self) -> [Span<'static>; 2] {
        [
            cell(format!(" {} ", self.key), theme::TITLE),
            cell(format!("{} ", self.label), theme::PLAIN),
        ]
    }
}

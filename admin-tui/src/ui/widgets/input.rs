//! One line of text that is being typed.

use ratatui::Frame;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use ratatui::layout::Rect;
use ratatui::text::Line;
use unicode_truncate::UnicodeTruncateStr;

use super::{cell, to_u16};
use crate::ui::theme;

#[derive(Clone, Default)]
pub(crate) struct TextInput {
    /// The text to the left of the cursor.
    before: String,
    /// The text to its right.
    after: String,
}

impl TextInput {
    pub(crate) const MAX_BYTES: usize = 4096;

    pub(crate) fn new(text: &str) -> Self {
        Self {
            before: text.to_owned(),
            after: String::new(),
        }
    }

    pub(crate) fn text(&self) -> String {
        format!("{}{}", self.before, self.after)
    }

    pub(super) fn is_at_end(&self) -> bool {
        self.after.is_empty()
    }

    /// Handles a key, and returns whether it changed the text.
    pub(crate) fn press(&mut self, key: KeyEvent) -> bool {
        let Self { before, after } = self;
        let length = before.len() + after.len();
        let is_chord = key
            .modifiers
            .intersects(KeyModifiers::CONTROL | KeyModifiers::ALT);

        match (key.code, is_chord) {
            (KeyCode::Char(character), false) if length < Self::MAX_BYTES => before.push(character),
            (KeyCode::Backspace, _) | (KeyCode::Char('h'), true) => {
                before.pop();
            }
            (KeyCode::Delete, _) if !after.is_empty() => {
                after.remove(0);
            }
            (KeyCode::Left, _) => {
                if let Some(last) = before.pop() {
                    after.insert(0, last);
                }
            }
            (KeyCode::Right, _) if !after.is_empty() => before.push(after.remove(0)),
            (KeyCode::Home, _) | (KeyCode::Char('a'), true) => {
                after.insert_str(0, &std::mem::take(before))
            }
            (KeyCode::End, _) | (KeyCode::Char('e'), true) => {
                before.push_str(&std::mem::take(after))
            }
            (KeyCode::Char('u'), true) => before.clear(),
            (KeyCode::Char('k'), true) => after.clear(),
            (KeyCode::Char('w'), true) => {
                let word_start = before.trim_end().rfind(' ').map_or(0, |space| space + 1);
                before.truncate(word_start);
            }
            _ => {}
        }

        before.len() + after.len() != length
    }

    /// Draws it with the terminal's cursor in it, and `suggestion` faintly after it.
    pub(crate) fn draw(&self, frame: &mut Frame<'_>, area: Rect, suggestion: &str) {
        let before = text::printable(&self.before);
        let (before, width) = before.unicode_truncate_start(area.width.saturating_sub(1).into());

        let spans = [
            cell(before, theme::PLAIN),
            cell(text::printable(&self.after), theme::PLAIN),
            cell(suggestion, theme::FAINT),
        ];
        frame.render_widget(Line::from_iter(spans), area);
        frame.set_cursor_position((area.x + to_u16(width), area.y));
    }

    /// A copy to draw in place of a password, with a dot for each character.
    pub(crate) fn masked(&self) -> Self {
        let mask = |text: &str| "•".repeat(text.chars().count());
        Self {
            before: mask(&self.before),
            after: mask(&self.after),
        }
    }
}

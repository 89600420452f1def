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
    before: String,
    /// What is to the right of the cursor.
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

    /// Whether the key changed the text.
    pub(crate) fn press(&mut self, key: KeyEvent) -> bool {
        let Self { before, after } = self;
        let length = before.len() + after.len();
        match (
            key.code,
            key.modifiers
                .intersects(KeyModifiers::CONTROL | KeyModifiers::ALT),
        ) {
            (KeyCode::Char(character), false) if length < Self::MAX_BYTES => before.push(character),
            (KeyCode::Backspace, _) | (KeyCode::Char('h'), true) => drop(before.pop()),
            (KeyCode::Delete, _) if !after.is_empty() => drop(after.remove(0)),
            (KeyCode::Left, _) => before
                .pop()
                .into_iter()
                .for_each(|last| after.insert(0, last)),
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
                before.truncate(before.trim_end().rfind(' ').map_or(0, |space| space + 1));
            }
            _ => {}
        }

        before.len() + after.len() != length
    }

    /// Draws it with the terminal's cursor in it, and `ghost` faintly after it.
    pub(crate) fn draw(&self, frame: &mut Frame<'_>, area: Rect, is_secret: bool, ghost: &str) {
        let [before, after] = [&self.before, &self.after].map(|text| match is_secret {
            true => "•".repeat(text.chars().count()),
            false => text::printable(text).into_owned(),
        });

        let (before, width) = before.unicode_truncate_start(area.width.saturating_sub(1).into());
        let spans = [
            cell(before, theme::PLAIN),
            cell(after, theme::PLAIN),
            cell(ghost, theme::FAINT),
        ];
        frame.render_widget(Line::from_iter(spans), area);
        frame.set_cursor_position((area.x + to_u16(width), area.y));
    }
}

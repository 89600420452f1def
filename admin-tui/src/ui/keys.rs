//! Key bindings. Each is declared once; dispatch, the help and the hint bar all read that.

use ratatui::crossterm::event::KeyCode;

use super::App;

pub(super) struct Binding {
    pub(super) keys: &'static [KeyCode],
    /// For the hint bar. Empty to stay out of it.
    pub(super) hint: &'static str,
    pub(super) help: &'static str,
    pub(super) run: fn(&mut App),
    /// It leads to a change, so `--read-only` turns it off.
    pub(super) changes: bool,
    /// Whether the hint bar shows it now.
    pub(super) is_apt: fn(&App) -> bool,
}

pub(super) const fn bind(
    keys: &'static [KeyCode],
    hint: &'static str,
    help: &'static str,
    run: fn(&mut App),
) -> Binding {
    Binding {
        keys,
        hint,
        help,
        run,
        changes: false,
        is_apt: |_| true,
    }
}

impl Binding {
    pub(super) const fn changing(self) -> Self {
        Self {
            changes: true,
            ..self
        }
    }

    pub(super) const fn hinted_if(self, is_apt: fn(&App) -> bool) -> Self {
        Self { is_apt, ..self }
    }

    pub(super) fn key_names(&self) -> impl Iterator<Item = String> {
        self.keys.iter().map(|key| match key {
            KeyCode::Up => "↑".to_owned(),
            KeyCode::Down => "↓".to_owned(),
            KeyCode::Left => "←".to_owned(),
            KeyCode::Right => "→".to_owned(),
            KeyCode::Enter => "Enter".to_owned(),
            KeyCode::PageUp => "PgUp".to_owned(),
            KeyCode::PageDown => "PgDn".to_owned(),
            KeyCode::BackTab => "Shift-Tab".to_owned(),
            other => other.to_string(),
        })
    }
}

//! Routes keys, pasted text and the mouse to whatever is on top.

use ratatui::crossterm::event::{
    Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers, MouseButton, MouseEvent, MouseEventKind,
};

use super::App;
use crate::ui::action::Action;
use crate::ui::keys::{KeyDescription, KeyHandler};
use crate::ui::message::Effect;
use crate::ui::screen::Tab;
use crate::ui::widgets::{Motion, TextInput};
use crate::ui::{chrome, theme};

const WHEEL_ROWS: isize = 3;

impl App {
    pub(super) fn on_input(&mut self, event: Event) {
        match event {
            Event::Key(key) if key.kind != KeyEventKind::Release => self.on_key(key),
            Event::Mouse(mouse) if self.login.is_none() => self.on_mouse(mouse),
            // Pasted text is never taken for commands.
            Event::Paste(text) if self.is_typing() => self.on_paste(&text),
            _ => {}
        }
    }

    /// Whether keys now go into a line of text.
    fn is_typing(&mut self) -> bool {
        if self.is_login_on_top() {
            true
        } else if self.dialogs.is_empty() {
            self.filter_prompt().is_some()
        } else {
            self.dialogs.is_form_on_top()
        }
    }

    fn on_paste(&mut self, text: &str) {
        let text = text.trim_end_matches(['\r', '\n']);
        for character in text.chars().take(TextInput::MAX_BYTES) {
            let character = if character.is_control() {
                ' '
            } else {
                character
            };
            self.on_key(KeyCode::Char(character).into());
        }
    }

    fn on_key(&mut self, key: KeyEvent) {
        self.notice = None;

        if key.modifiers.contains(KeyModifiers::CONTROL) {
            match key.code {
                KeyCode::Char('c') => return self.ask_to_quit(),
                KeyCode::Char('z') => return self.effects.push(Effect::Suspend),
                _ => {}
            }
        }

        let actions = if self.is_login_on_top()
            && let Some(login) = &mut self.login
        {
            login.press(key, &self.context)
        } else if !self.dialogs.is_empty() {
            self.dialogs.press(key, &self.context)
        } else if self.filter_prompt().is_some() {
            self.press_in_filter(key)
        } else {
            self.press_in_view(key)
        };
        self.perform_all(actions);
    }

    fn press_in_view(&mut self, key: KeyEvent) -> Vec<Action> {
        if key
            .modifiers
            .intersects(KeyModifiers::CONTROL | KeyModifiers::ALT)
        {
            return Vec::new();
        }

        if let KeyCode::Char(digit @ '1'..='9') = key.code {
            return match Tab::ALL.get(digit as usize - '1' as usize) {
                Some(tab) => vec![Action::OpenTab(*tab)],
                None => Vec::new(),
            };
        }

        let mut global_keys = self.global_keys();
        let view = self.views.get(self.screen);
        view.press(key.code, &self.context)
            .or_else(|| global_keys.press(key.code, &self.context))
            .unwrap_or_default()
    }

    fn on_mouse(&mut self, mouse: MouseEvent) {
        match mouse.kind {
            MouseEventKind::ScrollDown => self.on_wheel(Motion::Rows(WHEEL_ROWS)),
            MouseEventKind::ScrollUp => self.on_wheel(Motion::Rows(-WHEEL_ROWS)),
            MouseEventKind::Down(MouseButton::Left)
                if mouse.row == 0 && self.dialogs.is_empty() =>
            {
                if let Some(tab) = chrome::tab_at(mouse.column, self.screen.tab(), self.width) {
                    self.open_tab(tab);
                }
            }
            _ => {}
        }
    }

    fn on_wheel(&mut self, motion: Motion) {
        if self.dialogs.is_empty() {
            self.perform(Action::Scroll(motion));
        } else {
            self.dialogs.scroll(motion);
        }
    }

    /// The input line of the view's filter, while that is being typed.
    pub(super) fn filter_prompt(&mut self) -> Option<&mut TextInput> {
        self.view().filter()?.prompt.as_mut()
    }

    pub(super) fn begin_filter(&mut self) {
        if let Some(filter) = self.view().filter() {
            filter.prompt = Some(TextInput::new(&filter.text));
        }
    }

    pub(super) fn close_filter_prompt(&mut self) {
        if let Some(filter) = self.view().filter() {
            filter.prompt = None;
        }
    }

    fn press_in_filter(&mut self, key: KeyEvent) -> Vec<Action> {
        match key.code {
            KeyCode::Up => return vec![Action::Scroll(Motion::UP)],
            KeyCode::Down => return vec![Action::Scroll(Motion::DOWN)],
            KeyCode::Enter => self.close_filter_prompt(),
            KeyCode::Esc => {
                self.close_filter_prompt();
                self.set_filter("");
            }
            _ => {
                if let Some(prompt) = self.filter_prompt()
                    && prompt.press(key)
                {
                    let text = prompt.text();
                    self.set_filter(&text);
                }
            }
        }

        Vec::new()
    }

    /// Sets the view's filter, and returns whether that changed it.
    fn set_filter(&mut self, text: &str) -> bool {
        let view = self.views.get(self.screen);
        let has_changed = view.filter().is_some_and(|filter| filter.set_text(text));
        if has_changed {
            view.apply_filter(&self.context);
        }
        has_changed
    }

    pub(super) fn escape(&mut self) {
        let has_cleared = self.set_filter("") || self.view().clear_marks();
        if !has_cleared {
            self.go_back();
        }
    }

    pub(super) fn show_help(&mut self) {
        let line = |key: KeyDescription| {
            let names = key.names.join(" ");
            (theme::PLAIN, format!("  {names:10}  {}", key.help))
        };
        let blank = || (theme::PLAIN, String::new());

        let global_keys = self.global_keys();
        let view = self.views.get(self.screen);
        let mut text = vec![(theme::PLAIN, view.about().to_owned()), blank()];
        text.extend(view.describe_keys(&self.context).into_iter().map(line));
        text.extend([blank(), (theme::STRONG, "Everywhere".to_owned())]);
        text.extend(
            global_keys
                .describe_keys(&self.context)
                .into_iter()
                .map(line),
        );

        let title = format!("Help: {}", self.screen.tab().name());
        self.dialogs.show_text(title, text);
    }
}

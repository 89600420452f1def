//! What lies over a view: texts, confirmations, forms, and the login.
//!
//! Like a view, a dialog owns its state, reads the [`Context`] and returns [`Action`]s.

mod ban_form;
mod deploy_options_form;
mod explain_form;
mod forms;
mod login;
mod pending_check;
mod rule_form;
mod save_form;
mod trace_form;

use ratatui::Frame;
use ratatui::crossterm::event::{KeyCode, KeyEvent};
use ratatui::layout::Rect;

pub(crate) use self::forms::FormDialog;
pub(crate) use self::login::Login;

use super::action::{Action, Confirmation};
use super::context::Context;
use super::theme;
use super::widgets::{self, FormEvent, Hint, Motion, Pager, Text};

/// The open dialogs. The last is on top, and gets the keys.
#[derive(Default)]
pub(crate) struct Dialogs(Vec<Dialog>);

enum Dialog {
    Text { title: String, text: Pager },
    Confirm(ConfirmDialog),
    Form(Box<FormDialog>),
}

struct ConfirmDialog {
    title: String,
    text: Pager,
    yes_label: &'static str,
    on_yes: Vec<Action>,
}

impl Dialogs {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn is_confirmation_on_top(&self) -> bool {
        matches!(self.0.last(), Some(Dialog::Confirm(_)))
    }

    pub(crate) fn is_form_on_top(&self) -> bool {
        matches!(self.0.last(), Some(Dialog::Form(_)))
    }

    pub(crate) fn show_text(&mut self, title: impl Into<String>, text: Text) {
        self.0.push(Dialog::Text {
            title: title.into(),
            text: Pager::new(text),
        });
    }

    /// Replaces the text that is shown under this title, if it is still on top.
    pub(crate) fn update_text(&mut self, shown_title: &str, new_text: Text) {
        if let Some(Dialog::Text { title, text }) = self.0.last_mut()
            && title == shown_title
        {
            text.replace(new_text);
        }
    }

    pub(crate) fn confirm(&mut self, confirmation: Confirmation) {
        self.0.push(Dialog::Confirm(ConfirmDialog {
            title: confirmation.title,
            text: Pager::new(confirmation.text),
            yes_label: confirmation.yes_label,
            on_yes: confirmation.on_yes,
        }));
    }

    pub(crate) fn open_form(&mut self, mut form: FormDialog, context: &Context) -> Vec<Action> {
        let actions = form.validate(context);
        self.0.push(Dialog::Form(Box::new(form)));
        actions
    }

    /// The form that is open, even under another dialog.
    pub(crate) fn form(&mut self) -> Option<&mut FormDialog> {
        self.0.iter_mut().rev().find_map(|dialog| match dialog {
            Dialog::Form(form) => Some(&mut **form),
            _ => None,
        })
    }

    /// The form that was submitted and waits for its answer, unless the user has left it since.
    pub(crate) fn busy_form(&mut self) -> Option<&mut FormDialog> {
        let dialog = self.form()?;
        dialog.widget().is_busy.then_some(dialog)
    }

    pub(crate) fn set_form_busy(&mut self) {
        if let Some(form) = self.form() {
            form.widget().is_busy = true;
        }
    }

    pub(crate) fn close_form(&mut self) {
        self.0.retain(|dialog| !matches!(dialog, Dialog::Form(_)));
    }

    pub(crate) fn close_top(&mut self) {
        self.0.pop();
    }

    pub(crate) fn scroll(&mut self, motion: Motion) {
        match self.0.last_mut() {
            Some(Dialog::Text { text, .. }) => text.scroll(motion),
            Some(Dialog::Confirm(dialog)) => dialog.text.scroll(motion),
            Some(Dialog::Form(_)) | None => {}
        }
    }

    pub(crate) fn press(&mut self, key: KeyEvent, context: &Context) -> Vec<Action> {
        let Some(dialog) = self.0.last_mut() else {
            return Vec::new();
        };

        match (dialog, key.code) {
            (Dialog::Form(form), _) => match form.widget().press(key) {
                FormEvent::None => {}
                FormEvent::Changed => return form.validate(context),
                FormEvent::Submitted => return form.submit(context),
                FormEvent::Cancelled => self.close_top(),
            },
            // Only `y` agrees, so that no key that is held or repeated can.
            (Dialog::Confirm(dialog), KeyCode::Char('y' | 'Y')) => {
                let actions = std::mem::take(&mut dialog.on_yes);
                self.close_top();
                return actions;
            }
            (Dialog::Text { .. }, KeyCode::Enter | KeyCode::Char('?'))
            | (_, KeyCode::Esc | KeyCode::Char('q' | 'n' | 'N')) => self.close_top(),
            (_, key) => {
                if let Some(motion) = scroll_motion(key) {
                    self.scroll(motion);
                }
            }
        }

        Vec::new()
    }

    /// Draws the topmost dialog, if there is one, and returns its hints.
    pub(crate) fn draw(&mut self, frame: &mut Frame<'_>, area: Rect) -> Option<Vec<Hint>> {
        Some(match self.0.last_mut()? {
            Dialog::Text { title, text } => {
                let width = widgets::popup_width(area, 100);
                let inner = widgets::popup(frame, area, title, width, text.height(width));
                text.draw(frame, inner);
                vec![Hint::new("↑↓", "scroll"), Hint::new("Esc", "close")]
            }
            Dialog::Confirm(dialog) => dialog.draw(frame, area),
            Dialog::Form(form) => form.widget().draw(frame, area),
        })
    }
}

impl ConfirmDialog {
    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect) -> Vec<Hint> {
        let width = widgets::popup_width(area, 72);
        let height = self.text.height(width).saturating_add(2);
        let inner = widgets::popup(frame, area, &self.title, width, height);

        let [above, answers] = widgets::split_bottom(inner, 1);
        let [body, _gap] = widgets::split_bottom(above, 1);
        self.text.draw(frame, body);

        let choices = format!("y: {}    n: no, go back", self.yes_label);
        frame.render_widget(widgets::cell(choices, theme::STRONG), answers);

        vec![Hint::new("y", self.yes_label), Hint::new("n", "go back")]
    }
}

fn scroll_motion(key: KeyCode) -> Option<Motion> {
    match key {
        KeyCode::Down | KeyCode::Char('j') => Some(Motion::DOWN),
        KeyCode::Up | KeyCode::Char('k') => Some(Motion::UP),
        KeyCode::PageDown => Some(Motion::Pages(1)),
        KeyCode::PageUp => Some(Motion::Pages(-1)),
        KeyCode::Home | KeyCode::Char('g') => Some(Motion::TOP),
        KeyCode::End | KeyCode::Char('G') => Some(Motion::END),
        _ => None,
    }
}

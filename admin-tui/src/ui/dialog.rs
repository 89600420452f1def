//! What lies over a view: a text, a question or a form.

use ratatui::Frame;
use ratatui::crossterm::event::{KeyCode, KeyEvent};
use ratatui::layout::Rect;
use space::Error;

use super::app::is_of_link;
use super::frame::{Hints, hints};
use super::views::{access, bans, plan, rule_form, saving, trace};
use super::widgets::{self, Form, FormEvent, Motion, Pager, Text};
use super::{App, input, theme};

pub(super) enum Dialog {
    Text(String, Pager),
    Confirm(Question),
    Form(Purpose, Form),
}

pub(super) struct Question {
    title: String,
    text: Pager,
    verb: &'static str,
    yes: Box<dyn FnOnce(&mut App)>,
}

/// What a form is for.
#[derive(Clone, PartialEq)]
pub(super) enum Purpose {
    Rule(rule_form::Target),
    Trace,
    Save,
    Options,
    Ban,
    Explain,
}

impl Dialog {
    pub(super) fn scroll(&mut self, motion: Motion) {
        match self {
            Self::Text(_, text) | Self::Confirm(Question { text, .. }) => text.scroll(motion),
            Self::Form(..) => {}
        }
    }
}

impl App {
    pub(super) fn show(&mut self, title: impl Into<String>, text: Text) {
        self.dialogs
            .push(Dialog::Text(title.into(), Pager::new(text)));
    }

    /// Replaces the text that is shown under this title, if it still is.
    pub(super) fn update_shown(&mut self, title: &str, text: Text) {
        if let Some(Dialog::Text(shown, pager)) = self.dialogs.last_mut()
            && shown == title
        {
            pager.replace(text);
        }
    }

    /// Only `y` agrees, so that no key that is held or repeated can.
    pub(super) fn confirm(
        &mut self,
        title: impl Into<String>,
        text: Text,
        verb: &'static str,
        yes: impl FnOnce(&mut Self) + 'static,
    ) {
        let question = Question {
            title: title.into(),
            text: Pager::new(text),
            verb,
            yes: Box::new(yes),
        };
        self.dialogs.push(Dialog::Confirm(question));
    }

    pub(super) fn open_form(&mut self, purpose: Purpose, form: Form) {
        self.dialogs.push(Dialog::Form(purpose, form));
        check(self);
    }

    /// The form that is open, even under another dialog.
    pub(super) fn form(&mut self) -> Option<(&Purpose, &mut Form)> {
        self.dialogs
            .iter_mut()
            .rev()
            .find_map(|dialog| match dialog {
                Dialog::Form(purpose, form) => Some((&*purpose, form)),
                _ => None,
            })
    }

    /// The form that was submitted for this purpose, unless the user has left it since.
    pub(super) fn waiting_form(&mut self, purpose: &Purpose) -> Option<&mut Form> {
        self.form()
            .filter(|(open, form)| *open == purpose && form.is_busy)
            .map(|(_, form)| form)
    }

    pub(super) fn close_form(&mut self) {
        self.dialogs
            .retain(|dialog| !matches!(dialog, Dialog::Form(..)));
    }

    /// Says why a request failed: in its form, which keeps what was typed, or else in a dialog.
    pub(super) fn fail(&mut self, purpose: Option<Purpose>, title: &str, error: &Error) {
        let mut text = widgets::error_text(error);
        if is_of_link(error) {
            text.push((
                theme::WARNING,
                "It may have taken effect all the same.".to_owned(),
            ));
        }

        match purpose.and_then(|purpose| self.waiting_form(&purpose)) {
            Some(form) => {
                form.is_busy = false;
                form.note = text;
            }
            None => self.show(title, text),
        }
    }
}

pub(super) fn is_asking(app: &App) -> bool {
    matches!(app.dialogs.last(), Some(Dialog::Confirm(_)))
}

pub(super) fn press(app: &mut App, key: KeyEvent) {
    let Some(dialog) = app.dialogs.last_mut() else {
        return;
    };

    match (dialog, key.code) {
        (Dialog::Form(_, form), _) => match form.press(key) {
            FormEvent::None => {}
            FormEvent::Changed => check(app),
            FormEvent::Submitted => submit(app),
            FormEvent::Cancelled => drop(app.dialogs.pop()),
        },
        (Dialog::Confirm(_), KeyCode::Char('y' | 'Y')) => {
            if let Some(Dialog::Confirm(question)) = app.dialogs.pop() {
                (question.yes)(app);
            }
        }
        (Dialog::Text(..), KeyCode::Enter | KeyCode::Char('?'))
        | (_, KeyCode::Esc | KeyCode::Char('q' | 'n' | 'N')) => drop(app.dialogs.pop()),
        (dialog, key) => input::motion(key)
            .into_iter()
            .for_each(|motion| dialog.scroll(motion)),
    }
}

/// Judges the open form as it now stands.
pub(super) fn check(app: &mut App) {
    match app.form().map(|(purpose, _)| purpose.clone()) {
        Some(Purpose::Rule(target)) => rule_form::check(app, &target),
        Some(Purpose::Trace) => trace::check(app),
        Some(Purpose::Options) => drop(plan::read_options(app)),
        Some(Purpose::Ban) => drop(bans::read_form(app)),
        Some(Purpose::Explain) => drop(access::read_question(app)),
        Some(Purpose::Save) | None => {}
    }
}

fn submit(app: &mut App) {
    match app.form().map(|(purpose, _)| purpose.clone()) {
        Some(Purpose::Rule(target)) => rule_form::submit(app, &target),
        Some(Purpose::Trace) => trace::submit(app),
        Some(Purpose::Save) => saving::submit(app),
        Some(Purpose::Options) => plan::submit_options(app),
        Some(Purpose::Ban) => bans::submit(app),
        Some(Purpose::Explain) => access::submit(app),
        None => {}
    }
}

/// Draws the topmost dialog, if there is one, and gives its keys.
pub(super) fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) -> Option<Hints> {
    Some(match app.dialogs.last_mut()? {
        Dialog::Text(title, text) => {
            let width = widgets::popup_width(area, 100);
            let inner = widgets::popup(frame, area, title, width, text.height(width));
            text.draw(frame, inner);
            hints(&[("↑↓", "scroll"), ("Esc", "close")])
        }
        Dialog::Confirm(Question {
            title, text, verb, ..
        }) => {
            let width = widgets::popup_width(area, 72);
            let inner = widgets::popup(
                frame,
                area,
                title,
                width,
                text.height(width).saturating_add(2),
            );

            let [above, answers] = widgets::split_bottom(inner, 1);
            text.draw(frame, widgets::split_bottom(above, 1)[0]);
            let choices = format!("y: {verb}    n: no, go back");
            frame.render_widget(widgets::cell(choices, theme::STRONG), answers);

            hints(&[("y", verb), ("n", "go back")])
        }
        Dialog::Form(_, form) => form.draw(frame, area),
    })
}

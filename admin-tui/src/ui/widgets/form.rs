//! A form whose fields complete names, and which shows what is wrong as it is typed.

use std::sync::Arc;

use ratatui::Frame;
use ratatui::crossterm::event::{KeyCode, KeyEvent};
use ratatui::layout::{Constraint, Layout, Rect};

use super::{
    Cursor, Text, TextInput, cell, paragraph, popup, popup_width, split_bottom, split_top, to_u16,
    truncate, wrap,
};
use crate::ui::frame::{Hints, hints};
use crate::ui::theme;

const MAX_SUGGESTIONS: usize = 12;

pub(crate) struct Form {
    title: String,
    /// What Enter does.
    submit_label: &'static str,
    fields: Vec<Field>,
    focus: Cursor,
    /// Nothing has been typed since the focus moved.
    is_untouched: bool,
    /// Stands above the fields.
    pub(crate) intro: Text,
    /// Stands below them: what is wrong, or what the form would do.
    pub(crate) note: Text,
    /// The key of the field that is at fault.
    pub(crate) invalid_field: Option<String>,
    /// It has been submitted, and waits for the answer.
    pub(crate) is_busy: bool,
    /// A check is under way on another thread.
    pub(crate) is_checking: bool,
}

pub(crate) struct Field {
    key: &'static str,
    label: &'static str,
    input: TextInput,
    /// What it means when it is left empty.
    placeholder: &'static str,
    help: &'static str,
    names: Arc<[String]>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Text,
    List,
    Choice,
    Secret,
}

pub(crate) enum FormEvent {
    None,
    Changed,
    Submitted,
    Cancelled,
}

impl Field {
    pub(crate) fn new(key: &'static str, label: &'static str, help: &'static str) -> Self {
        Self {
            key,
            label,
            input: TextInput::default(),
            placeholder: "",
            help,
            names: Arc::default(),
            kind: Kind::Text,
        }
    }

    pub(crate) fn placeholder(self, placeholder: &'static str) -> Self {
        Self {
            placeholder,
            ..self
        }
    }

    pub(crate) fn with_text(self, text: &str) -> Self {
        Self {
            input: TextInput::new(text),
            ..self
        }
    }

    pub(crate) fn secret(self) -> Self {
        Self {
            kind: Kind::Secret,
            ..self
        }
    }

    /// It holds several words, each of which may be one of `names`.
    pub(crate) fn list(self, names: Arc<[String]>) -> Self {
        Self {
            names,
            kind: Kind::List,
            ..self
        }
    }

    /// The arrows go through `names`. It starts with the first.
    pub(crate) fn choice<T: ToString>(self, names: impl IntoIterator<Item = T>) -> Self {
        let names: Arc<[String]> = names.into_iter().map(|name| name.to_string()).collect();
        let input = TextInput::new(names.first().map_or("", String::as_str));
        Self {
            names,
            input,
            kind: Kind::Choice,
            ..self
        }
    }

    /// The text, cut before the word that is being typed.
    fn split_at_last_word(&self) -> (String, String) {
        let mut text = self.input.text();
        let start = match self.kind {
            Kind::List => text
                .rfind([' ', ',', '!'])
                .map_or(0, |separator| separator + 1),
            _ => 0,
        };

        let word = text.split_off(start);
        (text, word)
    }

    fn suggestions(&self) -> impl Iterator<Item = &String> {
        let (_, word) = self.split_at_last_word();
        self.names
            .iter()
            .filter(move |name| name.starts_with(&word))
    }

    /// What Tab would add. A word that is a name already is left alone.
    fn completion(&self) -> Option<&str> {
        let (_, word) = self.split_at_last_word();
        if word.is_empty() || !self.input.is_at_end() || self.names.contains(&word) {
            return None;
        }
        self.suggestions().next().map(|name| &name[word.len()..])
    }

    fn cycle(&mut self, forward: bool) {
        let count = self.names.len();
        let text = self.input.text();
        let place = self.names.iter().position(|name| *name == text);
        let next = place.map_or(0, |place| {
            (place + if forward { 1 } else { count - 1 }) % count
        });

        if let Some(name) = self.names.get(next) {
            self.input = TextInput::new(name);
        }
    }
}

/// The words of a list. A comma also parts them, but not inside a label selector.
pub(crate) fn list_items(text: &str) -> Vec<&str> {
    let parts = text
        .split_whitespace()
        .flat_map(|word| match word.contains('=') {
            true => vec![word.trim_matches(',')],
            false => word.split(',').collect(),
        });
    parts.filter(|part| !part.is_empty()).collect()
}

impl Form {
    pub(crate) fn new(
        title: impl Into<String>,
        submit_label: &'static str,
        fields: Vec<Field>,
    ) -> Self {
        Self {
            title: title.into(),
            submit_label,
            fields,
            focus: Cursor::default(),
            is_untouched: true,
            intro: Text::new(),
            note: Text::new(),
            invalid_field: None,
            is_busy: false,
            is_checking: false,
        }
    }

    /// Without the spaces around it, unless it is a secret.
    pub(crate) fn value(&self, key: &str) -> String {
        let field = self.fields.iter().find(|field| field.key == key);
        field.map_or_else(String::new, |field| match field.kind {
            Kind::Secret => field.input.text(),
            _ => field.input.text().trim().to_owned(),
        })
    }

    pub(crate) fn values(&self) -> Vec<(&'static str, String)> {
        self.fields
            .iter()
            .map(|field| (field.key, self.value(field.key)))
            .collect()
    }

    pub(crate) fn set(&mut self, key: &str, text: &str) {
        if let Some(field) = self.fields.iter_mut().find(|field| field.key == key) {
            field.input = TextInput::new(text);
        }
    }

    pub(crate) fn focus_on(&mut self, key: &str) {
        if let Some(place) = self.fields.iter().position(|field| field.key == key) {
            self.focus.selected = place;
            self.is_untouched = true;
        }
    }

    /// Shows what is wrong with a field, or that nothing is, and passes the value on.
    pub(crate) fn show_validation<T>(&mut self, outcome: Result<T, (&str, String)>) -> Option<T> {
        self.invalid_field = None;
        self.note = Text::new();

        outcome
            .map_err(|(key, problem)| {
                // What has not been typed yet is no mistake.
                let is_blank =
                    self.fields.iter().any(|field| field.key == key) && self.value(key).is_empty();
                self.invalid_field = (!is_blank).then(|| key.to_owned());
                self.note = vec![(if is_blank { theme::WARNING } else { theme::BAD }, problem)];
            })
            .ok()
    }

    pub(crate) fn press(&mut self, key: KeyEvent) -> FormEvent {
        let count = self.fields.len();
        let place = self.focus.selected;
        let Some(field) = self.fields.get_mut(place) else {
            return FormEvent::Cancelled;
        };

        let step = match key.code {
            KeyCode::Esc => return FormEvent::Cancelled,
            _ if self.is_busy => return FormEvent::None,
            KeyCode::Enter => return FormEvent::Submitted,
            KeyCode::Tab | KeyCode::Right if let Some(rest) = field.completion() => {
                field.input = TextInput::new(&(field.input.text() + rest));
                return FormEvent::Changed;
            }
            KeyCode::Tab | KeyCode::Down => 1,
            KeyCode::BackTab | KeyCode::Up => count - 1,
            KeyCode::Left | KeyCode::Right if field.kind == Kind::Choice => {
                field.cycle(key.code == KeyCode::Right);
                self.is_untouched = true;
                return FormEvent::Changed;
            }
            code => {
                let replaces = std::mem::take(&mut self.is_untouched)
                    && field.kind == Kind::Choice
                    && matches!(code, KeyCode::Char(_));
                if replaces {
                    field.input = TextInput::default();
                }

                return if field.input.press(key) || replaces {
                    FormEvent::Changed
                } else {
                    FormEvent::None
                };
            }
        };

        self.focus.selected = (place + step) % count;
        self.is_untouched = true;
        FormEvent::None
    }

    pub(crate) fn draw(&mut self, frame: &mut Frame<'_>, area: Rect) -> Hints {
        let width = popup_width(area, 88);
        let intro = to_u16(wrap(&self.intro, width).len());

        // The note has room kept for it, so that the fields stay put while one types.
        let note = to_u16(wrap(&self.note, width).len()).clamp(3, 12);
        let rows = to_u16(self.fields.len());
        let inner = popup(frame, area, &self.title, width, intro + rows + 2 + note);
        let [intro_area, rest] = split_top(inner, intro.min(inner.height / 3));

        let [fields, below] = split_bottom(
            rest,
            (2 + note).min(rest.height.saturating_sub(rows.min(6))),
        );

        paragraph(frame, intro_area, &self.intro);
        self.focus
            .scroll_into_view(fields.height.into(), self.fields.len());

        for (place, row) in (self.focus.top()..self.fields.len()).zip(fields.rows()) {
            self.draw_field(frame, row, place);
        }

        let Some(field) = self.fields.get(self.focus.selected) else {
            return Hints::new();
        };

        let [advice, note] = split_top(below, 2);
        self.draw_field_help(frame, advice, field);

        match self.is_busy {
            true => frame.render_widget(cell("Working…", theme::WARNING), note),
            false if self.is_invalid(field) || self.invalid_field.as_deref() != Some(field.key) => {
                paragraph(frame, note, &self.note)
            }
            false => frame.render_widget(cell("Tab completes the name.", theme::FAINT), note),
        }

        let mut keys = hints(&[("Enter", self.submit_label)]);
        keys.extend(field.completion().map(|_| ("Tab".to_owned(), "complete")));
        keys.extend((self.fields.len() > 1).then(|| ("↑↓".to_owned(), "field")));
        keys.extend((field.kind == Kind::Choice).then(|| ("←→".to_owned(), "choose")));
        keys.extend(hints(&[("Esc", "cancel")]));

        keys
    }

    /// The start of a name is no mistake while it is being typed.
    fn is_invalid(&self, field: &Field) -> bool {
        let is_unfinished = self.fields[self.focus.selected].key == field.key
            && !self.is_untouched
            && field.completion().is_some();
        self.invalid_field.as_deref() == Some(field.key) && !is_unfinished
    }

    fn draw_field(&self, frame: &mut Frame<'_>, row: Rect, place: usize) {
        let field = &self.fields[place];
        let widest = self
            .fields
            .iter()
            .map(|field| field.label.len())
            .max()
            .unwrap_or(0);

        let [label, value] = row.layout(&Layout::horizontal([
            Constraint::Length(to_u16(widest) + 4),
            Constraint::Fill(1),
        ]));

        let has_focus = place == self.focus.selected;
        let (sign, style) = match self.is_invalid(field) {
            true => ('✗', theme::BAD.patch(theme::STRONG)),
            false if has_focus => ('▸', theme::TITLE),
            false => (' ', theme::PLAIN),
        };
        frame.render_widget(cell(format!("{sign} {}", field.label), style), label);

        let text = field.input.text();
        if has_focus {
            let ghost = if text.is_empty() {
                field.placeholder
            } else {
                field.completion().unwrap_or("")
            };

            return field
                .input
                .draw(frame, value, field.kind == Kind::Secret, ghost);
        }

        let shown = match field.kind {
            _ if text.is_empty() => cell(field.placeholder, theme::FAINT),
            Kind::Secret => cell("•".repeat(text.chars().count()), theme::PLAIN),
            _ => cell(text, theme::STRONG),
        };
        frame.render_widget(truncate(shown, value.width), value);
    }

    /// A rule across the form, with the field's help on it, and the names that fit under it.
    fn draw_field_help(&self, frame: &mut Frame<'_>, area: Rect, field: &Field) {
        let [help, names] = split_top(area, 1);
        frame.render_widget(cell("─".repeat(help.width.into()), theme::FAINT), help);

        frame.render_widget(
            truncate(cell(format!("─ {} ", field.help), theme::FAINT), help.width),
            help,
        );

        let fitting: Vec<&str> = match field.kind == Kind::Choice && self.is_untouched {
            true => field
                .names
                .iter()
                .take(MAX_SUGGESTIONS)
                .map(String::as_str)
                .collect(),
            false => field
                .suggestions()
                .take(MAX_SUGGESTIONS)
                .map(String::as_str)
                .collect(),
        };

        frame.render_widget(
            truncate(cell(fitting.join(" · "), theme::ACCENT), names.width),
            names,
        );
    }
}

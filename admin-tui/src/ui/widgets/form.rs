//! A form whose fields complete names, and which shows what is wrong as it is typed.

use ratatui::Frame;
use ratatui::crossterm::event::{KeyCode, KeyEvent};
use ratatui::layout::{Constraint, Layout, Rect};

use super::field::Kind;
use super::{
    Cursor, Field, Hint, Text, TextInput, cell, paragraph, popup, popup_width, split_bottom,
    split_top, to_u16, truncate, widest, wrap,
};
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
    /// Shown above the fields.
    pub(crate) intro: Text,
    /// Shown below them: what is wrong, or what the form would do.
    pub(crate) note: Text,
    /// The key of the field that is at fault.
    invalid_field: Option<String>,
    /// It has been submitted, and waits for the answer.
    pub(crate) is_busy: bool,
}

/// What a key did to a form.
pub(crate) enum FormEvent {
    None,
    Changed,
    Submitted,
    Cancelled,
}

/// What is wrong with a form, and with which field.
pub(crate) struct FieldError {
    /// Names no field if the fault is not one field's.
    key: String,
    message: String,
}

impl FieldError {
    pub(crate) fn new(key: &str, message: impl ToString) -> Self {
        Self {
            key: key.to_owned(),
            message: message.to_string(),
        }
    }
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
        }
    }

    /// A field's text, without the spaces around it unless it is a secret.
    pub(crate) fn value(&self, key: &str) -> String {
        let field = self.fields.iter().find(|field| field.key == key);
        field.map_or_else(String::new, |field| match field.kind {
            Kind::Secret => field.input.text(),
            _ => field.input.text().trim().to_owned(),
        })
    }

    /// As [`Self::value`], or None if the field is empty.
    pub(crate) fn optional_value(&self, key: &str) -> Option<String> {
        Some(self.value(key)).filter(|text| !text.is_empty())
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
        if let Some(index) = self.fields.iter().position(|field| field.key == key) {
            self.focus.selected = index;
            self.is_untouched = true;
        }
    }

    /// Shows an error under the fields, or clears the last one and returns the value.
    pub(crate) fn show_validation<T>(&mut self, outcome: Result<T, FieldError>) -> Option<T> {
        match outcome {
            Ok(value) => {
                self.invalid_field = None;
                self.note = Text::new();
                Some(value)
            }
            Err(error) => {
                self.show_error(error);
                None
            }
        }
    }

    pub(crate) fn show_error(&mut self, FieldError { key, message }: FieldError) {
        // What has not been typed yet is no mistake.
        let is_blank =
            self.fields.iter().any(|field| field.key == key) && self.value(&key).is_empty();
        if is_blank {
            self.invalid_field = None;
            self.note = vec![(theme::WARNING, message)];
        } else {
            self.invalid_field = Some(key);
            self.note = vec![(theme::BAD, message)];
        }
    }

    pub(crate) fn press(&mut self, key: KeyEvent) -> FormEvent {
        let count = self.fields.len();
        let index = self.focus.selected;
        let Some(field) = self.fields.get_mut(index) else {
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
                if key.code == KeyCode::Right {
                    field.choose_next();
                } else {
                    field.choose_previous();
                }
                self.is_untouched = true;
                return FormEvent::Changed;
            }
            code => {
                // The first character that is typed into a choice replaces it.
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

        self.focus.selected = (index + step) % count;
        self.is_untouched = true;
        FormEvent::None
    }

    /// Draws it as a popup, and returns its hints.
    pub(crate) fn draw(&mut self, frame: &mut Frame<'_>, area: Rect) -> Vec<Hint> {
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

        for (index, row) in (self.focus.top()..self.fields.len()).zip(fields.rows()) {
            self.draw_field(frame, row, index);
        }

        let Some(field) = self.fields.get(self.focus.selected) else {
            return Vec::new();
        };

        let [help, note] = split_top(below, 2);
        self.draw_field_help(frame, help, field);

        let is_unfinished =
            self.invalid_field.as_deref() == Some(field.key) && !self.is_invalid(field);
        if self.is_busy {
            frame.render_widget(cell("Working…", theme::WARNING), note);
        } else if is_unfinished {
            frame.render_widget(cell("Tab completes the name.", theme::FAINT), note);
        } else {
            paragraph(frame, note, &self.note);
        }

        self.hints(field)
    }

    fn hints(&self, focused: &Field) -> Vec<Hint> {
        let mut hints = vec![Hint::new("Enter", self.submit_label)];
        if focused.completion().is_some() {
            hints.push(Hint::new("Tab", "complete"));
        }
        if self.fields.len() > 1 {
            hints.push(Hint::new("↑↓", "field"));
        }
        if focused.kind == Kind::Choice {
            hints.push(Hint::new("←→", "choose"));
        }
        hints.push(Hint::new("Esc", "cancel"));

        hints
    }

    /// Whether to mark a field as wrong. The start of a name is no mistake while it is being typed.
    fn is_invalid(&self, field: &Field) -> bool {
        let is_unfinished = self.fields[self.focus.selected].key == field.key
            && !self.is_untouched
            && field.completion().is_some();
        self.invalid_field.as_deref() == Some(field.key) && !is_unfinished
    }

    fn draw_field(&self, frame: &mut Frame<'_>, row: Rect, index: usize) {
        let field = &self.fields[index];
        let label_width = to_u16(widest(&self.fields, |field| field.label.len())) + 4;
        let [label, value] = row.layout(&Layout::horizontal([
            Constraint::Length(label_width),
            Constraint::Fill(1),
        ]));

        let has_focus = index == self.focus.selected;
        let (sign, style) = if self.is_invalid(field) {
            ('✗', theme::BAD.patch(theme::STRONG))
        } else if has_focus {
            ('▸', theme::TITLE)
        } else {
            (' ', theme::PLAIN)
        };
        frame.render_widget(cell(format!("{sign} {}", field.label), style), label);

        let text = field.input.text();
        if has_focus {
            let suggestion = if text.is_empty() {
                field.placeholder
            } else {
                field.completion().unwrap_or("")
            };

            if field.kind == Kind::Secret {
                field.input.masked().draw(frame, value, suggestion);
            } else {
                field.input.draw(frame, value, suggestion);
            }
            return;
        }

        let shown = match field.kind {
            _ if text.is_empty() => cell(field.placeholder, theme::FAINT),
            Kind::Secret => cell(field.input.masked().text(), theme::PLAIN),
            _ => cell(text, theme::STRONG),
        };
        frame.render_widget(truncate(shown, value.width), value);
    }

    /// Draws a line with the field's help on it, and under it the names to choose from.
    fn draw_field_help(&self, frame: &mut Frame<'_>, area: Rect, field: &Field) {
        let [help, names] = split_top(area, 1);
        frame.render_widget(cell("─".repeat(help.width.into()), theme::FAINT), help);

        frame.render_widget(
            truncate(cell(format!("─ {} ", field.help), theme::FAINT), help.width),
            help,
        );

        let mut offered: Vec<&str> = if field.kind == Kind::Choice && self.is_untouched {
            field.names.iter().map(String::as_str).collect()
        } else {
            field.suggestions().map(String::as_str).collect()
        };
        offered.truncate(MAX_SUGGESTIONS);

        frame.render_widget(
            truncate(cell(offered.join(" · "), theme::ACCENT), names.width),
            names,
        );
    }
}

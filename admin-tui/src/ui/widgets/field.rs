//! One field of a form, and the completion of names in it.

use std::sync::Arc;

use super::TextInput;

pub(crate) struct Field {
    pub(super) key: &'static str,
    pub(super) label: &'static str,
    pub(super) input: TextInput,
    /// What it means when it is left empty.
    pub(super) placeholder: &'static str,
    pub(super) help: &'static str,
    /// What it offers to complete, or to choose from.
    pub(super) names: Arc<[String]>,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Text,
    List,
    Choice,
    Secret,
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

    /// Makes it hold several words, each of which may be one of `names`.
    pub(crate) fn list(self, names: Arc<[String]>) -> Self {
        Self {
            names,
            kind: Kind::List,
            ..self
        }
    }

    /// Makes the left and right arrows go through `names`. It starts with the first.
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

    pub(super) fn suggestions(&self) -> impl Iterator<Item = &String> {
        let (_, word) = self.split_at_last_word();
        self.names
            .iter()
            .filter(move |name| name.starts_with(&word))
    }

    /// What Tab would add. A word that is a name already is left alone.
    pub(super) fn completion(&self) -> Option<&str> {
        let (_, word) = self.split_at_last_word();
        if word.is_empty() || !self.input.is_at_end() || self.names.contains(&word) {
            return None;
        }
        self.suggestions().next().map(|name| &name[word.len()..])
    }

    pub(super) fn choose_next(&mut self) {
        self.cycle(1);
    }

    pub(super) fn choose_previous(&mut self) {
        self.cycle(self.names.len().saturating_sub(1));
    }

    fn cycle(&mut self, steps: usize) {
        let text = self.input.text();
        let current = self.names.iter().position(|name| *name == text);
        let next = current.map_or(0, |index| (index + steps) % self.names.len());

        if let Some(name) = self.names.get(next) {
            self.input = TextInput::new(name);
        }
    }
}

/// Splits a list at spaces and commas, but not at the commas inside a word such as `label:a=1,b=2`.
pub(crate) fn list_items(text: &str) -> Vec<&str> {
    let mut items = Vec::new();
    for word in text.split_whitespace() {
        if word.contains('=') {
            items.push(word.trim_matches(','));
        } else {
            items.extend(word.split(','));
        }
    }

    items.retain(|item| !item.is_empty());
    items
}

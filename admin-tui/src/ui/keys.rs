//! Key bindings. Each is declared once; dispatch, the help and the hint bar all read that.

use ratatui::crossterm::event::KeyCode::{
    self, BackTab, Char, Down, End, Enter, Esc, Home, Left, PageDown, PageUp, Right, Up,
};

use super::action::Action;
use super::context::Context;
use super::screen::Tab;
use super::widgets::Motion;

/// The keys of a view.
pub(crate) trait Keymap: Sized + 'static {
    /// In the order in which the help and the hint bar list them.
    const KEYS: &'static [Binding<Self>];
}

/// What some keys do to a `V`, and how they are described.
pub(crate) struct Binding<V> {
    keys: &'static [KeyCode],
    help: &'static str,
    run: fn(&mut V, &Context) -> Vec<Action>,
    hint: Option<&'static str>,
    is_hinted: fn(&V, &Context) -> bool,
    makes_changes: bool,
}

impl<V> Binding<V> {
    pub(crate) const fn new(
        keys: &'static [KeyCode],
        help: &'static str,
        run: fn(&mut V, &Context) -> Vec<Action>,
    ) -> Self {
        Self {
            keys,
            help,
            run,
            hint: None,
            is_hinted: |_, _| true,
            makes_changes: false,
        }
    }

    /// Lists it in the hint bar, under this label.
    pub(crate) const fn hint(mut self, label: &'static str) -> Self {
        self.hint = Some(label);
        self
    }

    /// Lists it in the hint bar while `is_hinted` holds. The key works either way.
    pub(crate) const fn hint_if(
        mut self,
        label: &'static str,
        is_hinted: fn(&V, &Context) -> bool,
    ) -> Self {
        self.is_hinted = is_hinted;
        self.hint(label)
    }

    /// Marks it as leading to a change, so that `--read-only` turns it off.
    pub(crate) const fn makes_changes(mut self) -> Self {
        self.makes_changes = true;
        self
    }

    fn is_enabled(&self, context: &Context) -> bool {
        !self.makes_changes || !context.settings.read_only
    }
}

/// A binding as the help and the hint bar show it.
pub(crate) struct KeyDescription {
    pub(crate) names: Vec<String>,
    pub(crate) help: &'static str,
    /// None if the hint bar leaves it out now.
    pub(crate) hint: Option<&'static str>,
}

/// The use of a [`Keymap`], in a form that a trait object can offer. Every keymap has it.
pub(crate) trait KeyHandler {
    /// None if the key is not bound.
    fn press(&mut self, key: KeyCode, context: &Context) -> Option<Vec<Action>>;

    /// Leaves out the keys that `--read-only` turns off.
    fn describe_keys(&self, context: &Context) -> Vec<KeyDescription>;
}

impl<V: Keymap> KeyHandler for V {
    fn press(&mut self, key: KeyCode, context: &Context) -> Option<Vec<Action>> {
        let binding = V::KEYS.iter().find(|binding| binding.keys.contains(&key))?;
        if !binding.is_enabled(context) {
            return Some(vec![Action::warn(
                "This session is read-only. Start without --read-only to make changes.",
            )]);
        }

        Some((binding.run)(self, context))
    }

    fn describe_keys(&self, context: &Context) -> Vec<KeyDescription> {
        let mut descriptions = Vec::new();
        for binding in V::KEYS {
            if !binding.is_enabled(context) {
                continue;
            }

            let is_hinted = (binding.is_hinted)(self, context);
            descriptions.push(KeyDescription {
                names: binding.keys.iter().map(key_name).collect(),
                help: binding.help,
                hint: if is_hinted { binding.hint } else { None },
            });
        }

        descriptions
    }
}

fn key_name(key: &KeyCode) -> String {
    match key {
        Up => "↑".to_owned(),
        Down => "↓".to_owned(),
        Left => "←".to_owned(),
        Right => "→".to_owned(),
        Enter => "Enter".to_owned(),
        PageUp => "PgUp".to_owned(),
        PageDown => "PgDn".to_owned(),
        BackTab => "Shift-Tab".to_owned(),
        other => other.to_string(),
    }
}

/// The keys that work in every view, unless the view binds them itself.
pub(crate) struct GlobalKeys {
    pub(crate) current_tab: Tab,
    pub(crate) view_has_filter: bool,
}

impl Keymap for GlobalKeys {
    const KEYS: &'static [Binding<Self>] = &[
        Binding::new(
            &[Down, Char('j')],
            "Down; the mouse wheel works too",
            |_, _| vec![Action::Scroll(Motion::DOWN)],
        ),
        Binding::new(&[Up, Char('k')], "Up", |_, _| {
            vec![Action::Scroll(Motion::UP)]
        }),
        Binding::new(&[PageDown], "A page down", |_, _| {
            vec![Action::Scroll(Motion::Pages(1))]
        }),
        Binding::new(&[PageUp], "A page up", |_, _| {
            vec![Action::Scroll(Motion::Pages(-1))]
        }),
        Binding::new(&[Home, Char('g')], "To the top", |_, _| {
            vec![Action::Scroll(Motion::TOP)]
        }),
        Binding::new(&[End, Char('G')], "To the end", |_, _| {
            vec![Action::Scroll(Motion::END)]
        }),
        Binding::new(
            &[KeyCode::Tab],
            "The next view; a digit goes straight to one",
            |keys, _| vec![Action::OpenTab(keys.current_tab.next())],
        ),
        Binding::new(&[BackTab], "The view before", |keys, _| {
            vec![Action::OpenTab(keys.current_tab.previous())]
        }),
        Binding::<Self>::new(
            &[Char('/')],
            "Filter: every word must match, and no !word",
            |_, _| vec![Action::BeginFilter],
        )
        .hint_if("filter", |keys, _| keys.view_has_filter),
        Binding::new(
            &[Esc],
            "Clear the filter or the marks, or go back",
            |_, _| vec![Action::Escape],
        ),
        Binding::new(&[Char('r')], "Ask the SMC again", |_, _| {
            vec![Action::Refresh]
        }),
        Binding::new(&[Char('L')], "Log in with another profile", |_, _| {
            vec![Action::OpenLogin]
        }),
        Binding::new(&[Char('?')], "This help", |_, _| vec![Action::ShowHelp]),
        Binding::new(&[Char('q')], "Quit", |_, _| vec![Action::Quit]),
    ];
}

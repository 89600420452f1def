//! Routes the keyboard and the mouse, and has the keys that work in every view.

use ratatui::crossterm::event::KeyCode::{
    BackTab, Char, Down, End, Enter, Esc, Home, PageDown, PageUp, Tab, Up,
};
use ratatui::crossterm::event::{
    Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers, MouseButton, MouseEvent, MouseEventKind,
};

use super::dialog::{self, Dialog};
use super::keys::{Binding, bind};
use super::views::{Screen, TABS, login, rules};
use super::widgets::{Motion, Text, TextInput};
use super::{App, Effect, frame, theme};

const WHEEL_ROWS: isize = 3;

const EVERYWHERE: &[Binding] = &[
    bind(
        &[Down, Char('j')],
        "",
        "Down; the mouse wheel works too",
        |app| app.scroll(Motion::Rows(1)),
    ),
    bind(&[Up, Char('k')], "", "Up", |app| {
        app.scroll(Motion::Rows(-1))
    }),
    bind(&[PageDown], "", "A page down", |app| {
        app.scroll(Motion::Pages(1))
    }),
    bind(&[PageUp], "", "A page up", |app| {
        app.scroll(Motion::Pages(-1))
    }),
    bind(&[Home, Char('g')], "", "To the top", |app| {
        app.scroll(Motion::Rows(isize::MIN))
    }),
    bind(&[End, Char('G')], "", "To the end", |app| {
        app.scroll(Motion::Rows(isize::MAX))
    }),
    bind(
        &[Tab],
        "",
        "The next view; a digit goes straight to one",
        |app| next_tab(app, 1),
    ),
    bind(&[BackTab], "", "The view before", |app| {
        next_tab(app, TABS.len() - 1)
    }),
    bind(
        &[Char('/')],
        "filter",
        "Filter: every word must match, and no !word",
        begin_filter,
    )
    .hinted_if(|app| app.screen.view().filter.is_some()),
    bind(
        &[Esc],
        "",
        "Clear the filter or the marks, or go back",
        escape,
    ),
    bind(&[Char('r')], "", "Ask the SMC again", App::refresh),
    bind(
        &[Char('L')],
        "",
        "Log in with another profile",
        login::switch,
    ),
    bind(&[Char('?')], "", "This help", help),
    bind(&[Char('q')], "", "Quit", quit),
];

pub(super) fn handle(app: &mut App, event: Event) {
    match event {
        Event::Key(key) if key.kind != KeyEventKind::Release => press(app, key),
        Event::Mouse(mouse) => point(app, mouse),
        // Pasted text is never taken for commands.
        Event::Paste(text) if is_typing(app) => {
            let text = text
                .trim_end_matches(['\r', '\n'])
                .chars()
                .take(TextInput::MAX_BYTES);

            for character in text.map(|character| {
                if character.is_control() {
                    ' '
                } else {
                    character
                }
            }) {
                press(app, Char(character).into());
            }
        }
        _ => {}
    }
}

/// The view's bindings and then the common ones, less those that `--read-only` turns off.
pub(super) fn bindings(app: &App) -> impl Iterator<Item = &'static Binding> {
    let all = app.screen.view().keys.iter().chain(EVERYWHERE);
    all.filter(|binding| !binding.changes || !app.settings.read_only)
}

/// What a key means where there is only something to scroll.
pub(super) fn motion(key: KeyCode) -> Option<Motion> {
    Some(match key {
        Down | Char('j') => Motion::Rows(1),
        Up | Char('k') => Motion::Rows(-1),
        PageDown => Motion::Pages(1),
        PageUp => Motion::Pages(-1),
        Home | Char('g') => Motion::Rows(isize::MIN),
        End | Char('G') => Motion::Rows(isize::MAX),
        _ => return None,
    })
}

fn is_typing(app: &App) -> bool {
    match (&app.login, app.dialogs.last()) {
        (_, Some(Dialog::Confirm(_))) => false,
        (Some(_), _) | (_, Some(Dialog::Form(..))) => true,
        (None, dialog) => dialog.is_none() && app.typing.is_some(),
    }
}

fn press(app: &mut App, key: KeyEvent) {
    app.notice = None;
    let control = key.modifiers.contains(KeyModifiers::CONTROL);
    match key.code {
        Char('c') if control => quit(app),
        Char('z') if control => app.effects.push(Effect::Suspend),
        _ if app.login.is_some() && !dialog::is_asking(app) => login::press(app, key),
        _ if !app.dialogs.is_empty() => dialog::press(app, key),
        _ if app.typing.is_some() => type_filter(app, key),
        _ if key
            .modifiers
            .intersects(KeyModifiers::CONTROL | KeyModifiers::ALT) => {}
        Char(digit @ '1'..='9') => open_tab(app, digit as usize - '1' as usize),
        code => {
            let mut all = app.screen.view().keys.iter().chain(EVERYWHERE);
            match all.find(|binding| binding.keys.contains(&code)) {
                Some(binding) if binding.changes && app.settings.read_only => {
                    app.warn(
                        "This session is read-only. Start without --read-only to make changes.",
                    );
                }
                Some(binding) => (binding.run)(app),
                None => {}
            }
        }
    }
}

fn point(app: &mut App, mouse: MouseEvent) {
    let rows = match mouse.kind {
        _ if app.login.is_some() => return,
        MouseEventKind::ScrollDown => WHEEL_ROWS,
        MouseEventKind::ScrollUp => -WHEEL_ROWS,
        MouseEventKind::Down(MouseButton::Left) if mouse.row == 0 && app.dialogs.is_empty() => {
            return frame::tab_at(app, mouse.column)
                .into_iter()
                .for_each(|tab| open_tab(app, tab));
        }
        _ => return,
    };

    match app.dialogs.last_mut() {
        Some(dialog) => dialog.scroll(Motion::Rows(rows)),
        None => app.scroll(Motion::Rows(rows)),
    }
}

fn open_tab(app: &mut App, tab: usize) {
    if let Some((_, open)) = TABS.get(tab) {
        app.typing = None;
        open(app);
    }
}

fn next_tab(app: &mut App, step: usize) {
    open_tab(app, (app.screen.view().tab + step) % TABS.len());
}

fn begin_filter(app: &mut App) {
    if app.screen.view().filter.is_some() {
        app.typing = Some(TextInput::new(app.filter(app.screen)));
    }
}

fn type_filter(app: &mut App, key: KeyEvent) {
    let Some(input) = &mut app.typing else { return };
    match key.code {
        Enter => app.typing = None,
        Esc => {
            app.typing = None;
            app.set_filter(app.screen, "");
        }
        Up => app.scroll(Motion::Rows(-1)),
        Down => app.scroll(Motion::Rows(1)),
        _ if input.press(key) => {
            let text = input.text();
            app.set_filter(app.screen, &text);
        }
        _ => {}
    }
}

fn escape(app: &mut App) {
    if !app.filter(app.screen).is_empty() {
        app.set_filter(app.screen, "");
    } else if app.screen == Screen::Fleet && !app.fleet.marked.is_empty() {
        app.fleet.marked.clear();
    } else {
        app.go_back();
    }
}

fn help(app: &mut App) {
    let view = app.screen.view();
    let line = |binding: &Binding| {
        let keys = binding.key_names().collect::<Vec<_>>().join(" ");
        (theme::PLAIN, format!("  {keys:10}  {}", binding.help))
    };

    let own = view
        .keys
        .iter()
        .filter(|binding| !binding.changes || !app.settings.read_only);

    let mut text: Text = vec![(theme::PLAIN, view.about.to_owned()), Default::default()];
    text.extend(own.map(line));
    text.extend([Default::default(), (theme::STRONG, "Everywhere".to_owned())]);
    text.extend(EVERYWHERE.iter().map(line));
    app.show(format!("Help: {}", TABS[view.tab].0), text);
}

pub(super) fn quit(app: &mut App) {
    if dialog::is_asking(app) {
        app.dialogs.pop();
    }
    rules::unless_unsaved(app, "Quit", |app| app.effects.push(Effect::Quit));
}

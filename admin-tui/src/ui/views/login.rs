//! Logging in: with a saved profile, with a new one, or again when the token has expired.

use ratatui::Frame;
use ratatui::crossterm::event::{KeyCode, KeyEvent};
use ratatui::layout::Rect;
use space::Result;

use super::rules;
use crate::client::{Profile, Profiles};
use crate::ui::app::Link;
use crate::ui::frame::{Hints, hints};
use crate::ui::widgets::{
    self, Column, Cursor, Field, Form, FormEvent, Motion, Text, TextInput, cell,
};
use crate::ui::{App, Effect, input, theme};

const MAX_SHOWN: u16 = 8;

#[derive(Default)]
pub(crate) struct Login {
    /// The row after the last is for a new profile.
    profiles: Vec<(String, Profile)>,
    cursor: Cursor,
    password: TextInput,
    new: Option<Form>,
    problem: Text,
    is_busy: bool,
}

impl Login {
    fn selected(&self) -> Option<&(String, Profile)> {
        self.profiles.get(self.cursor.selected)
    }

    fn list(&mut self, profiles: Profiles, wanted: Option<&str>) {
        self.profiles = profiles.all.into_iter().collect();

        let place = self
            .profiles
            .iter()
            .position(|(name, _)| Some(name.as_str()) == wanted);

        self.cursor.select(
            place.unwrap_or(self.cursor.selected),
            self.profiles.len() + 1,
        );
    }
}

pub(crate) fn start(app: &mut App, profiles: Profiles, name: Option<&str>) {
    let chosen = profiles
        .choose(name)
        .ok()
        .map(|(name, profile)| (name.to_owned(), profile.clone()));

    match chosen {
        Some((name, profile)) if has_token(app, &profile) => adopt(app, name, profile),
        chosen => {
            let mut login = Login::default();
            login.list(profiles, chosen.as_ref().map(|(name, _)| name.as_str()));
            login.new = login.profiles.is_empty().then(new_form);
            app.login = Some(login);
        }
    }
}

pub(crate) fn switch(app: &mut App) {
    app.login = Some(Login {
        profiles: app.profile.iter().cloned().collect(),
        ..Login::default()
    });
    app.effects.push(Effect::LoadProfiles);
}

pub(crate) fn expired(app: &mut App) {
    app.link = Link::LoggedOut;
    switch(app);
}

/// A login in another terminal serves this one too.
pub(crate) fn profiles_loaded(app: &mut App, profiles: Profiles) {
    let Some(login) = &mut app.login else { return };
    let selected = login.selected().cloned();
    let is_on_new = selected.is_none();
    login.list(profiles, selected.as_ref().map(|(name, _)| name.as_str()));

    if is_on_new {
        login.cursor.selected = login.profiles.len();
    }

    let Some((name, old)) = app.profile.clone().or(selected) else {
        return;
    };

    let saved = login
        .profiles
        .iter()
        .find(|(saved, _)| *saved == name)
        .map(|(_, profile)| profile.clone());

    let renewed = saved.filter(|saved| {
        is_same_person(saved, &old) && saved.token != old.token && has_token(app, saved)
    });
    if let Some(profile) = renewed.filter(|_| matches!(app.link, Link::LoggedOut)) {
        adopt(app, name, profile);
    }
}

pub(crate) fn answered(app: &mut App, outcome: Result<(String, Profile)>) {
    let Some(login) = &mut app.login else { return };
    login.is_busy = false;
    login.password = TextInput::default();

    let problem = outcome
        .as_ref()
        .err()
        .map(|error| (theme::BAD, error.to_string()));

    match &mut login.new {
        Some(form) => {
            form.is_busy = false;
            form.note = problem.into_iter().collect();
        }
        None => login.problem = problem.into_iter().collect(),
    }

    if let Ok((name, profile)) = outcome {
        take_up(app, name, profile);
    }
}

fn has_token(app: &App, profile: &Profile) -> bool {
    profile.token.is_some() && profile.expires.is_none_or(|expires| expires > app.now)
}

fn is_same_person(one: &Profile, other: &Profile) -> bool {
    one.user == other.user && one.ca_pem == other.ca_pem
}

fn take_up(app: &mut App, name: String, profile: Profile) {
    match &app.profile {
        Some((_, old)) if is_same_person(old, &profile) => adopt(app, name, profile),
        _ => rules::unless_unsaved(app, "Change profile", |app| adopt(app, name, profile)),
    }
}

/// The same person goes on where they were. Another starts afresh, and sees nothing of the first.
fn adopt(app: &mut App, name: String, profile: Profile) {
    if app
        .profile
        .as_ref()
        .is_some_and(|(_, old)| is_same_person(old, &profile))
    {
        app.effects.push(Effect::Renew(profile.clone()));
    } else {
        *app = App::new(app.settings.clone(), app.now);
        app.effects.push(Effect::Become(profile.clone()));
    }

    app.profile = Some((name, profile));
    app.login = None;
    app.link = Link::Connecting;
    app.connect();
}

fn new_form() -> Form {
    let fields = vec![
        Field::new(
            "address",
            "Server",
            "HOST:PORT, as it was given to `smc init`",
        ),
        Field::new("ca", "CA file", "The path to a copy of the SMC's ca.pem"),
        Field::new(
            "user",
            "User",
            "Your name, as it was given to `smc user add`",
        ),
        Field::new(
            "password",
            "Password",
            "It is not saved; only the token that it buys is",
        )
        .secret(),
    ];

    Form::new("Log in to an SMC", "log in", fields)
}

pub(crate) fn press(app: &mut App, key: KeyEvent) {
    let Some(login) = &mut app.login else { return };
    if let Some(form) = &mut login.new {
        return match form.press(key) {
            FormEvent::Submitted => app.effects.extend(first_login(form)),
            FormEvent::Cancelled if login.profiles.is_empty() => leave(app),
            FormEvent::Cancelled => login.new = None,
            FormEvent::Changed | FormEvent::None => {}
        };
    }

    match (key.code, login.selected().cloned()) {
        (KeyCode::Esc, _) => leave(app),
        _ if login.is_busy => {}
        (KeyCode::Up | KeyCode::Down, _) => {
            let rows = if key.code == KeyCode::Up { -1 } else { 1 };
            login
                .cursor
                .scroll(Motion::Rows(rows), login.profiles.len() + 1);
            (login.password, login.problem) = Default::default();
        }
        (KeyCode::Enter, None) => login.new = Some(new_form()),
        (KeyCode::Enter, Some((name, profile))) => {
            let password = login.password.text();
            if !password.is_empty() {
                login.is_busy = true;
                app.effects.push(Effect::LogIn {
                    name: Some(name),
                    profile,
                    ca_file: None,
                    password,
                });
            } else if is_usable(app, &profile) {
                take_up(app, name, profile);
            }
        }
        (_, Some(_)) => drop(login.password.press(key)),
        (_, None) => {}
    }
}

/// Its token is not one that the SMC has just refused.
fn is_usable(app: &App, profile: &Profile) -> bool {
    let is_current = app
        .profile
        .as_ref()
        .is_some_and(|(_, current)| current.token == profile.token);
    has_token(app, profile) && !(is_current && matches!(app.link, Link::LoggedOut))
}

/// Enter goes on to the first empty field, and logs in once there is none.
fn first_login(form: &mut Form) -> Option<Effect> {
    if let Some((key, _)) = form.values().into_iter().find(|(_, text)| text.is_empty()) {
        form.focus_on(key);
        return None;
    }

    form.is_busy = true;

    let profile = Profile {
        user: form.value("user"),
        addresses: vec![form.value("address")],
        ..Profile::default()
    };

    Some(Effect::LogIn {
        name: None,
        profile,
        ca_file: Some(form.value("ca")),
        password: form.value("password"),
    })
}

fn leave(app: &mut App) {
    match app.link {
        Link::LoggedOut => input::quit(app),
        _ => app.login = None,
    }
}

pub(crate) fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) -> Hints {
    let Some(mut login) = app.login.take() else {
        return Hints::new();
    };

    let keys = match &mut login.new {
        Some(form) => form.draw(frame, area),
        None => draw_profiles(app, &mut login, frame, area),
    };

    app.login = Some(login);
    keys
}

fn draw_profiles(app: &App, login: &mut Login, frame: &mut Frame<'_>, area: Rect) -> Hints {
    let is_logged_out = matches!(app.link, Link::LoggedOut);
    let intro = match app.profile {
        Some(_) if is_logged_out => (
            theme::WARNING,
            "Your login has ended. Log in again; your work is kept.",
        ),
        _ => (theme::PLAIN, "Choose a profile."),
    };

    let rows = login.profiles.len() + 1;
    let height = widgets::to_u16(rows).min(MAX_SHOWN) + 1;
    let inner = widgets::popup(
        frame,
        area,
        "Log in",
        widgets::popup_width(area, 68),
        height + 8,
    );

    let [above, rest] = widgets::split_top(inner, 2);
    let [list, rest] = widgets::split_top(rest, height);
    let [prompt, note] = widgets::split_top(widgets::split_top(rest, 1)[1], 2);
    frame.render_widget(cell(intro.1, intro.0), above);

    let columns = [
        Column::fill("PROFILE", 2),
        Column::fill("USER", 1),
        Column::fixed("TOKEN", 18),
    ];

    widgets::table(frame, list, columns, Some(&mut login.cursor), rows, |row| {
        let Some((name, profile)) = login.profiles.get(row) else {
            return [
                cell("New profile…", theme::ACCENT),
                Default::default(),
                Default::default(),
            ];
        };

        let token = match profile.expires.filter(|_| is_usable(app, profile)) {
            Some(expires) => cell(format!("until {}", app.when(expires)), theme::GOOD),
            None => cell("none", theme::FAINT),
        };

        [
            cell(name, theme::PLAIN),
            cell(&profile.user, theme::PLAIN),
            token,
        ]
    });

    if let Some((name, profile)) = login.selected() {
        let label = "Password  ";
        frame.render_widget(cell(label, theme::TITLE), prompt);

        let field = Rect {
            x: prompt.x + widgets::to_u16(label.len()),
            height: 1,
            ..prompt
        }
        .intersection(prompt);

        let is_spare = is_usable(app, profile) && login.password.text().is_empty();
        login
            .password
            .draw(frame, field, true, if is_spare { "not needed" } else { "" });

        let elsewhere = format!(
            "With single sign-on, run this in another terminal:\nadmin-tui login --sso --profile {name}"
        );
        match &login.problem[..] {
            _ if login.is_busy => frame.render_widget(cell("Logging in…", theme::WARNING), note),
            [] if !is_usable(app, profile) => {
                widgets::paragraph(frame, note, &[(theme::FAINT, elsewhere)])
            }
            problem => widgets::paragraph(frame, note, problem),
        }
    }

    hints(&[
        ("Enter", "log in"),
        ("↑↓", "profile"),
        ("Esc", if is_logged_out { "quit" } else { "back" }),
    ])
}

//! Logging in: with a saved profile, with a new one, or again when the token has expired.

use ratatui::Frame;
use ratatui::crossterm::event::{KeyCode, KeyEvent};
use ratatui::layout::Rect;
use ratatui::text::Span;

use crate::client::{NamedProfile, Profile, Profiles};
use crate::ui::action::Action;
use crate::ui::context::Context;
use crate::ui::theme;
use crate::ui::widgets::{
    self, Column, Cursor, Field, Form, FormEvent, Hint, Motion, Text, TextInput, cell,
};

const MAX_ROWS: u16 = 8;

/// It lies over the view and the other dialogs, which stay as they are.
#[derive(Default)]
pub(crate) struct Login {
    profiles: Vec<NamedProfile>,
    /// The row after the last profile is for a new one.
    cursor: Cursor,
    password: TextInput,
    new_profile: Option<Form>,
    /// Why the last attempt with a saved profile failed.
    error: Text,
    is_busy: bool,
}

impl Login {
    /// For the program's start. Without any saved profile, it opens the form for a new one.
    pub(crate) fn at_start(profiles: Profiles, selected: Option<&str>) -> Self {
        let mut login = Self::default();
        login.set_profiles(profiles, selected);
        if login.profiles.is_empty() {
            login.new_profile = Some(new_profile_form());
        }
        login
    }

    /// Lists only the session's profile, until the saved ones are loaded.
    pub(crate) fn during_session(context: &Context) -> Self {
        Self {
            profiles: context.session.login.iter().cloned().collect(),
            ..Self::default()
        }
    }

    /// Lists the saved profiles, and picks up a login that was made in another terminal.
    pub(crate) fn on_profiles(&mut self, profiles: Profiles, context: &Context) -> Vec<Action> {
        let selected = self.selected().cloned();
        self.set_profiles(profiles, selected.as_ref().map(|saved| saved.name.as_str()));
        if selected.is_none() {
            self.cursor.selected = self.profiles.len();
        }

        let Some(old) = context.session.login.clone().or(selected) else {
            return Vec::new();
        };
        let Some(saved) = self.profiles.iter().find(|saved| saved.name == old.name) else {
            return Vec::new();
        };

        let is_renewed = saved.profile.is_same_user(&old.profile)
            && saved.profile.token != old.profile.token
            && saved.profile.has_valid_token(context.now);
        if is_renewed && context.session.is_logged_out() {
            vec![Action::UseProfileWithoutAsking(saved.clone())]
        } else {
            Vec::new()
        }
    }

    pub(crate) fn on_logged_in(&mut self, outcome: space::Result<NamedProfile>) -> Vec<Action> {
        self.is_busy = false;
        self.password = TextInput::default();

        let error = match &outcome {
            Ok(_) => Text::new(),
            Err(error) => vec![(theme::BAD, error.to_string())],
        };
        match &mut self.new_profile {
            Some(form) => {
                form.is_busy = false;
                form.note = error;
            }
            None => self.error = error,
        }

        match outcome {
            Ok(login) => vec![Action::UseProfile(login)],
            Err(_) => Vec::new(),
        }
    }

    pub(crate) fn press(&mut self, key: KeyEvent, context: &Context) -> Vec<Action> {
        if let Some(form) = &mut self.new_profile {
            match form.press(key) {
                FormEvent::Submitted => return submit_new_profile(form),
                FormEvent::Cancelled if self.profiles.is_empty() => return leave(context),
                FormEvent::Cancelled => self.new_profile = None,
                FormEvent::Changed | FormEvent::None => {}
            }
            return Vec::new();
        }

        match (key.code, self.selected().cloned()) {
            (KeyCode::Esc, _) => return leave(context),
            _ if self.is_busy => {}
            (KeyCode::Up, _) => self.scroll(Motion::UP),
            (KeyCode::Down, _) => self.scroll(Motion::DOWN),
            (KeyCode::Enter, None) => self.new_profile = Some(new_profile_form()),
            (KeyCode::Enter, Some(saved)) => return self.submit(saved, context),
            (_, Some(_)) => {
                self.password.press(key);
            }
            (_, None) => {}
        }

        Vec::new()
    }

    fn selected(&self) -> Option<&NamedProfile> {
        self.profiles.get(self.cursor.selected)
    }

    fn rows(&self) -> usize {
        self.profiles.len() + 1
    }

    fn set_profiles(&mut self, profiles: Profiles, selected: Option<&str>) {
        let all = profiles.all.into_iter();
        self.profiles = all
            .map(|(name, profile)| NamedProfile { name, profile })
            .collect();

        let is_selected = |saved: &NamedProfile| Some(saved.name.as_str()) == selected;
        let row = self.profiles.iter().position(is_selected);
        self.cursor
            .select(row.unwrap_or(self.cursor.selected), self.rows());
    }

    fn scroll(&mut self, motion: Motion) {
        self.cursor.scroll(motion, self.rows());
        self.password = TextInput::default();
        self.error.clear();
    }

    fn submit(&mut self, saved: NamedProfile, context: &Context) -> Vec<Action> {
        let password = self.password.text();
        if !password.is_empty() {
            self.is_busy = true;
            vec![Action::LogIn {
                name: Some(saved.name),
                profile: saved.profile,
                ca_file: None,
                password,
            }]
        } else if has_usable_token(&saved.profile, context) {
            vec![Action::UseProfile(saved)]
        } else {
            Vec::new()
        }
    }

    /// Draws it as a popup, and returns its hints.
    pub(crate) fn draw(
        &mut self,
        frame: &mut Frame<'_>,
        area: Rect,
        context: &Context,
    ) -> Vec<Hint> {
        if let Some(form) = &mut self.new_profile {
            return form.draw(frame, area);
        }

        let list_height = widgets::to_u16(self.rows()).min(MAX_ROWS) + 1;
        let width = widgets::popup_width(area, 68);
        let inner = widgets::popup(frame, area, "Log in", width, list_height + 8);
        let [top, rest] = widgets::split_top(inner, 2);
        let [list, rest] = widgets::split_top(rest, list_height);
        let [_gap, bottom] = widgets::split_top(rest, 1);

        let is_logged_out = context.session.is_logged_out();
        let intro = if is_logged_out && context.session.login.is_some() {
            cell(
                "Your login has ended. Log in again; your work is kept.",
                theme::WARNING,
            )
        } else {
            cell("Choose a profile.", theme::PLAIN)
        };
        frame.render_widget(intro, top);

        let columns = [
            Column::fill("PROFILE", 2),
            Column::fill("USER", 1),
            Column::fixed("TOKEN", 18),
        ];
        let rows = self.rows();
        widgets::table(frame, list, columns, Some(&mut self.cursor), rows, |row| {
            profile_cells(self.profiles.get(row), context)
        });

        if let Some(saved) = self.selected() {
            self.draw_password(frame, bottom, saved, context);
        }

        vec![
            Hint::new("Enter", "log in"),
            Hint::new("↑↓", "profile"),
            Hint::new("Esc", if is_logged_out { "quit" } else { "back" }),
        ]
    }

    fn draw_password(
        &self,
        frame: &mut Frame<'_>,
        area: Rect,
        saved: &NamedProfile,
        context: &Context,
    ) {
        let [prompt, note] = widgets::split_top(area, 2);
        let label = "Password  ";
        frame.render_widget(cell(label, theme::TITLE), prompt);

        let field = Rect {
            x: prompt.x + widgets::to_u16(label.len()),
            height: 1,
            ..prompt
        };
        let has_token = has_usable_token(&saved.profile, context);
        let placeholder = if has_token && self.password.text().is_empty() {
            "not needed"
        } else {
            ""
        };
        self.password
            .masked()
            .draw(frame, field.intersection(prompt), placeholder);

        if self.is_busy {
            frame.render_widget(cell("Logging in…", theme::WARNING), note);
        } else if self.error.is_empty() && !has_token {
            let name = &saved.name;
            let advice = format!(
                "With single sign-on, run this in another terminal:\nadmin-tui login --sso --profile {name}"
            );
            widgets::paragraph(frame, note, &[(theme::FAINT, advice)]);
        } else {
            widgets::paragraph(frame, note, &self.error);
        }
    }
}

fn profile_cells(saved: Option<&NamedProfile>, context: &Context) -> [Span<'static>; 3] {
    let Some(NamedProfile { name, profile }) = saved else {
        return [
            cell("New profile…", theme::ACCENT),
            Span::default(),
            Span::default(),
        ];
    };

    let token = match profile.expires {
        Some(expires) if has_usable_token(profile, context) => cell(
            format!("until {}", context.format_time(expires)),
            theme::GOOD,
        ),
        _ => cell("none", theme::FAINT),
    };

    [
        cell(name, theme::PLAIN),
        cell(&profile.user, theme::PLAIN),
        token,
    ]
}

/// Whether the profile has a token that has not expired, and that the SMC has not just refused.
fn has_usable_token(profile: &Profile, context: &Context) -> bool {
    let session = &context.session;
    let is_current = session
        .profile()
        .is_some_and(|current| current.token == profile.token);
    let was_refused = is_current && session.is_logged_out();
    profile.has_valid_token(context.now) && !was_refused
}

fn new_profile_form() -> Form {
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

/// Enter moves to the first empty field, and logs in once there is none.
fn submit_new_profile(form: &mut Form) -> Vec<Action> {
    let first_empty = form.values().into_iter().find(|(_, text)| text.is_empty());
    if let Some((key, _)) = first_empty {
        form.focus_on(key);
        return Vec::new();
    }

    form.is_busy = true;
    vec![Action::LogIn {
        name: None,
        profile: Profile {
            user: form.value("user"),
            addresses: vec![form.value("address")],
            ..Profile::default()
        },
        ca_file: Some(form.value("ca")),
        password: form.value("password"),
    }]
}

fn leave(context: &Context) -> Vec<Action> {
    if context.session.is_logged_out() {
        vec![Action::Quit]
    } else {
        vec![Action::CloseLogin]
    }
}

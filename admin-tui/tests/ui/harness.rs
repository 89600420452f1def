//! Runs the app against a mock of the worker and the SMC, all on one thread.

use std::collections::VecDeque;

use admin_tui::client::{Profile, Profiles};
use admin_tui::ui::{App, Effect, Message, Settings};
use jiff::tz::TimeZone;
use protocol::event::Event;
use protocol::monitor::Page;
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::buffer::{Buffer, Cell};
use ratatui::crossterm::event::{Event as Input, KeyCode, KeyEvent, KeyModifiers};
use space::{Error, ErrorKind};

use crate::mock_smc::MockSmc;
use crate::sample;

/// The app under test. Each effect is performed at once, and its result handed back.
pub(crate) struct Ui {
    app: App,
    /// How long the test has waited.
    seconds: i64,
    pub(crate) smc: MockSmc,
    pub(crate) profiles: Profiles,
    /// What the editor makes of a file.
    pub(crate) editor: fn(&str) -> String,
    pub(crate) has_quit: bool,
}

pub(crate) fn settings() -> Settings {
    Settings {
        read_only: false,
        colour: true,
        zone: TimeZone::UTC,
        organisation: None,
    }
}

pub(crate) fn profile(user: &str, token: Option<&str>) -> Profile {
    let user = user.to_owned();
    let addresses = vec!["smc.example:7443".to_owned()];
    Profile {
        user,
        addresses,
        token: token.map(str::to_owned),
        expires: Some(sample::ago(-3600)),
        ..Profile::default()
    }
}

impl Ui {
    /// Logged in as eva, looking at the fleet.
    pub(crate) fn new() -> Self {
        Self::with(settings(), |_| {})
    }

    /// With this text as the stored configuration.
    pub(crate) fn with_rules(text: &str) -> Self {
        Self::with(settings(), |ui| ui.smc.store(text))
    }

    /// `prepare` runs before the app starts.
    pub(crate) fn with(settings: Settings, prepare: impl FnOnce(&mut Self)) -> Self {
        let all = [
            ("home".to_owned(), profile("bob", None)),
            ("work".to_owned(), profile("eva", Some("first"))),
        ];

        let mut ui = Self {
            app: App::new(settings, sample::ago(0)),
            seconds: 0,
            smc: MockSmc::new(),
            profiles: Profiles {
                current: Some("work".into()),
                all: all.into(),
            },
            editor: str::to_owned,
            has_quit: false,
        };

        prepare(&mut ui);
        let effects = ui.app.start(ui.profiles.clone(), None);
        ui.perform(effects);
        ui
    }

    pub(crate) fn send(&mut self, message: Message) -> &mut Self {
        let effects = self.app.update(message);
        self.perform(effects);
        self
    }

    /// Types the text. `<Enter>` and the like stand for their keys, and `<C-u>` for Ctrl-U.
    pub(crate) fn keys(&mut self, mut text: &str) -> &mut Self {
        while let Some(first) = text.chars().next() {
            let named = text.strip_prefix('<').and_then(|rest| rest.split_once('>'));
            let (key, rest) = match named {
                Some((name, rest)) => (named_key(name), rest),
                None => (KeyCode::Char(first).into(), &text[first.len_utf8()..]),
            };
            self.send(Message::Input(Input::Key(key)));
            text = rest;
        }

        self
    }

    /// Sends a tick for each second.
    pub(crate) fn wait(&mut self, seconds: i64) -> &mut Self {
        for _ in 0..seconds {
            self.seconds += 1;
            self.send(Message::Tick(sample::ago(-self.seconds)));
        }
        self
    }

    /// Answers the request that waits for events.
    pub(crate) fn deliver_events(&mut self, events: Vec<Event>) -> &mut Self {
        let newest = self.smc.following.pop().unwrap() + events.len() as u64;
        let page = self.smc.respond(Page {
            events,
            newest,
            older: None,
        });
        self.send(Message::NewEvents(page))
    }

    pub(crate) fn buffer(&mut self, width: u16, height: u16) -> Buffer {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal
            .draw(|frame| self.app.draw(frame))
            .unwrap()
            .buffer
            .clone()
    }

    pub(crate) fn screen_of(&mut self, width: u16, height: u16) -> String {
        let buffer = self.buffer(width, height);
        let line = |cells: &[Cell]| {
            let text: String = cells.iter().map(Cell::symbol).collect();
            format!("{}\n", text.trim_end())
        };

        buffer.content.chunks(width.into()).map(line).collect()
    }

    pub(crate) fn screen(&mut self) -> String {
        self.screen_of(80, 24)
    }

    #[track_caller]
    pub(crate) fn shows(&mut self, text: &str) -> &mut Self {
        let screen = self.screen();
        assert!(screen.contains(text), "no {text:?} in\n{screen}");
        self
    }

    #[track_caller]
    pub(crate) fn lacks(&mut self, text: &str) -> &mut Self {
        let screen = self.screen();
        assert!(!screen.contains(text), "{text:?} in\n{screen}");
        self
    }

    /// Checks the row that the cursor is on.
    #[track_caller]
    pub(crate) fn selects(&mut self, text: &str) -> &mut Self {
        let screen = self.screen();
        assert!(
            screen
                .lines()
                .any(|line| line.contains('▸') && line.contains(text)),
            "{text:?} is not selected in\n{screen}"
        );

        self
    }

    fn perform(&mut self, effects: Vec<Effect>) {
        let mut effects = VecDeque::from(effects);
        while let Some(effect) = effects.pop_front() {
            if let Some(message) = self.answer(effect) {
                effects.extend(self.app.update(message));
            }
        }
    }

    fn answer(&mut self, effect: Effect) -> Option<Message> {
        Some(match effect {
            Effect::Quit => {
                self.has_quit = true;
                return None;
            }
            Effect::Suspend | Effect::RenewToken(_) | Effect::SwitchUser(_) => return None,
            Effect::Edit { text, .. } => Message::Edited(Ok((self.editor)(&text))),
            Effect::LoadProfiles => Message::Profiles(self.profiles.clone()),
            Effect::LogIn {
                name,
                profile,
                password,
                ..
            } if password == "secret" => {
                self.smc.failure = None;

                Message::LoggedIn(Ok((
                    name.unwrap_or_default(),
                    Profile {
                        token: Some("second".into()),
                        ..profile
                    },
                )))
            }
            Effect::LogIn { .. } => Message::LoggedIn(Err(Error::new(
                ErrorKind::Unauthenticated,
                "the name or the password is wrong",
            ))),
            Effect::Ask(query) => return self.smc.answer(query),
            Effect::Change(change) => self.smc.change(change),
            Effect::Compute(job) => job.run(),
        })
    }
}

/// The key that `<NAME>` stands for.
fn named_key(name: &str) -> KeyEvent {
    if let Some(letter) = name
        .strip_prefix("C-")
        .and_then(|letter| letter.chars().next())
    {
        return KeyEvent::new(KeyCode::Char(letter), KeyModifiers::CONTROL);
    }

    KeyEvent::from(match name {
        "Enter" => KeyCode::Enter,
        "Esc" => KeyCode::Esc,
        "Tab" => KeyCode::Tab,
        "Up" => KeyCode::Up,
        "Down" => KeyCode::Down,
        "Left" => KeyCode::Left,
        "Right" => KeyCode::Right,
        "PgDn" => KeyCode::PageDown,
        "Backspace" => KeyCode::Backspace,
        _ => panic!("no key {name}"),
    })
}

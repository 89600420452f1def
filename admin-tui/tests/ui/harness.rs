//! Runs the app with a stand-in for the worker and the SMC, all on one thread.

use std::collections::VecDeque;
use std::sync::Arc;

use admin_tui::client::{Profile, Profiles};
use admin_tui::ui::{App, Change, Effect, Identity, Message, Query, Settings};
use jiff::tz::TimeZone;
use protocol::configure::{Plan, Pulled, Pushed, Selection};
use protocol::deploy::BanOutcome;
use protocol::event::Event;
use protocol::monitor::{Firewall, Page};
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::buffer::Buffer;
use ratatui::crossterm::event::{Event as Input, KeyCode, KeyEvent, KeyModifiers};
use ruleset::Folder;
use serde_json::json;
use space::{Attributes, Error, ErrorKind, Policy, Result};

use crate::sample;

pub(crate) struct Ui {
    app: App,
    seconds: i64,
    pub(crate) smc: MockSmc,
    pub(crate) profiles: Profiles,
    /// What the editor makes of a file.
    pub(crate) editor: fn(&str) -> String,
    pub(crate) has_quit: bool,
}

pub(crate) struct MockSmc {
    pub(crate) firewalls: Vec<Firewall>,
    pub(crate) events: Vec<Event>,
    pub(crate) pulled: Pulled,
    pub(crate) plan: Plan,
    /// Every request fails with this.
    pub(crate) failure: Option<ErrorKind>,
    /// Every change fails with this.
    pub(crate) change_failure: Option<ErrorKind>,
    pub(crate) changes: Vec<Change>,
    pub(crate) planned: Vec<Selection>,
    /// The `after` of each request that waits for events.
    pub(crate) following: Vec<u64>,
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

    pub(crate) fn with_rules(text: &str) -> Self {
        Self::with(settings(), |ui| ui.smc.store(text))
    }

    pub(crate) fn with(settings: Settings, prepare: impl FnOnce(&mut Self)) -> Self {
        let all = [
            ("home".to_owned(), profile("bob", None)),
            ("work".to_owned(), profile("eva", Some("first"))),
        ];

        let mut ui = Self {
            app: App::new(settings, sample::ago(0)),
            seconds: 0,
            smc: MockSmc {
                firewalls: sample::firewalls(),
                events: sample::events(),
                pulled: sample::pulled(
                    7,
                    Folder::new([("fleet.toml", sample::CONFIGURATION)]).unwrap(),
                ),
                plan: sample::plan(),
                failure: None,
                change_failure: None,
                changes: Vec::new(),
                planned: Vec::new(),
                following: Vec::new(),
            },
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
            let (key, rest) = named.map_or(
                (KeyCode::Char(first).into(), &text[first.len_utf8()..]),
                |(name, rest)| (key(name), rest),
            );
            self.send(Message::Input(Input::Key(key)));
            text = rest;
        }

        self
    }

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
        let line = |cells: &[ratatui::buffer::Cell]| {
            format!(
                "{}\n",
                cells
                    .iter()
                    .map(|cell| cell.symbol())
                    .collect::<String>()
                    .trim_end()
            )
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

impl MockSmc {
    /// As a push by someone else.
    pub(crate) fn store(&mut self, text: &str) {
        self.pulled = sample::pulled(
            self.pulled.revision + 1,
            Folder::new([("fleet.toml", text)]).unwrap(),
        );
    }

    pub(crate) fn stored(&self) -> &str {
        self.pulled.folder.get("fleet.toml").unwrap()
    }

    fn respond<T>(&self, value: T) -> Result<T> {
        self.failure.map_or(Ok(value), |kind| {
            Err(Error::new(kind, "so says the stand-in"))
        })
    }

    fn answer(&mut self, query: Query) -> Option<Message> {
        Some(match query {
            Query::Identity => {
                let attributes = Attributes::new().with("userId", "eva").with("role", "admin").with("affiliation", "X");
                let identity = Identity { attributes, containers: vec!["configC".into(), "requestC".into()] };
                Message::Connected(if self.failure == Some(ErrorKind::Denied) { Ok(identity) } else { self.respond(identity) })
            }
            Query::Firewalls => Message::Firewalls(self.respond(self.firewalls.clone())),
            Query::Details(id) => Message::Details(self.respond(Box::new(sample::details(self.firewalls.iter().find(|firewall| firewall.id == id)?)))),
            Query::PastEvents(_) => Message::PastEvents(self.respond(Page { events: self.events.clone(), newest: self.events.len() as u64, older: None })),
            Query::NewEvents(request) => {
                self.following.push(request.after);
                return None;
            }
            Query::Pull(_) => Message::Pulled(self.respond(Arc::new(self.pulled.clone()))),
            Query::Hits(id) => Message::Hits(id, self.respond(sample::hits())),
            Query::Plan(selection) => {
                self.planned.push(selection.clone());
                Message::Plan(selection, self.respond(self.plan.clone()))
            }
            Query::History(request) => Message::History(request.firewall, self.respond(sample::history())),
            Query::Watch(_) => return None,
            Query::Bans => Message::Bans(self.respond(sample::bans())),
            Query::Permissions => Message::Permissions(self.respond(sample::permissions())),
            Query::Policy => Message::Policy(self.respond(Policy::parse("policy", sample::POLICY).unwrap())),
            Query::Explain(_) => Message::Explained(self.respond(sample::from_json(json!({
                "decision": space::Effect::Permit, "algorithm": "PERMIT-OVERRIDES",
                "rules": [
                    {"rule": "noContractors", "effect": space::Effect::Deny, "stopped_at": "target", "reason": "the subject differs"},
                    {"rule": "configureRule", "effect": space::Effect::Permit, "reason": "the entry is in its scope"},
                ],
            })))),
            Query::Audit(request) => Message::Audit(request.before, self.respond(request.before.map_or_else(sample::audit, |_| Vec::new()))),
        })
    }

    fn change(&mut self, change: Change) -> Message {
        let allowed = self.respond(()).and(
            self.change_failure
                .map_or(Ok(()), |kind| Err(Error::new(kind, "the stand-in refuses"))),
        );

        let message = match &change {
            Change::Push(push) if allowed.is_ok() && push.base != self.pulled.base => {
                Message::Pushed(Err(Error::new(
                    ErrorKind::Conflict,
                    "bob has changed the firewall web-1",
                )))
            }
            Change::Push(push) => Message::Pushed(allowed.map(|()| {
                self.pulled = sample::pulled(self.pulled.revision + 1, push.folder.clone());
                Pushed {
                    revision: self.pulled.revision,
                    affected: vec!["web-1".into()],
                    ..Pushed::default()
                }
            })),
            Change::Deploy(_) | Change::Approve(_) => Message::DeploymentStarted(
                allowed
                    .map(|()| sample::deployment(6, "running", ["proved", "applying", "staged"])),
            ),
            Change::Cancel(_) => Message::Cancelled(allowed),
            Change::Ban(ban) => {
                let outcome = allowed.map(|()| BanOutcome {
                    applied: vec!["web-1".into()],
                    ..BanOutcome::default()
                });

                Message::BanSet {
                    address: ban.address,
                    lift: ban.lift,
                    outcome,
                }
            }
        };

        self.changes.push(change);
        message
    }
}

fn key(name: &str) -> KeyEvent {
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

//! The state that all views share, and the dispatch of messages to them.

use std::collections::HashMap;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use ratatui::Frame;
use ratatui::style::Style;
use space::{Error, ErrorKind, Result};

use super::dialog::Dialog;
use super::log::{self, Log};
use super::message::{Change, Effect, Identity, Message, Query};
use super::views::{
    Screen, access, audit, bans, events, fleet, history, login, plan, progress, rules, saving,
};
use super::widgets::{Motion, TextInput};
use super::{frame, input, theme};
use crate::client::{Profile, Profiles};

const NOTICE_SECONDS: i64 = 8;
const MAX_TRAIL: usize = 20;

#[derive(Clone)]
pub struct Settings {
    pub read_only: bool,
    pub colour: bool,
    pub zone: TimeZone,
    pub organisation: Option<String>,
}

/// The whole state of the terminal UI.
pub struct App {
    pub(super) settings: Settings,
    pub(super) now: Timestamp,
    pub(super) effects: Vec<Effect>,
    pub(super) width: u16,

    pub(super) profile: Option<(String, Profile)>,
    pub(super) identity: Option<Identity>,
    /// The one that edits, plans and bans are for.
    pub(super) organisation: Option<String>,
    pub(super) link: Link,
    is_connecting: bool,

    pub(super) screen: Screen,
    trail: Vec<Screen>,
    filters: HashMap<Screen, String>,
    /// The filter, while it is being typed.
    pub(super) typing: Option<TextInput>,
    pub(super) dialogs: Vec<Dialog>,
    /// Lies over the rest, which stays as it is.
    pub(super) login: Option<login::Login>,
    pub(super) notice: Option<(Style, String, Timestamp)>,

    pub(super) log: Log,
    pub(super) fleet: fleet::Fleet,
    pub(super) rules: rules::Rules,
    pub(super) plan: plan::Planning,
    pub(super) progress: progress::Watch,
    pub(super) history: history::Past,
    pub(super) events: events::Tail,
    pub(super) bans: bans::Bans,
    pub(super) access: access::Access,
    pub(super) audit: audit::Trail,
}

pub(super) enum Link {
    Connecting,
    Live,
    Lost { since: Timestamp, cause: String },
    LoggedOut,
}

/// Something that the SMC is asked for.
pub(super) struct Remote<T> {
    /// The last good answer.
    pub(super) value: Option<T>,
    pub(super) error: Option<Error>,
    pub(super) is_asked: bool,
}

impl<T> Default for Remote<T> {
    fn default() -> Self {
        Self {
            value: None,
            error: None,
            is_asked: false,
        }
    }
}

impl<T> Remote<T> {
    /// Whether to ask now: at most one question is under way.
    pub(super) fn begin(&mut self) -> bool {
        !std::mem::replace(&mut self.is_asked, true)
    }

    pub(super) fn settle(&mut self, answer: Result<T>) {
        self.is_asked = false;

        match answer {
            Ok(value) => {
                self.value = Some(value);
                self.error = None;
            }
            Err(error) => {
                // A broken link shows what we had as stale. Anything else is the answer.
                if !is_of_link(&error) {
                    self.value = None;
                }
                self.error = Some(error);
            }
        }
    }
}

pub(super) fn is_of_link(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Unreachable | ErrorKind::Unauthenticated
    )
}

impl App {
    pub fn new(settings: Settings, now: Timestamp) -> Self {
        Self {
            organisation: settings.organisation.clone(),
            settings,
            now,
            effects: Vec::new(),
            width: 0,
            profile: None,
            identity: None,
            link: Link::LoggedOut,
            is_connecting: false,
            screen: Screen::Fleet,
            trail: Vec::new(),
            filters: HashMap::new(),
            typing: None,
            dialogs: Vec::new(),
            login: None,
            notice: None,
            log: Log::default(),
            fleet: Default::default(),
            rules: Default::default(),
            plan: Default::default(),
            progress: Default::default(),
            history: Default::default(),
            events: Default::default(),
            bans: Default::default(),
            access: Default::default(),
            audit: Default::default(),
        }
    }

    /// Begins with the named or the current profile if it has a token, or else asks.
    pub fn start(&mut self, profiles: Profiles, name: Option<&str>) -> Vec<Effect> {
        login::start(self, profiles, name);
        std::mem::take(&mut self.effects)
    }

    pub fn update(&mut self, message: Message) -> Vec<Effect> {
        match message {
            Message::Input(event) => input::handle(self, event),
            Message::Tick(now) => self.tick(now),
            Message::Profiles(profiles) => login::profiles_loaded(self, profiles),
            Message::LoggedIn(outcome) => login::answered(self, outcome),
            Message::Connected(identity) => self.connected(identity),
            Message::Firewalls(answer) => self.hand(answer, fleet::loaded),
            Message::Details(answer) => self.hand(answer, fleet::details_loaded),
            Message::PastEvents(answer) => self.hand(answer, log::past_loaded),
            Message::NewEvents(answer) => self.hand(answer, log::news_loaded),
            Message::Pulled(answer) => self.hand(answer, rules::pulled),
            Message::Hits(id, answer) => {
                self.hand(answer, |app, hits| rules::hits_loaded(app, &id, hits))
            }
            Message::Plan(of, answer) => {
                self.hand(answer, |app, plan| plan::loaded(app, &of, plan))
            }
            Message::History(of, answer) => {
                self.hand(answer, |app, history| history::loaded(app, of, history));
            }
            Message::Watched(answer) => self.hand(answer, progress::watched),
            Message::Bans(answer) => self.hand(answer, bans::loaded),
            Message::Permissions(answer) => self.hand(answer, access::permissions_loaded),
            Message::Policy(answer) => self.hand(answer, access::policy_loaded),
            Message::Explained(answer) => self.hand(answer, access::explained),
            Message::Audit(before, answer) => {
                self.hand(answer, |app, records| audit::loaded(app, before, records));
            }
            Message::Pushed(answer) => self.hand(answer, saving::pushed),
            Message::Started(answer) => self.hand(answer, plan::started),
            Message::Cancelled(answer) => self.hand(answer, progress::cancelled),
            Message::BanSet {
                address,
                lift,
                outcome,
            } => {
                self.hand(outcome, |app, outcome| {
                    bans::set(app, address, lift, outcome)
                });
            }
            Message::Computed(computed) => rules::computed(self, computed),
            Message::Edited(text) => saving::edited(self, text),
        }

        std::mem::take(&mut self.effects)
    }

    pub fn draw(&mut self, frame: &mut Frame<'_>) {
        self.width = frame.area().width;
        frame::draw(self, frame);
        theme::finish(frame.buffer_mut(), self.settings.colour);
    }

    /// Gives a view its answer, having learnt from it how the link is.
    fn hand<T>(&mut self, answer: Result<T>, receive: impl FnOnce(&mut Self, Result<T>)) {
        if let Some(error) = answer.as_ref().err().filter(|error| is_of_link(error)) {
            self.lose_link(error);
        }
        receive(self, answer);
    }

    fn lose_link(&mut self, error: &Error) {
        match self.link {
            Link::LoggedOut => {}
            _ if error.kind() == ErrorKind::Unauthenticated => login::expired(self),
            Link::Lost { since, .. } => {
                self.link = Link::Lost {
                    since,
                    cause: error.to_string(),
                }
            }
            _ => {
                self.link = Link::Lost {
                    since: self.now,
                    cause: error.to_string(),
                }
            }
        }
    }

    pub(super) fn connect(&mut self) {
        if !std::mem::replace(&mut self.is_connecting, true) {
            self.ask(Query::Identity);
        }
    }

    fn connected(&mut self, identity: Result<Identity>) {
        self.is_connecting = false;

        let identity = match identity {
            Ok(identity) => identity,
            Err(error) => return self.lose_link(&error),
        };

        if matches!(self.link, Link::Lost { .. }) {
            self.tell("Connected again.");
        }

        if self.organisation.is_none() {
            self.organisation = identity.attributes.values("affiliation").first().cloned();
        }

        self.identity = Some(identity);
        self.link = Link::Live;
        self.refresh();
    }

    fn tick(&mut self, now: Timestamp) {
        self.now = now;
        self.notice
            .take_if(|(_, _, since)| now.as_second() - since.as_second() >= NOTICE_SECONDS);
        self.log.tick(now);
        events::tick(self);

        match self.link {
            Link::LoggedOut => self.effects.push(Effect::LoadProfiles),
            Link::Connecting | Link::Lost { .. } => self.connect(),
            Link::Live => {
                fleet::poll(self);
                log::poll(self);
                progress::poll(self);
                let view = self.screen.view();
                if let Some(poll) = view.poll.filter(|_| now.as_second() % 3 == 0) {
                    poll(self);
                }
            }
        }
    }

    pub(super) fn is_live(&self) -> bool {
        matches!(self.link, Link::Live)
    }

    pub(super) fn refresh(&mut self) {
        fleet::load(self);
        log::load(self);
        (self.screen.view().load)(self);
    }

    pub(super) fn ask(&mut self, query: Query) {
        self.effects.push(Effect::Ask(query));
    }

    /// Every change goes through here, so that none gets past `--read-only`.
    pub(super) fn change(&mut self, change: Change) {
        if !self.settings.read_only {
            self.effects.push(Effect::Change(change));
        }
    }

    pub(super) fn go(&mut self, screen: Screen) {
        if screen != self.screen {
            self.trail.push(std::mem::replace(&mut self.screen, screen));
            self.trail
                .drain(..self.trail.len().saturating_sub(MAX_TRAIL));
            self.typing = None;
        }
        (screen.view().load)(self);
    }

    /// Goes to a screen from which there is no way back to this one.
    pub(super) fn go_on(&mut self, screen: Screen) {
        let left = self.screen;
        self.go(screen);
        self.trail.pop_if(|last| *last == left);
    }

    pub(super) fn go_back(&mut self) {
        self.screen = self.trail.pop().unwrap_or(Screen::Fleet);
        (self.screen.view().load)(self);
    }

    pub(super) fn scroll(&mut self, motion: Motion) {
        (self.screen.view().scroll)(self, motion);
    }

    pub(super) fn filter(&self, screen: Screen) -> &str {
        self.filters.get(&screen).map_or("", String::as_str)
    }

    pub(super) fn set_filter(&mut self, screen: Screen, text: &str) {
        if let Some(apply) = screen.view().filter.filter(|_| self.filter(screen) != text) {
            self.filters.insert(screen, text.to_owned());
            apply(self);
        }
    }

    /// Makes another organisation the one acted for, unless that would lose edits.
    pub(super) fn act_for(&mut self, organisation: &str) -> bool {
        if organisation.is_empty() || self.organisation.as_deref() == Some(organisation) {
            return true;
        }

        if self.rules.unsaved() > 0 {
            self.warn("That is another organisation's. Save or undo your edits first.");
            return false;
        }

        self.organisation = Some(organisation.to_owned());
        (self.rules, self.plan, self.history) = Default::default();
        true
    }

    pub(super) fn tell(&mut self, text: impl Into<String>) {
        self.notice = Some((theme::GOOD, text.into(), self.now));
    }

    pub(super) fn warn(&mut self, text: impl Into<String>) {
        self.notice = Some((theme::WARNING, text.into(), self.now));
    }

    /// The time of day, or with the date if it is not today's.
    pub(super) fn when(&self, time: Timestamp) -> String {
        let [time, now] =
            [time, self.now].map(|time| time.to_zoned_datetime(self.settings.zone.clone()));
        time.strftime(if time.date() == now.date() {
            "%H:%M:%S"
        } else {
            "%b %d %H:%M"
        })
        .to_string()
    }
}

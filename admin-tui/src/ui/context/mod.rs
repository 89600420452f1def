//! The data that several views and dialogs share. They only read it; the app keeps it up to date.
//!
//! What one view alone needs, such as its cursor, its filter or its own answers, is in that view.

pub(crate) mod editing;
pub(crate) mod event_log;
pub(crate) mod fleet;
pub(crate) mod session;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use self::editing::Editing;
use self::event_log::EventLog;
use self::fleet::Fleet;
use self::session::Session;
use super::ids::Organisation;

/// What the command line and the environment decide.
#[derive(Clone)]
pub struct Settings {
    pub read_only: bool,
    pub colour: bool,
    pub zone: TimeZone,
    /// The organisation to act for at first. None means the user's first.
    pub organisation: Option<String>,
}

pub(crate) struct Context {
    pub(crate) settings: Settings,
    /// The time of the last tick.
    pub(crate) now: Timestamp,
    pub(crate) session: Session,
    pub(crate) fleet: Fleet,
    pub(crate) events: EventLog,
    pub(crate) editing: Editing,
}

impl Context {
    pub(crate) fn new(settings: Settings, now: Timestamp) -> Self {
        let organisation = settings.organisation.as_ref().map(Organisation::new);
        Self {
            settings,
            now,
            session: Session::logged_out(organisation),
            fleet: Fleet::default(),
            events: EventLog::default(),
            editing: Editing::default(),
        }
    }

    /// The local time of day, with the date if it is not today's.
    pub(crate) fn format_time(&self, time: Timestamp) -> String {
        let time = time.to_zoned_datetime(self.settings.zone.clone());
        let now = self.now.to_zoned_datetime(self.settings.zone.clone());

        let format = if time.date() == now.date() {
            "%H:%M:%S"
        } else {
            "%b %d %H:%M"
        };
        time.strftime(format).to_string()
    }
}

//! The terminal UI.
//!
//! [`App`] is all of its state. It is handed a [`Message`] and answers with [`Effect`]s, which
//! other threads perform; it has no socket, file or clock of its own.

mod app;
mod dialog;
mod draft;
mod frame;
mod input;
mod keys;
mod log;
mod message;
mod terminal;
mod theme;
mod views;
mod widgets;
mod worker;

use std::io::{self, IsTerminal};

use jiff::Timestamp;
use jiff::tz::TimeZone;

pub use self::app::{App, Settings};
pub use self::draft::Job;
pub use self::message::{Change, Effect, Identity, Message, Query};
pub use self::terminal::Terminal;
use crate::client::Profiles;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// In the terminal UI, turn off everything that changes something
    #[arg(long)]
    read_only: bool,
}

impl Arguments {
    pub(crate) fn run(
        self,
        profile: Option<&str>,
        organisation: Option<String>,
    ) -> anyhow::Result<()> {
        if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
            anyhow::bail!(
                "the terminal UI needs a terminal; `admin-tui --help` lists the subcommands"
            );
        }

        let profiles = Profiles::load()?;
        if profile.is_some() {
            profiles.choose(profile)?;
        }

        let settings = Settings {
            read_only: self.read_only,
            colour: std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
            zone: TimeZone::system(),
            organisation,
        };

        let mut app = App::new(settings, Timestamp::now());
        let effects = app.start(profiles, profile);
        terminal::run(app, effects)
    }

    /// Subcommands do not heed the flag, so they must not be run with it.
    pub(crate) fn is_read_only(&self) -> bool {
        self.read_only
    }
}

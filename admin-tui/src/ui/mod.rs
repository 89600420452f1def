//! The terminal UI.
//!
//! [`App`] holds all of its state. It is handed a [`Message`] and answers with [`Effect`]s, which
//! other threads perform; it has no socket, file or clock of its own. Within it, views and dialogs
//! own their state, read a shared context, and return actions for the app to carry out.
//!
//! Each row of modules uses only the rows below it.
//!
//! | Modules | Job |
//! |---|---|
//! | `terminal` | The event loop, and the terminal's modes |
//! | `app`, `worker`, `editor` | Carry out actions; send requests; run `$EDITOR` |
//! | `views`, `dialogs`, `chrome` | What is on the screen |
//! | `keys`, `describe` | Key bindings; texts that several views and dialogs share |
//! | `action`, `context` | What views return, and what they read |
//! | `message` | What goes into the app, and what comes out |
//! | `draft` | The configuration with its unsaved edits |
//! | `widgets` | Tables, forms and other parts |
//! | `ids`, `remote`, `screen`, `theme` | Small types, and the colours |

mod action;
mod app;
mod chrome;
mod context;
mod describe;
mod dialogs;
mod draft;
mod editor;
mod ids;
mod keys;
mod message;
mod remote;
mod screen;
mod terminal;
mod theme;
mod views;
mod widgets;
mod worker;

use std::io::{self, IsTerminal};

use jiff::Timestamp;
use jiff::tz::TimeZone;

pub use self::app::App;
pub use self::context::Settings;
pub use self::ids::FirewallId;
pub use self::message::{Change, Effect, Identity, Job, Message, Query};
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

    /// Whether `--read-only` was given. Subcommands ignore it, so they must not be run with it.
    pub(crate) fn is_read_only(&self) -> bool {
        self.read_only
    }
}

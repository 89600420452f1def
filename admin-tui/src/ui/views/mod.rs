//! The views. Each file has one's state, keys and drawing.

pub(super) mod access;
pub(super) mod audit;
pub(super) mod bans;
mod charts;
pub(super) mod events;
pub(super) mod fleet;
mod fleet_table;
pub(super) mod history;
pub(super) mod login;
pub(super) mod plan;
pub(super) mod progress;
pub(super) mod rule_form;
pub(super) mod rules;
mod rules_table;
pub(super) mod saving;
pub(super) mod trace;

use ratatui::Frame;
use ratatui::layout::Rect;

use super::App;
use super::keys::Binding;
use super::widgets::Motion;

type Action = fn(&mut App);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Screen {
    Fleet,
    Rules,
    Plan,
    Progress,
    History,
    Events,
    Bans,
    Access,
    Policy,
    Audit,
}

pub(super) struct View {
    /// Its place in [`TABS`].
    pub(super) tab: usize,
    /// The first lines of its help.
    pub(super) about: &'static str,
    pub(super) keys: &'static [Binding],
    pub(super) draw: fn(&mut App, &mut Frame<'_>, Rect),
    pub(super) scroll: fn(&mut App, Motion),
    /// Runs when it is opened, on `r`, and when the link is back.
    pub(super) load: Action,
    /// Runs every few seconds while it is shown.
    pub(super) poll: Option<Action>,
    /// Runs when its filter has changed.
    pub(super) filter: Option<Action>,
}

pub(super) const TABS: [(&str, Action); 7] = [
    ("Fleet", |app| app.go(Screen::Fleet)),
    ("Rules", rules::open_tab),
    ("Plan", plan::open_tab),
    ("History", |app| history::open(app, None)),
    ("Events", |app| app.go(Screen::Events)),
    ("Bans", |app| app.go(Screen::Bans)),
    ("Access", |app| app.go(Screen::Access)),
];

impl Screen {
    pub(super) fn view(self) -> &'static View {
        match self {
            Self::Fleet => &fleet::VIEW,
            Self::Rules => &rules::VIEW,
            Self::Plan => &plan::VIEW,
            Self::Progress => &progress::VIEW,
            Self::History => &history::VIEW,
            Self::Events => &events::VIEW,
            Self::Bans => &bans::VIEW,
            Self::Access => &access::SELF,
            Self::Policy => &access::POLICY,
            Self::Audit => &audit::VIEW,
        }
    }
}

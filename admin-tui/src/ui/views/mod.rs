//! The views: what fills the screen under the tabs.
//!
//! A view is a struct that owns its state: its cursor, its filter, and the answers that only it
//! shows. It reads what is shared from a [`Context`], and changes nothing outside itself. For
//! anything else, such as a request, a dialog or another view, it returns [`Action`]s.
//!
//! CONTRIBUTING.md has the steps to add a view.

mod access;
mod bans;
mod deployments;
mod event_table;
mod events;
mod fleet;
mod history;
mod placeholder;
mod plan;
mod progress;
mod rules;

use ratatui::Frame;
use ratatui::layout::Rect;

use super::action::Action;
use super::context::Context;
use super::keys::KeyHandler;
use super::screen::Screen;
use super::widgets::{Filter, Motion};

/// What the app asks of every view. Its keys come from its [`Keymap`](super::keys::Keymap).
pub(crate) trait View: KeyHandler {
    /// The first paragraph of its help.
    fn about(&self) -> &'static str;

    /// Asks for its data. It is called when the view opens, on `r`, and when the connection is back.
    fn load(&mut self, context: &Context) -> Vec<Action>;

    /// It is called every few seconds while the view is shown.
    fn poll(&mut self, _context: &Context) -> Vec<Action> {
        Vec::new()
    }

    fn scroll(&mut self, motion: Motion) -> Vec<Action>;

    /// The filter that `/` edits, if it has one.
    fn filter(&mut self) -> Option<&mut Filter> {
        None
    }

    /// It is called when the filter's text has changed.
    fn apply_filter(&mut self, _context: &Context) {}

    /// Unmarks all rows, and returns whether any was marked.
    fn clear_marks(&mut self) -> bool {
        false
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context);
}

/// One of each view. Each keeps its state while another is shown.
#[derive(Default)]
pub(crate) struct Views {
    pub(crate) fleet: fleet::FleetView,
    pub(crate) rules: rules::RulesView,
    pub(crate) plan: plan::PlanView,
    pub(crate) progress: progress::ProgressView,
    pub(crate) history: history::HistoryView,
    pub(crate) events: events::EventsView,
    pub(crate) bans: bans::BansView,
    pub(crate) permissions: access::PermissionsView,
    pub(crate) policy: access::PolicyView,
    pub(crate) audit: access::AuditView,
}

impl Views {
    pub(crate) fn get(&mut self, screen: Screen) -> &mut dyn View {
        match screen {
            Screen::Fleet => &mut self.fleet,
            Screen::Rules => &mut self.rules,
            Screen::Plan => &mut self.plan,
            Screen::Progress => &mut self.progress,
            Screen::History => &mut self.history,
            Screen::Events => &mut self.events,
            Screen::Bans => &mut self.bans,
            Screen::Permissions => &mut self.permissions,
            Screen::Policy => &mut self.policy,
            Screen::Audit => &mut self.audit,
        }
    }

    /// Drops what belongs to the organisation that the session has acted for until now.
    pub(crate) fn forget_organisation(&mut self) {
        self.rules.reset();
        self.plan = plan::PlanView::default();
        self.history.reset();
    }
}

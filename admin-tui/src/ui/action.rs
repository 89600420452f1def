//! What views and dialogs ask the app to do.
//!
//! An action is plain data; `app/actions.rs` carries it out.

use std::net::IpAddr;
use std::sync::Arc;

use protocol::configure::Goal;
use protocol::deploy::{Deployment, Options};
use protocol::event::Event;
use ratatui::style::Style;
use ruleset::Origin;

use super::draft::{Edit, EditorFile, FieldValues, SourceRule, Task};
use super::ids::{FirewallId, Organisation};
use super::message::{Change, Query};
use super::screen::{Screen, Tab};
use super::theme;
use super::widgets::{Motion, Text};
use crate::client::{NamedProfile, Profile};

/// Actions that are returned together are carried out in order, each with all that it leads to.
pub(crate) enum Action {
    /// Sends a request that changes nothing. The answer comes back as a `Message`.
    Ask(Query),
    /// Sends a request that changes something, unless the session is read-only.
    Change(Change),
    /// Runs a task on another thread.
    Compute(Task),
    /// Asks again for the fleet, the events and the current view's data.
    Refresh,
    /// Asks for the list of firewalls.
    LoadFleet,
    /// Starts the event log, or resumes it after a failure.
    FollowEvents,
    /// Brings the next request for the fleet forward.
    RefreshFleetSoon,

    Open(Route),
    OpenTab(Tab),
    /// Shows another view in place of this one, so that Esc does not come back here.
    ReplaceView(Screen),
    Scroll(Motion),
    BeginFilter,
    /// Clears the view's filter or its marks, or else goes back.
    Escape,

    /// Shows a line in the status bar for a few seconds.
    Notify(Notice),
    ShowText {
        title: String,
        text: Text,
    },
    /// Replaces the text that is shown under this title, if it still is.
    UpdateText {
        title: String,
        text: Text,
    },
    ShowHelp,
    Confirm(Confirmation),
    OpenForm(FormKind),
    /// Makes the open form wait for an answer.
    SetFormBusy,
    CloseForm,

    Draft(DraftAction),
    /// Moves the rules view's cursor to a rule.
    SelectRule(RuleRef),
    /// Keeps what was typed into the trace form, for when it is next opened.
    RememberTrace(FieldValues),
    SetDeployOptions(Options),
    /// Opens the plan that undoes a deployment, or says why there is none.
    UndoDeployment(Box<Deployment>),

    /// Switches to an organisation and goes on with `then`. Does neither if edits would be lost.
    ActFor {
        organisation: Organisation,
        then: Vec<Action>,
    },
    OpenLogin,
    CloseLogin,
    LogIn {
        /// None for a new profile, whose certificate is in `ca_file`.
        name: Option<String>,
        profile: Profile,
        ca_file: Option<String>,
        password: String,
    },
    /// Continues with a profile. Asks first if edits would be lost.
    UseProfile(NamedProfile),
    UseProfileWithoutAsking(NamedProfile),
    /// Quits. Asks first if edits would be lost.
    Quit,
    QuitWithoutAsking,
}

/// A view to open, with what it is to show.
pub(crate) enum Route {
    Rules {
        firewall: FirewallId,
        /// What to do there, once the rules are listed.
        then: Option<PacketTask>,
    },
    Plan {
        /// Empty means all that would change.
        firewalls: Vec<FirewallId>,
        goal: Goal,
    },
    /// The plan that a deployment was made with.
    PlanOf(Box<Deployment>),
    Progress(Box<Deployment>),
    /// Of one firewall, or of all.
    History(Option<FirewallId>),
    Events(FirewallId),
}

/// What the rules view is to do with the packet that an event reports.
pub(crate) enum PacketTask {
    SelectDecidingRule(Box<Event>),
    DraftAllowRule(Box<Event>),
    Trace(Box<Event>),
}

/// A form to open, with what it starts from.
pub(crate) enum FormKind {
    NewRule {
        /// The firewall's own rule that the new one is to follow.
        after: Option<Arc<SourceRule>>,
        chain: Option<String>,
    },
    /// A new rule that accepts the event's packet.
    AllowRule(Box<Event>),
    EditRule(Arc<SourceRule>),
    Trace(FieldValues),
    Save {
        /// The firewalls to plan for afterwards. Empty means those that the edits affect.
        then_plan: Option<Vec<FirewallId>>,
    },
    DeployOptions {
        options: Options,
        targets: Vec<FirewallId>,
    },
    Ban {
        address: Option<IpAddr>,
        reason: String,
    },
    Explain,
}

/// A change to the draft of the configuration.
pub(crate) enum DraftAction {
    /// Fetches the saved configuration, and makes any unsaved edits again on top of it.
    Pull,
    /// Adds an edit, if the configuration is valid with it.
    Apply(Edit),
    UndoLast,
    /// Pushes the draft. Without a message, the history gets a list of the edits.
    Save {
        message: Option<String>,
    },
    /// Opens `$EDITOR` at a rule, or else at the firewall's own table.
    OpenEditor(Option<Arc<SourceRule>>),
    /// Opens `$EDITOR` again on a text that had a mistake.
    ReopenEditor(EditorFile),
}

/// Names one of a firewall's effective rules.
pub(crate) struct RuleRef {
    pub(crate) origin: Origin,
    pub(crate) name: String,
    /// None means in any chain.
    pub(crate) chain: Option<String>,
}

pub(crate) struct Notice {
    pub(crate) style: Style,
    pub(crate) text: String,
}

/// A question to be answered with yes or no.
pub(crate) struct Confirmation {
    pub(crate) title: String,
    pub(crate) text: Text,
    /// What yes does, in a word or two.
    pub(crate) yes_label: &'static str,
    pub(crate) on_yes: Vec<Action>,
}

impl Action {
    pub(crate) fn inform(text: impl Into<String>) -> Self {
        Self::Notify(Notice {
            style: theme::GOOD,
            text: text.into(),
        })
    }

    pub(crate) fn warn(text: impl Into<String>) -> Self {
        Self::Notify(Notice {
            style: theme::WARNING,
            text: text.into(),
        })
    }

    pub(crate) fn show_text(title: impl Into<String>, text: Text) -> Self {
        Self::ShowText {
            title: title.into(),
            text,
        }
    }
}

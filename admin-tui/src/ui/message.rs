//! What goes into the app, and what comes out.

use std::sync::Arc;

use ipnet::IpNet;
use jiff::Timestamp;
use protocol::configure::{GetHistory, History, Plan, Pull, Pulled, Push, Pushed, Selection};
use protocol::deploy::{Approve, Ban, BanOutcome, Cancel, Deploy, Deployment, SetBan};
use protocol::monitor::{
    AuditRecord, Details, Firewall, FollowEvents, GetAudit, GetEvents, Page, Permission, RuleHits,
    WatchDeployment,
};
use ratatui::crossterm::event::Event;
use space::{Attributes, Error, Explanation, Policy, Question, Result};

use super::draft::{Task, TaskOutput};
use super::ids::FirewallId;
use crate::client::{Profile, Profiles};

/// Something that has happened: input, the passing of time, or the result of an [`Effect`].
pub enum Message {
    Input(Event),
    /// Comes every second.
    Tick(Timestamp),
    Profiles(Profiles),
    /// The profile with its new token, and the name that it was saved under.
    LoggedIn(Result<(String, Profile)>),
    Connected(Result<Identity>),
    Firewalls(Result<Vec<Firewall>>),
    Details(Result<Box<Details>>),
    PastEvents(Result<Page>),
    NewEvents(Result<Page>),
    Pulled(Result<Arc<Pulled>>),
    Hits(FirewallId, Result<Vec<RuleHits>>),
    Plan(Selection, Result<Plan>),
    /// With the `firewall` of its request.
    History(Option<String>, Result<History>),
    DeploymentUpdated(Result<Deployment>),
    Bans(Result<Vec<Ban>>),
    Permissions(Result<Vec<Permission>>),
    Policy(Result<Policy>),
    Explained(Result<Explanation>),
    /// With the `before` of its request.
    Audit(Option<u64>, Result<Vec<AuditRecord>>),
    Pushed(Result<Pushed>),
    /// The answer to [`Change::Deploy`] or [`Change::Approve`].
    DeploymentStarted(Result<Deployment>),
    Cancelled(Result<()>),
    BanSet {
        address: IpNet,
        lift: bool,
        outcome: Result<BanOutcome>,
    },
    Computed(Computed),
    /// The file's text as the editor left it.
    Edited(Result<String>),
}

impl Message {
    /// The error, if this is the failure of a request over the session's connection.
    pub(super) fn request_error(&self) -> Option<&Error> {
        match self {
            Self::Firewalls(answer) => answer.as_ref().err(),
            Self::Details(answer) => answer.as_ref().err(),
            Self::PastEvents(answer) | Self::NewEvents(answer) => answer.as_ref().err(),
            Self::Pulled(answer) => answer.as_ref().err(),
            Self::Hits(_, answer) => answer.as_ref().err(),
            Self::Plan(_, answer) => answer.as_ref().err(),
            Self::History(_, answer) => answer.as_ref().err(),
            Self::DeploymentUpdated(answer) | Self::DeploymentStarted(answer) => {
                answer.as_ref().err()
            }
            Self::Bans(answer) => answer.as_ref().err(),
            Self::Permissions(answer) => answer.as_ref().err(),
            Self::Policy(answer) => answer.as_ref().err(),
            Self::Explained(answer) => answer.as_ref().err(),
            Self::Audit(_, answer) => answer.as_ref().err(),
            Self::Pushed(answer) => answer.as_ref().err(),
            Self::Cancelled(answer) => answer.as_ref().err(),
            Self::BanSet { outcome, .. } => outcome.as_ref().err(),
            Self::Input(_)
            | Self::Tick(_)
            | Self::Profiles(_)
            | Self::LoggedIn(_)
            | Self::Connected(_)
            | Self::Computed(_)
            | Self::Edited(_) => None,
        }
    }
}

/// The user, as the SMC has authenticated them.
pub struct Identity {
    pub attributes: Attributes,
    /// The names of the SMC's containers. Empty if the user may not list them.
    pub containers: Vec<String>,
}

/// Work that needs the terminal, a file, the network or another thread.
pub enum Effect {
    Quit,
    /// Stops the process, as Ctrl-Z does in a shell.
    Suspend,
    /// Opens a text in the user's editor. Only a key causes it, so nothing else reads the terminal.
    Edit {
        name: String,
        text: String,
        line: usize,
    },
    LoadProfiles,
    /// Without a name, the profile is a new one, and `ca_file` holds its certificate.
    LogIn {
        name: Option<String>,
        profile: Profile,
        ca_file: Option<String>,
        password: String,
    },
    /// Continues as the same user, with a new token.
    RenewToken(Profile),
    /// Continues as another user. Requests that are under way are dropped.
    SwitchUser(Profile),
    Ask(Query),
    Change(Change),
    Compute(Job),
}

/// A request that changes nothing.
#[derive(Debug)]
pub enum Query {
    Identity,
    Firewalls,
    Details(FirewallId),
    PastEvents(GetEvents),
    NewEvents(FollowEvents),
    Pull(Pull),
    Hits(FirewallId),
    Plan(Selection),
    History(GetHistory),
    Watch(WatchDeployment),
    Bans,
    Permissions,
    Policy,
    Explain(Box<Question>),
    Audit(GetAudit),
}

/// A request that changes something. `--read-only` holds these back.
#[derive(Debug)]
pub enum Change {
    Push(Push),
    Deploy(Deploy),
    Approve(Approve),
    Cancel(Cancel),
    Ban(SetBan),
}

/// Work on the draft that is too slow for the thread that draws.
pub struct Job(pub(super) Task);

/// The result of a [`Job`].
pub struct Computed(pub(super) TaskOutput);

impl Job {
    pub fn run(self) -> Message {
        Message::Computed(Computed(self.0.run()))
    }
}

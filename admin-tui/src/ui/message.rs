//! What goes into the [`App`](super::App), and what comes out.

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
use space::{Attributes, Explanation, Policy, Question, Result};

use super::draft::{Computed, Job};
use crate::client::{Profile, Profiles};

pub enum Message {
    Input(Event),
    /// Comes every second.
    Tick(Timestamp),
    Profiles(Profiles),
    LoggedIn(Result<(String, Profile)>),
    Connected(Result<Identity>),
    Firewalls(Result<Vec<Firewall>>),
    Details(Result<Box<Details>>),
    PastEvents(Result<Page>),
    NewEvents(Result<Page>),
    Pulled(Result<Arc<Pulled>>),
    Hits(String, Result<Vec<RuleHits>>),
    Plan(Selection, Result<Plan>),
    History(Option<String>, Result<History>),
    Watched(Result<Deployment>),
    Bans(Result<Vec<Ban>>),
    Permissions(Result<Vec<Permission>>),
    Policy(Result<Policy>),
    Explained(Result<Explanation>),
    /// With the `before` that it was asked for.
    Audit(Option<u64>, Result<Vec<AuditRecord>>),
    Pushed(Result<Pushed>),
    Started(Result<Deployment>),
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

/// Who the SMC takes us for.
pub struct Identity {
    pub attributes: Attributes,
    pub containers: Vec<String>,
}

pub enum Effect {
    Quit,
    Suspend,
    /// Only ever comes of a key, so that nothing else is reading the terminal.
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
    /// Goes on with a new token.
    Renew(Profile),
    /// Goes on as someone else. What is still under way is dropped.
    Become(Profile),
    Ask(Query),
    Change(Change),
    Compute(Job),
}

/// A request that changes nothing.
#[derive(Debug)]
pub enum Query {
    Identity,
    Firewalls,
    Details(String),
    PastEvents(GetEvents),
    NewEvents(FollowEvents),
    Pull(Pull),
    Hits(String),
    Plan(Selection),
    History(GetHistory),
    Watch(WatchDeployment),
    Bans,
    Permissions,
    Policy,
    Explain(Box<Question>),
    Audit(GetAudit),
}

#[derive(Debug)]
pub enum Change {
    Push(Push),
    Deploy(Deploy),
    Approve(Approve),
    Cancel(Cancel),
    Ban(SetBan),
}

//! A mock of the SMC, which answers from the samples and records what it is asked.

use std::sync::Arc;

use admin_tui::ui::{Change, Identity, Message, Query};
use protocol::configure::{Plan, Pulled, Push, Pushed, Selection};
use protocol::deploy::BanOutcome;
use protocol::event::Event;
use protocol::monitor::{Firewall, Page};
use ruleset::Folder;
use space::{Attributes, Error, ErrorKind, Policy, Result};

use crate::sample;

pub(crate) struct MockSmc {
    pub(crate) firewalls: Vec<Firewall>,
    pub(crate) events: Vec<Event>,
    pub(crate) pulled: Pulled,
    pub(crate) plan: Plan,
    /// Every request fails with this.
    pub(crate) failure: Option<ErrorKind>,
    /// Every change fails with this.
    pub(crate) change_failure: Option<ErrorKind>,
    /// The changes that were asked for, failed ones too.
    pub(crate) changes: Vec<Change>,
    /// The plans that were asked for.
    pub(crate) planned: Vec<Selection>,
    /// The `after` of each request that waits for events.
    pub(crate) following: Vec<u64>,
}

impl MockSmc {
    pub(crate) fn new() -> Self {
        let folder = Folder::new([("fleet.toml", sample::CONFIGURATION)]).unwrap();
        Self {
            firewalls: sample::firewalls(),
            events: sample::events(),
            pulled: sample::pulled(7, folder),
            plan: sample::plan(),
            failure: None,
            change_failure: None,
            changes: Vec::new(),
            planned: Vec::new(),
            following: Vec::new(),
        }
    }

    /// Stores a new revision, as a push by someone else would.
    pub(crate) fn store(&mut self, text: &str) {
        let folder = Folder::new([("fleet.toml", text)]).unwrap();
        self.pulled = sample::pulled(self.pulled.revision + 1, folder);
    }

    pub(crate) fn stored(&self) -> &str {
        self.pulled.folder.get("fleet.toml").unwrap()
    }

    /// The value, unless requests are set to fail.
    pub(crate) fn respond<T>(&self, value: T) -> Result<T> {
        match self.failure {
            Some(kind) => Err(Error::new(kind, "so says the stand-in")),
            None => Ok(value),
        }
    }

    /// None for a request that waits for news: the test sends its answer.
    pub(crate) fn answer(&mut self, query: Query) -> Option<Message> {
        Some(match query {
            Query::Identity => Message::Connected(self.identity()),
            Query::Firewalls => Message::Firewalls(self.respond(self.firewalls.clone())),
            Query::Details(id) => {
                let firewall = self.firewalls.iter().find(|firewall| firewall.id == id)?;
                Message::Details(self.respond(Box::new(sample::details(firewall))))
            }
            Query::PastEvents(_) => Message::PastEvents(self.respond(Page {
                events: self.events.clone(),
                newest: self.events.len() as u64,
                older: None,
            })),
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
            Query::History(request) => {
                Message::History(request.firewall, self.respond(sample::history()))
            }
            Query::Watch(_) => return None,
            Query::Bans => Message::Bans(self.respond(sample::bans())),
            Query::Permissions => Message::Permissions(self.respond(sample::permissions())),
            Query::Policy => {
                let policy = Policy::parse("policy", sample::POLICY).unwrap();
                Message::Policy(self.respond(policy))
            }
            Query::Explain(_) => Message::Explained(self.respond(sample::explanation())),
            Query::Audit(request) => {
                let records = request.before.map_or_else(sample::audit, |_| Vec::new());
                Message::Audit(request.before, self.respond(records))
            }
        })
    }

    fn identity(&self) -> Result<Identity> {
        let identity = Identity {
            attributes: Attributes::new()
                .with("userId", "eva")
                .with("role", "admin")
                .with("affiliation", "X"),
            containers: vec!["configC".into(), "requestC".into()],
        };

        // A user who is denied everything can still connect.
        match self.failure {
            Some(ErrorKind::Denied) => Ok(identity),
            _ => self.respond(identity),
        }
    }

    pub(crate) fn change(&mut self, change: Change) -> Message {
        let allowed = self.allow_change();
        let message = match &change {
            Change::Push(push) => Message::Pushed(allowed.and_then(|()| self.push(push))),
            Change::Deploy(_) | Change::Approve(_) => {
                let deployment = sample::deployment(6, "running", ["proved", "applying", "staged"]);
                Message::DeploymentStarted(allowed.and(Ok(deployment)))
            }
            Change::Cancel(_) => Message::Cancelled(allowed),
            Change::Ban(ban) => {
                let outcome = BanOutcome {
                    applied: vec!["web-1".into()],
                    ..BanOutcome::default()
                };
                Message::BanSet {
                    address: ban.address,
                    lift: ban.lift,
                    outcome: allowed.and(Ok(outcome)),
                }
            }
        };

        self.changes.push(change);
        message
    }

    fn allow_change(&self) -> Result<()> {
        self.respond(())?;
        match self.change_failure {
            Some(kind) => Err(Error::new(kind, "the stand-in refuses")),
            None => Ok(()),
        }
    }

    fn push(&mut self, push: &Push) -> Result<Pushed> {
        if push.base != self.pulled.base {
            return Err(Error::new(
                ErrorKind::Conflict,
                "bob has changed the firewall web-1",
            ));
        }

        self.pulled = sample::pulled(self.pulled.revision + 1, push.folder.clone());
        Ok(Pushed {
            revision: self.pulled.revision,
            affected: vec!["web-1".into()],
            ..Pushed::default()
        })
    }
}

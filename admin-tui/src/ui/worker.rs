//! Performs effects away from the thread that draws.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use protocol::monitor::{GetBans, GetFirewall, GetFirewalls, GetHits, GetPermissions};
use space::{Error, ErrorKind, Result};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::draft::Job;
use super::message::{Change, Identity, Message, Query};
use crate::client::{Client, Profile, Profiles};

/// Bounds how often a flood of news makes us draw.
const MIN_REDRAW_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Worker {
    runtime: Handle,
    client: Client,
    tasks: JoinSet<Message>,
}

impl Worker {
    pub(super) fn new(runtime: Handle) -> Self {
        Self {
            runtime,
            client: Client::new(Profile::default()),
            tasks: JoinSet::new(),
        }
    }

    /// Waits for ever if nothing is under way.
    pub(super) async fn next(&mut self) -> Message {
        loop {
            match self.tasks.join_next().await {
                Some(Ok(message)) => return message,
                Some(Err(_)) => {}
                None => std::future::pending().await,
            }
        }
    }

    pub(super) fn renew(&mut self, profile: Profile) {
        self.client = Client::new(profile);
    }

    pub(super) fn drop_tasks(&mut self) {
        self.tasks = JoinSet::new();
    }

    pub(super) async fn close(mut self) {
        self.drop_tasks();
        tokio::time::timeout(MIN_REDRAW_INTERVAL, self.client.close())
            .await
            .ok();
    }

    pub(super) fn ask(&mut self, query: Query) {
        self.tasks
            .spawn_on(ask(self.client.clone(), query), &self.runtime);
    }

    pub(super) fn change(&mut self, request: Change) {
        self.tasks
            .spawn_on(change(self.client.clone(), request), &self.runtime);
    }

    pub(super) fn compute(&mut self, job: Job) {
        self.tasks.spawn_blocking_on(|| job.run(), &self.runtime);
    }

    pub(super) fn load_profiles(&mut self) {
        let load = || Message::Profiles(Profiles::load().unwrap_or_default());
        self.tasks.spawn_blocking_on(load, &self.runtime);
    }

    pub(super) fn log_in(
        &mut self,
        name: Option<String>,
        mut profile: Profile,
        ca_file: Option<String>,
        password: String,
    ) {
        let attempt = async move {
            if let Some(file) = ca_file {
                profile.ca_pem = text::read(&expand_home(&file)).map_err(Error::invalid)?;
            }

            profile.log_in(&password).await?;
            let name = name.unwrap_or_else(|| profile.default_name());
            Profiles::save(&name, &profile)
                .map_err(|error| Error::invalid(format!("{error:#}")))?;

            Ok((name, profile))
        };

        self.tasks
            .spawn_on(async { Message::LoggedIn(attempt.await) }, &self.runtime);
    }
}

async fn ask(client: Client, query: Query) -> Message {
    if matches!(query, Query::NewEvents(_) | Query::Watch(_)) {
        tokio::time::sleep(MIN_REDRAW_INTERVAL).await;
    }

    match query {
        Query::Identity => Message::Connected(identify(&client).await),
        Query::Firewalls => Message::Firewalls(client.ask(GetFirewalls {}).await),
        Query::Details(firewall) => {
            Message::Details(client.ask(GetFirewall { firewall }).await.map(Box::new))
        }
        Query::PastEvents(request) => Message::PastEvents(client.ask(request).await),
        Query::NewEvents(request) => Message::NewEvents(client.ask(request).await),
        Query::Pull(request) => Message::Pulled(client.ask(request).await.map(Arc::new)),
        Query::Hits(id) => {
            Message::Hits(id.clone(), client.ask(GetHits { firewall: Some(id) }).await)
        }
        Query::Plan(selection) => Message::Plan(selection.clone(), client.ask(selection).await),
        Query::History(request) => {
            Message::History(request.firewall.clone(), client.ask(request).await)
        }
        Query::Watch(request) => Message::Watched(client.ask(request).await),
        Query::Bans => Message::Bans(client.ask(GetBans {}).await),
        Query::Permissions => Message::Permissions(client.ask(GetPermissions {}).await),
        Query::Policy => Message::Policy(async { client.space().await?.policy().await }.await),
        Query::Explain(question) => {
            Message::Explained(async { client.space().await?.explain(&question).await }.await)
        }
        Query::Audit(request) => Message::Audit(request.before, client.ask(request).await),
    }
}

async fn change(client: Client, change: Change) -> Message {
    match change {
        Change::Push(request) => Message::Pushed(client.send_change(request).await),
        Change::Deploy(request) => Message::Started(client.send_change(request).await),
        Change::Approve(request) => Message::Started(client.send_change(request).await),
        Change::Cancel(request) => Message::Cancelled(client.send_change(request).await),
        Change::Ban(request) => {
            let address = request.address;
            let lift = request.lift;
            Message::BanSet {
                address,
                lift,
                outcome: client.send_change(request).await,
            }
        }
    }
}

async fn identify(client: &Client) -> Result<Identity> {
    let space = client.space().await?;
    let containers = match space.containers().await {
        Ok(containers) => containers
            .into_iter()
            .map(|container| container.name)
            .collect(),
        Err(error) if error.kind() == ErrorKind::Denied => Vec::new(),
        Err(error) => return Err(error),
    };

    Ok(Identity {
        attributes: space.principal(),
        containers,
    })
}

/// A path as a shell would read it. `-` is a file here: standard input is the terminal.
fn expand_home(path: &str) -> PathBuf {
    match (path.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ if path == "-" => Path::new(".").join(path),
        _ => path.into(),
    }
}

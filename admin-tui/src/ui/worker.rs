//! Performs effects away from the thread that draws. Every request of the UI's is sent from here.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use protocol::monitor::{GetBans, GetFirewall, GetFirewalls, GetHits, GetPermissions};
use space::{Error, ErrorKind, Result};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::message::{Change, Effect, Identity, Message, Query};
use crate::client::{Client, Profile, Profiles};

/// The pause before each request that waits for news. It bounds how often a flood makes us draw.
const MIN_REDRAW_INTERVAL: Duration = Duration::from_millis(100);
/// How long quitting waits for the connection to close.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);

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

    /// The result of the next task to finish. It waits for ever if none is under way.
    pub(super) async fn next(&mut self) -> Message {
        loop {
            match self.tasks.join_next().await {
                Some(Ok(message)) => return message,
                Some(Err(_)) => {}
                None => std::future::pending().await,
            }
        }
    }

    /// Starts an effect. Its result, if it has one, comes from [`Self::next`].
    pub(super) fn start(&mut self, effect: Effect) {
        match effect {
            Effect::Ask(query) => self.spawn(ask(self.client.clone(), query)),
            Effect::Change(change) => self.spawn(send_change(self.client.clone(), change)),
            Effect::Compute(job) => self.spawn_blocking(|| job.run()),
            Effect::LoadProfiles => {
                self.spawn_blocking(|| Message::Profiles(Profiles::load().unwrap_or_default()));
            }
            Effect::LogIn {
                name,
                profile,
                ca_file,
                password,
            } => self.spawn(async move {
                Message::LoggedIn(log_in(name, profile, ca_file, &password).await)
            }),
            Effect::RenewToken(profile) => self.client = Client::new(profile),
            Effect::SwitchUser(profile) => {
                self.drop_tasks();
                self.client = Client::new(profile);
            }
            // These need the terminal, so the event loop performs them.
            Effect::Quit | Effect::Suspend | Effect::Edit { .. } => {}
        }
    }

    pub(super) async fn close(mut self) {
        self.drop_tasks();
        tokio::time::timeout(CLOSE_TIMEOUT, self.client.close())
            .await
            .ok();
    }

    fn drop_tasks(&mut self) {
        self.tasks = JoinSet::new();
    }

    fn spawn(&mut self, task: impl Future<Output = Message> + Send + 'static) {
        self.tasks.spawn_on(task, &self.runtime);
    }

    fn spawn_blocking(&mut self, task: impl FnOnce() -> Message + Send + 'static) {
        self.tasks.spawn_blocking_on(task, &self.runtime);
    }
}

/// Logs in and saves the profile. Returns it with its name.
async fn log_in(
    name: Option<String>,
    mut profile: Profile,
    ca_file: Option<String>,
    password: &str,
) -> Result<(String, Profile)> {
    if let Some(file) = ca_file {
        profile.ca_pem = text::read(&expand_home(&file)).map_err(Error::invalid)?;
    }
    profile.log_in(password).await?;

    let name = name.unwrap_or_else(|| profile.default_name());
    Profiles::save(&name, &profile).map_err(|error| Error::invalid(format!("{error:#}")))?;
    Ok((name, profile))
}

async fn ask(client: Client, query: Query) -> Message {
    if matches!(query, Query::NewEvents(_) | Query::Watch(_)) {
        tokio::time::sleep(MIN_REDRAW_INTERVAL).await;
    }

    match query {
        Query::Identity => Message::Connected(identify(&client).await),
        Query::Firewalls => Message::Firewalls(client.ask(GetFirewalls {}).await),
        Query::Details(id) => {
            let firewall = id.to_string();
            Message::Details(client.ask(GetFirewall { firewall }).await.map(Box::new))
        }
        Query::PastEvents(request) => Message::PastEvents(client.ask(request).await),
        Query::NewEvents(request) => Message::NewEvents(client.ask(request).await),
        Query::Pull(request) => Message::Pulled(client.ask(request).await.map(Arc::new)),
        Query::Hits(id) => {
            let firewall = Some(id.to_string());
            Message::Hits(id, client.ask(GetHits { firewall }).await)
        }
        Query::Plan(selection) => Message::Plan(selection.clone(), client.ask(selection).await),
        Query::History(request) => {
            Message::History(request.firewall.clone(), client.ask(request).await)
        }
        Query::Watch(request) => Message::DeploymentUpdated(client.ask(request).await),
        Query::Bans => Message::Bans(client.ask(GetBans {}).await),
        Query::Permissions => Message::Permissions(client.ask(GetPermissions {}).await),
        Query::Policy => Message::Policy(async { client.space().await?.policy().await }.await),
        Query::Explain(question) => {
            Message::Explained(async { client.space().await?.explain(&question).await }.await)
        }
        Query::Audit(request) => Message::Audit(request.before, client.ask(request).await),
    }
}

async fn send_change(client: Client, change: Change) -> Message {
    match change {
        Change::Push(request) => Message::Pushed(client.send_change(request).await),
        Change::Deploy(request) => Message::DeploymentStarted(client.deploy(request).await),
        Change::Approve(request) => Message::DeploymentStarted(client.approve(request).await),
        Change::Cancel(request) => Message::Cancelled(client.cancel(request).await),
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

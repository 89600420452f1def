//! The client layer, which the subcommands and the terminal UI share.

mod base;
mod deploy;
pub(crate) mod facts;
mod profile;
mod sign_on;
pub mod wording;

use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::Request;

use protocol::gate::{Question, Session};

use space::net::{Dialer, Link, resolve_all};
use space::{Error, ErrorKind, Handle, Result};
use tokio::sync::Mutex;

pub(crate) use self::profile::NamedProfile;
pub use self::profile::{Profile, Profiles};

/// The longest that a service may work on a request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(660);
/// How long a request that is under way waits for the SMC to come back, or a standby to take over.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(60);

/// One user's way to one SMC. It connects when it is needed, and again after a break.
#[derive(Clone)]
pub struct Client {
    profile: Arc<Profile>,
    link: Arc<Mutex<Option<Link>>>,
}

impl Client {
    pub fn new(profile: Profile) -> Self {
        Self {
            profile: Arc::new(profile),
            link: Arc::default(),
        }
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// Direct access to the SMC's space.
    pub async fn space(&self) -> Result<Handle> {
        let mut link = self.link.lock().await;
        if let Some(link) = link.as_ref().filter(|link| !link.is_closed()) {
            return Ok(link.handle());
        }

        let token = self
            .profile
            .token
            .as_deref()
            .ok_or_else(profile::not_logged_in)?;

        let addresses = resolve_all(&self.profile.addresses).await?;
        let connected = Dialer::new(&self.profile.ca_pem, None)?
            .connect(&addresses, Some(token))
            .await;

        Ok(link.insert(connected.map_err(with_advice)?).handle())
    }

    /// Asks once, and fails as soon as the connection does.
    pub async fn ask<R: Request>(&self, request: R) -> Result<R::Answer> {
        self.space()
            .await?
            .call(&request.prepare()?, REQUEST_TIMEOUT)
            .await
            .map_err(with_advice)
    }

    /// As [`Client::ask`], for a change: if the connection breaks, the same request is sent again,
    /// which runs it no second time.
    pub(crate) async fn send_change<R: Request>(&self, request: R) -> Result<R::Answer> {
        let request = request.prepare()?;
        self.space().await?;
        retry_while_unreachable(|| async {
            self.space().await?.call(&request, REQUEST_TIMEOUT).await
        })
        .await
        .map_err(with_advice)
    }

    pub async fn close(&self) {
        if let Some(link) = self.link.lock().await.take() {
            link.close().await;
        }
    }
}

impl Profile {
    /// Gets a new token. The profile is not saved.
    pub async fn log_in(&mut self, password: &str) -> Result<()> {
        self.check_has_password()?;
        let question = Question::Login {
            user: self.user.clone(),
            password: password.to_owned(),
        };
        self.store_session(self.ask_gate(&question).await?);
        Ok(())
    }

    fn store_session(
        &mut self,
        Session {
            token,
            expires,
            addresses,
        }: Session,
    ) {
        self.token = Some(token);
        self.expires = Some(expires);
        self.update_addresses(addresses);
    }

    fn update_addresses(&mut self, addresses: Vec<String>) {
        // The address that the user gave stays first: it may be the only one that works from here.
        self.addresses.truncate(1);
        let others: Vec<String> = addresses
            .into_iter()
            .filter(|other| !self.addresses.contains(other))
            .collect();
        self.addresses.extend(others);
    }
}

/// Tries again for a while, for as long as the SMC cannot be reached.
pub(crate) async fn retry_while_unreachable<T, F: Future<Output = Result<T>>>(
    attempt: impl Fn() -> F,
) -> Result<T> {
    let mut lost_at = None;
    loop {
        match attempt().await {
            Err(error)
                if error.kind() == ErrorKind::Unreachable
                    && lost_at.get_or_insert_with(Instant::now).elapsed() < RECONNECT_TIMEOUT =>
            {
                tracing::info!("{error}; trying again");
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            outcome => return outcome,
        }
    }
}

fn with_advice(error: Error) -> Error {
    let advice = match error.kind() {
        ErrorKind::Unauthenticated => "log in with `admin-tui login`",
        ErrorKind::Denied if error.to_string().contains(space::service::REQUESTS) => {
            "your roles do not allow this request; `admin-tui whoami` shows them"
        }
        _ => return error,
    };

    if error.to_string().contains(advice) {
        error
    } else {
        Error::new(error.kind(), format!("{error}; {advice}"))
    }
}

/// An error's text without the command that [`with_advice`] suggests, for the terminal UI.
pub(crate) fn without_command_hint(error: &Error) -> String {
    let text = error.to_string();
    match text.split_once("; `admin-tui") {
        Some((before, _)) => before.to_owned(),
        None => text,
    }
}

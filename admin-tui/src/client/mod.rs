//! The client layer, which the subcommands and the terminal UI share.

mod base;
mod deploy;
pub(crate) mod facts;
mod login;
mod profile;
mod sso;
pub mod wording;

use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::Request;
use serde::de::DeserializeOwned;
use space::net::{Dialer, Link, resolve_all};
use space::{Error, ErrorDetail, ErrorKind, Handle, Result};
use tokio::sync::Mutex;

pub(crate) use self::profile::NamedProfile;
pub use self::profile::{Profile, Profiles};

/// The longest that a service may work on a request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(660);
/// How long a request that is under way waits for the SMC to come back, or a standby to take over.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const WHOAMI_HINT: &str = "; `admin-tui whoami` shows them";

/// One user's connection to one SMC. It connects when it is needed, and again after a break.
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

    /// Sends a request to the SMC and waits for its answer. It fails as soon as the connection does.
    pub async fn ask<R: Request>(&self, request: R) -> Result<R::Answer> {
        self.call(&request.prepare()?).await
    }

    /// As [`Client::ask`], for a request that changes something.
    ///
    /// If the connection breaks, the request is sent again under the same id, so the SMC runs it once.
    pub(crate) async fn send_change<R: Request>(&self, request: R) -> Result<R::Answer> {
        let request = request.prepare()?;

        // An SMC that cannot be reached at the start is not waited for.
        self.space().await?;
        retry_while_unreachable(|| self.call(&request)).await
    }

    async fn call<A: DeserializeOwned>(&self, request: &space::service::Request) -> Result<A> {
        let space = self.space().await?;
        space
            .call(request, REQUEST_TIMEOUT)
            .await
            .map_err(with_advice)
    }

    pub async fn close(&self) {
        if let Some(link) = self.link.lock().await.take() {
            link.close().await;
        }
    }
}

/// Repeats an attempt while the SMC cannot be reached, for up to [`RECONNECT_TIMEOUT`].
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
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            outcome => return outcome,
        }
    }
}

fn with_advice(error: Error) -> Error {
    let advice = match (error.kind(), error.detail()) {
        (ErrorKind::Unauthenticated, _) => "log in with `admin-tui login`".to_owned(),
        (_, Some(ErrorDetail::RequestDenied)) => {
            format!("your roles do not allow this request{WHOAMI_HINT}")
        }
        _ => return error,
    };

    Error::new(error.kind(), format!("{error}; {advice}"))
}

/// An error's text without the command that [`with_advice`] suggests, for the terminal UI.
pub(crate) fn without_command_hint(error: &Error) -> String {
    error.to_string().replace(WHOAMI_HINT, "")
}

//! Single sign-on with an outside identity provider. Its ID token is exchanged for one of our own
//! logins, so that no later operation waits for the provider.

mod claims;
mod verify;

use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::jwk::Jwk;
use protocol::gate::DeviceFlow;
use serde::Deserialize;
use serde_json::Value;
use space::{Error, ErrorKind, Handle, Result};
use tokio::sync::Mutex;
use tokio::time::Instant;
use web::Url;

use super::users::User;
use crate::model::store;
use crate::settings::Oidc;

/// How long the provider's keys are cached, and so how long one that it has withdrawn may still
/// count.
const KEY_CACHE_LIFETIME: Duration = Duration::from_secs(300);
/// The least time between fetches. Anyone can show us an unknown key, and must not be able to make
/// us flood the provider.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(1);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Provider {
    settings: Oidc,
    client: web::Client,
    /// When the last fetch ended, and what it brought.
    last: Mutex<Option<(Instant, Result<Arc<ProviderMetadata>>)>>,
    /// Lets one user be stored at a time, so that one person cannot become two users.
    recording: Mutex<()>,
}

/// Why single sign-on gave no user.
pub(super) enum SignOnError {
    /// The token or its holder is not acceptable. It counts as a failed login.
    Refused(Error),
    /// The provider or the database failed, through no fault of the caller's.
    Failed(Error),
}

impl From<Error> for SignOnError {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Invalid | ErrorKind::Conflict => Self::Refused(error),
            _ => Self::Failed(error),
        }
    }
}

/// What the provider publishes.
struct ProviderMetadata {
    discovery: Discovery,
    keys: Vec<Jwk>,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    jwks_uri: Url,
    token_endpoint: Option<String>,
    device_authorization_endpoint: Option<String>,
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<Value>,
}

impl Provider {
    pub(super) fn new(settings: Oidc) -> Self {
        Self {
            settings,
            client: web::Client::new(FETCH_TIMEOUT),
            last: Mutex::default(),
            recording: Mutex::default(),
        }
    }

    /// What a client needs to get an ID token from the provider.
    pub(super) async fn device_flow(&self) -> Result<DeviceFlow> {
        let discovery = &self.metadata(KEY_CACHE_LIFETIME).await?.discovery;
        let (Some(device_endpoint), Some(token_endpoint)) = (
            &discovery.device_authorization_endpoint,
            &discovery.token_endpoint,
        ) else {
            return Err(Error::invalid(
                "the identity provider does not offer the device flow",
            ));
        };

        let mut scopes = vec!["openid"];
        for scope in &self.settings.scopes {
            if scope != "openid" {
                scopes.push(scope);
            }
        }

        Ok(DeviceFlow {
            client_id: self.settings.client_id.clone(),
            scope: scopes.join(" "),
            device_endpoint: device_endpoint.clone(),
            token_endpoint: token_endpoint.clone(),
        })
    }

    /// Verifies an ID token, stores what it says of its holder, and returns them as a user.
    pub(super) async fn admit(
        &self,
        system: &Handle,
        token: &str,
    ) -> std::result::Result<User, SignOnError> {
        // If no cached key has signed it, the provider may have a new one.
        for max_age in [KEY_CACHE_LIFETIME, Duration::ZERO] {
            let metadata = self.metadata(max_age).await?;
            if let Some(claims) = verify::claims(token, &metadata.keys, &self.settings)? {
                let _lock = self.recording.lock().await;
                return Ok(store_user(system, self.settings.person(&claims)?).await?);
            }
        }

        Err(SignOnError::Refused(Error::invalid(
            "the token is not signed by any of the provider's keys",
        )))
    }

    /// The provider's metadata, fetched again if it is older than `max_age`. Those who wait at the
    /// same time share one fetch, and its failure.
    async fn metadata(&self, max_age: Duration) -> Result<Arc<ProviderMetadata>> {
        let asked = Instant::now();
        let mut last = self.last.lock().await;
        if let Some((fetched, outcome)) = &*last {
            let is_fresh = outcome.is_ok() && fetched.elapsed() < max_age;
            if *fetched >= asked || is_fresh {
                return outcome.clone();
            }

            tokio::time::sleep_until(*fetched + MIN_FETCH_INTERVAL).await;
        }

        let outcome = self.fetch().await.map(Arc::new).map_err(|error| {
            tracing::warn!(%error, "the identity provider fails");
            Error::new(
                ErrorKind::Unreachable,
                format!("the SMC's identity provider fails: {error}"),
            )
        });

        *last = Some((Instant::now(), outcome.clone()));
        outcome
    }

    async fn fetch(&self) -> Result<ProviderMetadata> {
        let issuer = self.settings.issuer.as_str();
        let url = format!(
            "{}/.well-known/openid-configuration",
            issuer.trim_end_matches('/')
        );

        let discovery: Discovery = self.client.get(&url.parse()?).await?.json()?;
        if discovery.issuer != issuer {
            return Err(Error::invalid(format!(
                "it calls itself `{}`, and smc.toml says `{issuer}`",
                text::printable(&discovery.issuer)
            )));
        }

        let url = discovery.jwks_uri.clone().confidential()?;
        if url.is_loopback() && !self.settings.issuer.is_loopback() {
            return Err(Error::invalid("it says that its keys are on this machine"));
        }

        let KeySet { keys } = self.client.get(&url).await?.json()?;

        // A key of a kind that we do not know must not spoil the others.
        let keys = keys
            .iter()
            .filter_map(|key| Jwk::deserialize(key).ok())
            .collect();

        Ok(ProviderMetadata { discovery, keys })
    }
}

/// Adds or updates the user for a person who signs on, and checks that they may log in.
///
/// A person keeps the name of their first login: with two, they could approve their own deployment.
async fn store_user(system: &Handle, person: User) -> Result<User> {
    let subject = store::field_is("subject", person.subject.as_deref().unwrap_or_default())?;
    let same_subject: Vec<User> = store::select(system, subject).await?;
    let known = same_subject
        .into_iter()
        .find(|known| known.issuer == person.issuer);

    let user = match known {
        Some(known) => User::change(system, &known.name, |user| update(user, person)).await?,
        None if person.roles.is_empty() => person,
        None => person.add(system).await?,
    };

    if user.disabled {
        return Err(Error::invalid("your account is disabled"));
    }
    if user.roles.is_empty() {
        return Err(Error::invalid("the provider gives you no role here"));
    }

    Ok(user)
}

/// Gives a known user the attributes that the provider now says they have.
fn update(user: &mut User, person: User) -> Result<()> {
    if user.issuer != person.issuer || user.subject != person.subject {
        return Err(Error::invalid("your account has just changed; try again"));
    }

    user.roles = person.roles;
    user.affiliations = person.affiliations;
    user.others = person.others;

    Ok(())
}

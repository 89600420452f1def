//! Answers peers that have not authenticated yet: logins, enrolment and the renewal of
//! certificates.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use jiff::Timestamp;
use protocol::gate::{Enrolment, Question, Session};
use serde_json::Value;
use space::net::{Gate, Link};
use space::{Attributes, Error, ErrorKind, Handle, Result, Space};
use tokio::sync::Semaphore;

use super::authentication::registration_of;
use super::enrolment;
use super::keys::{CertificateHolder, Keys, SigningRequest};
use super::oidc::{Provider, SignOnError};
use super::users::{User, hash_password};
use super::workers::Worker;
use crate::model::aspects::Audit;
use crate::model::errors::unauthenticated;
use crate::model::ids::{FirewallId, UserId};
use crate::model::json::to_json;
use crate::model::rate_limit::RateLimiter;
use crate::model::records::{Registration, Server};
use crate::model::store;
use crate::model::tasks::compute;
use crate::settings::{Login, Settings, check_name};

/// The most passwords that are hashed at once. Each takes 19 MiB while it runs.
const MAX_CONCURRENT_HASHES: usize = 2;

/// The listener's [`Gate`].
pub(crate) struct AuthEndpoint {
    space: Space,
    system: Handle,
    login: Login,
    certificate_lifetime: Duration,
    provider: Option<Provider>,
    audit: Audit,
    on_connection_change: Box<dyn Fn(FirewallId) + Send + Sync>,
    hashing: Semaphore,
    /// Limits the wrong guesses from one source. A source gets fewer than a user does, so that one
    /// source cannot lock anyone out.
    guesses_by_source: RateLimiter,
    guesses_by_user: RateLimiter,
    renewals: RateLimiter,
}

impl AuthEndpoint {
    /// `on_connection_change` is called each time that a host connects or disconnects.
    pub(crate) fn new(
        space: &Space,
        settings: &Settings,
        audit: Audit,
        on_connection_change: impl Fn(FirewallId) + Send + Sync + 'static,
    ) -> Self {
        Self {
            space: space.clone(),
            system: space.system(),
            login: settings.login.clone(),
            certificate_lifetime: settings.certificates.agent_lifetime.0,
            provider: settings.oidc.clone().map(Provider::new),
            audit,
            on_connection_change: Box::new(on_connection_change),
            hashing: Semaphore::new(MAX_CONCURRENT_HASHES),
            guesses_by_source: RateLimiter::new(Duration::from_secs(10), 10),
            guesses_by_user: RateLimiter::new(Duration::from_secs(5), 30),
            renewals: RateLimiter::new(Duration::from_secs(1), 10),
        }
    }

    async fn reply(
        &self,
        question: Value,
        from: SocketAddr,
        shown: Option<&[u8]>,
    ) -> Result<Value> {
        let question = serde_json::from_value(question)
            .map_err(|_| Error::invalid("this SMC does not know that question; upgrade it"))?;
        let from = from.ip().to_canonical();

        match question {
            Question::Login { user, password } => {
                let user = self
                    .check_password(&UserId::new(user), password, from)
                    .await?;
                to_json(self.open_session(&user, from).await?)
            }
            Question::ChangePassword {
                user,
                password,
                new_password,
            } => {
                let user = self
                    .check_password(&UserId::new(user), password, from)
                    .await?;
                let user = self.change_password(user, new_password).await?;
                to_json(self.open_session(&user, from).await?)
            }
            Question::Provider => to_json(self.provider()?.device_flow().await?),
            Question::SignOn { id_token } => {
                let user = self.sign_on(&id_token, from).await?;
                to_json(self.open_session(&user, from).await?)
            }
            Question::Enrol {
                secret,
                request_pem,
                name,
            } => {
                let request = self.signing_request(request_pem)?;
                let name = name.map(FirewallId::new);
                to_json(enrolment::enrol(&self.system, &secret, name, &request).await?)
            }
            Question::Work {
                secret,
                request_pem,
            } => {
                let request = self.signing_request(request_pem)?;
                to_json(Worker::enrol(&self.system, &secret, &request).await?)
            }
            Question::Time => to_json(Timestamp::now()),
            Question::Renew => to_json(self.renew(shown)?),
        }
    }

    fn signing_request(&self, pem: String) -> Result<SigningRequest> {
        Ok(SigningRequest {
            keys: Keys::load(&self.space)?,
            pem,
            lifetime: self.certificate_lifetime,
        })
    }

    /// The user, if the password is right. A guess counts against the limits unless it is.
    async fn check_password(&self, name: &UserId, password: String, from: IpAddr) -> Result<User> {
        if !self.login.passwords {
            return Err(unauthenticated(
                "this SMC takes no passwords; log in with --sso",
            ));
        }

        let wrong = || unauthenticated("the user name or the password is wrong");
        check_name("a user", name.as_str()).map_err(|_| wrong())?;
        let source = source(from)?;
        let _permit = self.hashing.acquire().await;

        if !self.guesses_by_source.admits(&source, 1)
            || !self.guesses_by_user.admits(name.as_str(), 1)
        {
            return Err(unauthenticated("too many wrong passwords; wait a minute"));
        }

        let user: Option<User> = store::get(&self.system, name).await?;
        let who = user.as_ref().map_or_else(unknown_user, User::attributes);
        let Some(user) = compute(move || Ok(User::verified(user, &password))).await? else {
            let what = format!("failed to log in from {from}");
            self.audit.record_refusal(&who, "login", &what);
            return Err(wrong());
        };

        self.guesses_by_source.refund(&source);
        self.guesses_by_user.refund(name.as_str());

        Ok(user)
    }

    async fn change_password(&self, checked: User, password: String) -> Result<User> {
        let permit = self.hashing.acquire().await;
        let hash = compute(move || hash_password(&password)).await?;
        drop(permit);

        let user = User::change(&self.system, &checked.name, |user| {
            if user.stamp != checked.stamp {
                return Err(unauthenticated("your account has just changed; try again"));
            }
            user.password_hash = Some(hash);
            Ok(())
        })
        .await?;

        self.audit
            .record(&user.attributes(), "user", "changed their password");

        Ok(user)
    }

    fn provider(&self) -> Result<&Provider> {
        self.provider.as_ref().ok_or_else(|| {
            Error::invalid(
                "this SMC has no single sign-on; its operator sets that under [oidc] in smc.toml",
            )
        })
    }

    async fn sign_on(&self, id_token: &str, from: IpAddr) -> Result<User> {
        let provider = self.provider()?;
        let source = source(from)?;
        if !self.guesses_by_source.admits(&source, 1) {
            return Err(unauthenticated("too many failed logins; wait a minute"));
        }

        let outcome = match provider.admit(&self.system, id_token).await {
            Ok(user) => Ok(user),
            Err(SignOnError::Failed(error)) => Err(error),
            Err(SignOnError::Refused(error)) => {
                let what = format!("failed to sign on from {from}: {error}");
                self.audit.record_refusal(&unknown_user(), "login", &what);
                return Err(unauthenticated(&format!(
                    "single sign-on is refused: {error}"
                )));
            }
        };

        // Only a refusal counts as a wrong guess.
        self.guesses_by_source.refund(&source);
        outcome
    }

    async fn open_session(&self, user: &User, from: IpAddr) -> Result<Session> {
        let attributes = user.attributes();
        let lifetime = self.login.token_lifetime.0;
        let keys = Keys::load(&self.space)?;
        let token = keys.tokens.issue(&attributes, &user.stamp, lifetime)?;
        self.audit
            .record(&attributes, "login", &format!("logged in from {from}"));

        let server: Option<Server> = store::get(&self.system, &Server::KEY).await?;

        Ok(Session {
            token,
            expires: Timestamp::now() + lifetime,
            addresses: server.map(|server| server.addresses).unwrap_or_default(),
        })
    }

    /// Renews a firewall's certificate. TLS has checked that the one shown is ours and still valid,
    /// and that the peer has its key.
    fn renew(&self, shown: Option<&[u8]>) -> Result<Enrolment> {
        let shown = shown.ok_or_else(|| unauthenticated("a renewal needs a certificate"))?;
        let holder = CertificateHolder::of(shown)?;
        let Registration {
            id, organisation, ..
        } = registration_of(&self.space, &holder)?;

        if !self.renewals.admits(id.as_str(), 1) {
            return Err(Error::new(
                ErrorKind::Busy,
                "this firewall renews too often",
            ));
        }

        let certificate_pem =
            Keys::load(&self.space)?.recertify(&holder, self.certificate_lifetime)?;
        tracing::info!("renewed the certificate of {id}");

        Ok(Enrolment {
            firewall: id.to_string(),
            organisation: organisation.to_string(),
            certificate_pem,
        })
    }
}

impl Gate for AuthEndpoint {
    async fn answer(&self, question: Value, from: SocketAddr) -> Result<Value> {
        self.reply(question, from, None).await
    }

    async fn answer_certified(
        &self,
        question: Value,
        from: SocketAddr,
        certificate: Vec<u8>,
    ) -> Result<Value> {
        self.reply(question, from, Some(&certificate)).await
    }

    fn joined(&self, firewall: &str, _: &Link) {
        (self.on_connection_change)(FirewallId::new(firewall));
    }

    fn left(&self, firewall: &str) {
        (self.on_connection_change)(FirewallId::new(firewall));
    }
}

/// What a peer's guesses are counted under: its address, or for IPv6 its /64, since a host has a
/// whole one to send from.
fn source(from: IpAddr) -> Result<String> {
    let network = ipnet::IpNet::new(from, if from.is_ipv4() { 32 } else { 64 });
    Ok(network.map_err(Error::invalid)?.trunc().to_string())
}

/// Stands in the audit trail for someone who is no user.
fn unknown_user() -> Attributes {
    Attributes::new().with("userId", "(unknown)")
}

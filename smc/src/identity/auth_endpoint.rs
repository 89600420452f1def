//! Answers peers that have not authenticated yet.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use jiff::Timestamp;
use protocol::gate::{Enrolment, Question, Session};
use serde_json::Value;
use space::net::{Gate, Link};
use space::{Attributes, Error, ErrorKind, Handle, Result, Space};
use tokio::sync::Semaphore;

use super::authentication::registration_of;
use super::keys::{CertificateHolder, Keys};
use super::oidc::Provider;
use super::users::{User, hash_password};
use super::workers::Worker;
use super::{enrolment, unauthenticated};
use crate::model::aspects::Audit;
use crate::model::rate_limit::RateLimiter;
use crate::model::records::{Registration, Server};
use crate::model::store;
use crate::model::tasks::compute;
use crate::settings::{Login, Settings, check_name};

/// Each takes 19 MiB while it runs.
const MAX_CONCURRENT_HASHES: usize = 2;

pub(crate) struct AuthEndpoint {
    space: Space,
    system: Handle,
    login: Login,
    certificate_lifetime: Duration,
    provider: Option<Provider>,
    audit: Audit,
    on_connection_change: Box<dyn Fn(&str) + Send + Sync>,
    hashing: Semaphore,
    /// Wrong guesses from one source. It has fewer than a user has, so one source locks nobody out.
    guesses_by_source: RateLimiter,
    guesses_by_user: RateLimiter,
    renewals: RateLimiter,
}

impl AuthEndpoint {
    pub(crate) fn new(
        space: &Space,
        settings: &Settings,
        audit: Audit,
        on_connection_change: impl Fn(&str) + Send + Sync + 'static,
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
        let unknown = |_| Error::invalid("this SMC does not know that question; upgrade it");
        let from = from.ip().to_canonical();
        match serde_json::from_value(question).map_err(unknown)? {
            Question::Login { user, password } => {
                self.open_session(&self.check_password(&user, password, from).await?, from)
                    .await
            }
            Question::ChangePassword {
                user,
                password,
                new_password,
            } => {
                let user = self.check_password(&user, password, from).await?;
                self.open_session(&self.change_password(user, new_password).await?, from)
                    .await
            }
            Question::Provider => store::json(self.provider()?.device_flow().await),
            Question::SignOn { id_token } => {
                self.open_session(&self.sign_on(&id_token, from).await?, from)
                    .await
            }
            Question::Enrol {
                secret,
                request_pem,
                name,
            } => {
                let keys = Keys::load(&self.space)?;
                let certify = |id: &str| keys.certify(id, &request_pem, self.certificate_lifetime);
                store::json(enrolment::enrol(&self.system, &secret, name, certify).await)
            }
            Question::Work {
                secret,
                request_pem,
            } => {
                let keys = Keys::load(&self.space)?;
                let certify = |id: &str| keys.certify(id, &request_pem, self.certificate_lifetime);
                store::json(Worker::enrol(&self.system, &secret, certify).await)
            }
            Question::Time => store::json(Ok(Timestamp::now())),
            Question::Renew => store::json(self.renew(shown)),
        }
    }

    async fn check_password(&self, name: &str, password: String, from: IpAddr) -> Result<User> {
        if !self.login.passwords {
            return Err(unauthenticated(
                "this SMC takes no passwords; log in with --sso",
            ));
        }

        let wrong = || unauthenticated("the user name or the password is wrong");
        check_name("a user", name).map_err(|_| wrong())?;
        let source = source(from)?;
        let _turn = self.hashing.acquire().await;

        if !self.guesses_by_source.admits(&source, 1) || !self.guesses_by_user.admits(name, 1) {
            return Err(unauthenticated("too many wrong passwords; wait a minute"));
        }

        let user: Option<User> = store::get(&self.system, name).await?;
        let known = user.as_ref().map_or_else(unknown_user, User::attributes);
        let Some(user) = compute(move || Ok(User::verified(user, &password))).await? else {
            self.audit
                .record_refusal(&known, "login", format!("failed to log in from {from}"));
            return Err(wrong());
        };

        self.guesses_by_source.refund(&source);
        self.guesses_by_user.refund(name);
        Ok(user)
    }

    async fn change_password(&self, checked: User, password: String) -> Result<User> {
        let turn = self.hashing.acquire().await;
        let hash = compute(move || hash_password(&password)).await?;
        drop(turn);

        let changed = User::change(&self.system, &checked.name, |user| {
            if user.stamp != checked.stamp {
                return Err(unauthenticated("your account has just changed; try again"));
            }
            user.password_hash = Some(hash);
            Ok(())
        });

        let user = changed.await?;
        self.audit.record(
            &user.attributes(),
            "user",
            "changed their password".to_owned(),
        );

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

        match provider.admit(&self.system, id_token).await {
            Err(error) if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Conflict) => {
                self.audit.record_refusal(
                    &unknown_user(),
                    "login",
                    format!("failed to sign on from {from}: {error}"),
                );

                Err(unauthenticated(&format!(
                    "single sign-on is refused: {error}"
                )))
            }
            outcome => {
                self.guesses_by_source.refund(&source);
                outcome
            }
        }
    }

    async fn open_session(&self, user: &User, from: IpAddr) -> Result<Value> {
        let attributes = user.attributes();
        let lifetime = self.login.token_lifetime.0;
        let token = Keys::load(&self.space)?
            .tokens
            .issue(&attributes, &user.stamp, lifetime)?;
        self.audit
            .record(&attributes, "login", format!("logged in from {from}"));

        let server: Option<Server> = store::get(&self.system, Server::KEY).await?;
        let addresses = server.map(|server| server.addresses).unwrap_or_default();
        store::json(Ok(Session {
            token,
            expires: Timestamp::now() + lifetime,
            addresses,
        }))
    }

    /// TLS has checked that the certificate is ours and still valid, and that the peer has its key.
    fn renew(&self, shown: Option<&[u8]>) -> Result<Enrolment> {
        let holder = CertificateHolder::of(
            shown.ok_or_else(|| unauthenticated("a renewal needs a certificate"))?,
        )?;
        let Registration {
            id: firewall,
            organisation,
            ..
        } = registration_of(&self.space, &holder)?;

        if !self.renewals.admits(&firewall, 1) {
            return Err(Error::new(
                ErrorKind::Busy,
                "this firewall renews too often",
            ));
        }

        let certificate_pem =
            Keys::load(&self.space)?.recertify(&holder, self.certificate_lifetime)?;
        tracing::info!("renewed the certificate of {firewall}");

        Ok(Enrolment {
            firewall,
            organisation,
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
        (self.on_connection_change)(firewall);
    }

    fn left(&self, firewall: &str) {
        (self.on_connection_change)(firewall);
    }
}

/// An IPv6 host has a whole /64 to send from.
fn source(from: IpAddr) -> Result<String> {
    let network = ipnet::IpNet::new(from, if from.is_ipv4() { 32 } else { 64 });
    Ok(network.map_err(Error::invalid)?.trunc().to_string())
}

fn unknown_user() -> Attributes {
    Attributes::new().with("userId", "(unknown)")
}

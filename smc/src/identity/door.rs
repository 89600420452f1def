//! Answers peers that have not authenticated yet.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use jiff::Timestamp;
use protocol::gate::{Question, Session};
use serde_json::Value;
use space::net::{Gate, Link};
use space::{Attributes, Error, ErrorKind, Handle, Result, Space, TokenKey};
use tokio::sync::Semaphore;

use super::users::User;
use super::{Keys, check_name, join, unauthenticated};
use crate::fleet::Inbox;
use crate::guard::Audit;
use crate::rate::Rate;
use crate::records::Server;
use crate::settings::Settings;
use crate::store;

/// Each takes 19 MiB while it runs.
const HASHES_AT_ONCE: usize = 2;

pub(crate) struct Door {
    system: Handle,
    keys: Keys,
    tokens: TokenKey,
    token_lifetime: Duration,
    audit: Audit,
    inbox: Inbox,
    hashing: Semaphore,
    /// Wrong guesses from one source. It has fewer than a user has, so one source locks nobody out.
    guesses_by_source: Rate,
    guesses_by_user: Rate,
}

impl Door {
    pub(crate) fn new(
        space: &Space,
        keys: &Keys,
        settings: &Settings,
        audit: Audit,
        inbox: Inbox,
    ) -> Result<Self> {
        Ok(Self {
            system: space.system(),
            keys: keys.clone(),
            tokens: keys.token_key()?,
            token_lifetime: settings.login.token_lifetime.0,
            audit,
            inbox,
            hashing: Semaphore::new(HASHES_AT_ONCE),
            guesses_by_source: Rate::new(Duration::from_secs(10), 10),
            guesses_by_user: Rate::new(Duration::from_secs(5), 30),
        })
    }

    async fn log_in(&self, name: &str, password: String, from: IpAddr) -> Result<Session> {
        let wrong = || unauthenticated("the user name or the password is wrong");
        check_name("a user", name).map_err(|_| wrong())?;
        // An IPv6 host has a whole /64 to send from.
        let source = ipnet::IpNet::new(from, if from.is_ipv4() { 32 } else { 64 })
            .map_err(Error::invalid)?
            .trunc()
            .to_string();
        let _turn = self.hashing.acquire().await;
        if !self.guesses_by_source.admits(&source, 1) || !self.guesses_by_user.admits(name, 1) {
            return Err(unauthenticated("too many wrong passwords; wait a minute"));
        }
        let user: Option<User> = store::get(&self.system, name).await?;
        let known = user
            .as_ref()
            .map_or_else(|| Attributes::new().with("userId", "(unknown)"), User::attributes);
        let Some(user) = store::compute(move || Ok(User::verified(user, &password))).await? else {
            self.audit.record_refusal(&known, "login", format!("failed to log in from {from}"));
            return Err(wrong());
        };
        self.guesses_by_source.refund(&source);
        self.guesses_by_user.refund(name);
        self.audit.record(&known, "login", format!("logged in from {from}"));
        let server: Option<Server> = store::get(&self.system, Server::KEY).await?;
        Ok(Session {
            token: self.tokens.issue(&known, &user.stamp, self.token_lifetime)?,
            expires: Timestamp::now() + self.token_lifetime,
            addresses: server.map(|server| server.addresses).unwrap_or_default(),
        })
    }
}

impl Gate for Door {
    async fn answer(&self, question: Value, from: SocketAddr) -> Result<Value> {
        let unknown =
            |_| Error::new(ErrorKind::Invalid, "this SMC does not know that question; upgrade it");
        let answer = match serde_json::from_value(question).map_err(unknown)? {
            Question::Login { user, password } => {
                serde_json::to_value(self.log_in(&user, password, from.ip().to_canonical()).await?)
            }
            Question::Enrol { secret, request_pem, name } => serde_json::to_value(
                join::enrol(&self.system, &self.keys, &secret, &request_pem, name).await?,
            ),
        };
        answer.map_err(Error::invalid)
    }

    fn joined(&self, firewall: &str, _: &Link) {
        self.inbox.note_host(firewall);
    }

    fn left(&self, firewall: &str) {
        self.inbox.note_host(firewall);
    }
}

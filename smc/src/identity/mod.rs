//! Who is who: the keys, people and machines, and the aspect that authenticates them.

mod door;
mod jobs;
mod join;
mod keyring;
mod keys;
mod oidc;
mod renewal;
mod settings;
mod user_command;
mod users;
mod workers;

use std::time::Duration;

use jiff::Timestamp;
use protocol::container::{FIREWALLS, IDS, KEYS, USERS};
use protocol::{FIREWALL, SMC};
use space::{
    Aspect, Attributes, Change, Credential, Entry, Error, ErrorKind, Handle, Identity, Query,
    Result, Space, Timeout,
};

pub(crate) use self::door::Door;
pub(crate) use self::jobs::TokenCommand;
pub(crate) use self::join::Invite;
use self::keys::Holder;
pub(crate) use self::keys::Keys;
pub(crate) use self::oidc::Oidc;
pub(crate) use self::renewal::{KeysCommand, keep_fresh};
pub(crate) use self::settings::{Certificates, Login};
pub(crate) use self::user_command::UserCommand;
use self::users::User;
pub(crate) use self::users::is_in_good_standing;
pub(crate) use self::workers::{Worker, Workers};
use crate::records::Registration;
use crate::settings::Settings;
use crate::store::{self, Record};

/// How long a change to a user or to the keys waits for another.
const TURN_TIME: Duration = Duration::from_secs(30);
/// The most that a firewall's connection may make us hold.
const FIREWALL_BYTES: u32 = 2 << 20;

/// Checks each credential against the user or firewall as it is now, and ends the sessions of those
/// that change.
pub(crate) struct Authentication {
    passwords: bool,
    issuer: Option<String>,
    /// Those that the outside provider may grant.
    attribute_names: Vec<String>,
}

impl Authentication {
    pub(crate) fn new(Settings { login, oidc, .. }: &Settings) -> Self {
        Self {
            passwords: login.passwords,
            issuer: oidc.as_ref().map(|oidc| oidc.issuer.as_str().to_owned()),
            attribute_names: oidc
                .iter()
                .flat_map(|oidc| oidc.attributes.keys().cloned())
                .collect(),
        }
    }

    fn person(&self, space: &Space, token: &str) -> Result<Identity> {
        let token = Keys::load(space)?.tokens.verify(token, Timestamp::now())?;
        let user: Option<User> = store::committed(
            space,
            token.identity.attributes.user_id().unwrap_or_default(),
        )?;

        let user = user.filter(|user| user.stamp == token.stamp && !user.disabled);
        let user =
            user.ok_or_else(|| unauthenticated("your account has changed since you logged in"))?;
        let is_open = if user.issuer.is_some() {
            user.issuer == self.issuer
        } else {
            self.passwords
        };

        if !is_open {
            return Err(unauthenticated(
                "the way that you logged in has been turned off",
            ));
        }

        Ok(token.identity)
    }
}

fn registration_of(space: &Space, holder: &Holder) -> Result<Registration> {
    let registration: Option<Registration> = store::committed(space, &holder.name)?;
    registration.filter(|host| host.key.as_ref() == Some(&holder.key)).ok_or_else(|| {
        unauthenticated("this firewall is not registered, or has been removed; enrol it again with a new join token")
    })
}

/// The connection outlasts the certificate that opened it. Whoever holds it could have renewed that
/// certificate, so ending it would keep nobody out, and could abort a deployment.
fn firewall(space: &Space, certificate: &[u8]) -> Result<Identity> {
    let holder = Holder::of(certificate)?;
    let registration = registration_of(space, &holder)?;
    let attributes = [
        ("userId", holder.name),
        ("role", FIREWALL.to_owned()),
        ("affiliation", registration.organisation),
    ];

    let mut identity = Identity::new(Attributes::from_iter(attributes));
    identity.max_bytes = FIREWALL_BYTES;
    Ok(identity)
}

impl Aspect for Authentication {
    fn authenticate(&self, space: &Space, credential: &Credential) -> Option<Result<Identity>> {
        match credential {
            Credential::Token(token) => {
                jobs::authenticate(space, token).or_else(|| Some(self.person(space, token)))
            }
            Credential::Certificate(certificate) => Some(firewall(space, certificate)),
            _ => None,
        }
    }

    fn attribute_names(&self) -> &[String] {
        &self.attribute_names
    }

    fn committed(&self, space: &Space, change: &Change) {
        let concerned = match &*change.container {
            USERS | FIREWALLS => &change.removed,
            KEYS => &space.committed(USERS, &Query::all()).unwrap_or_default(),
            _ => return,
        };

        let keys = concerned.iter().filter_map(|entry| entry.key.as_deref());

        // A job token's key begins with its user's name.
        keys.filter_map(|key| key.split('/').next())
            .for_each(|id| space.review(id));
    }
}

/// Takes a record that must exist, after any other transaction that has it.
async fn hold<R: Record>(records: &Handle, key: &str, what: &str) -> Result<R> {
    let unknown = || {
        Error::new(
            ErrorKind::NotFound,
            format!("there is no {what} `{}`", text::printable(key)),
        )
    };
    store::get::<R>(records, key).await?.ok_or_else(unknown)?;

    let taken = records
        .take(R::CONTAINER, &Query::key(key).count(1), TURN_TIME)
        .await?;
    store::decode(&taken)?.pop().ok_or_else(unknown)
}

/// Names of users, firewalls, roles and organisations are plain, so that they are safe in any key.
pub(crate) fn check_name(what: &str, name: &str) -> Result<()> {
    let is_plain =
        |character: char| character.is_ascii_alphanumeric() || "_-.@".contains(character);
    if name.len() > 64
        || !name.starts_with(|first: char| first.is_ascii_alphanumeric())
        || !name.chars().all(is_plain)
    {
        return Err(Error::invalid(format!(
            "`{}` cannot name {what}; use up to 64 letters, digits, `_`, `-`, `.` and `@`, starting with a letter or digit",
            text::printable(name)
        )));
    }

    Ok(())
}

/// People and machines share one namespace of ids, in which case makes no difference.
pub(crate) async fn claim_id(records: &Handle, what: &str, id: &str) -> Result<()> {
    check_name(what, id)?;
    let key = id.to_lowercase();
    let taken = || Error::new(ErrorKind::Conflict, format!("the id `{id}` is taken"));
    if [SMC, "system"].contains(&key.as_str()) {
        return Err(taken());
    }

    let claimed = records
        .write(
            IDS,
            [Entry::new("id", id.into()).with_key(key)],
            Timeout::ZERO,
        )
        .await;

    claimed.map_err(|error| {
        if error.kind() == ErrorKind::Conflict {
            taken()
        } else {
            error
        }
    })
}

pub(crate) async fn release_id(records: &Handle, id: &str) -> Result<()> {
    records
        .take(
            IDS,
            &Query::key(&id.to_lowercase()).optional(),
            Timeout::ZERO,
        )
        .await
        .map(drop)
}

fn unauthenticated(message: &str) -> Error {
    Error::new(ErrorKind::Unauthenticated, message)
}

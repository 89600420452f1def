//! Who is who: the keys, people and machines, and the aspect that authenticates them.

mod door;
mod join;
mod keys;
mod users;

use protocol::container::{FIREWALLS, IDS, USERS};
use protocol::{FIREWALL, SMC};
use space::{
    Aspect, Attributes, Change, Credential, Entry, Error, ErrorKind, Handle, Identity, Query,
    Result, Space, Timeout, TokenKey,
};

pub(crate) use self::door::Door;
pub(crate) use self::join::Invite;
pub(crate) use self::keys::Keys;
use self::users::User;
pub(crate) use self::users::UserCommand;
use crate::records::Registration;
use crate::store;

/// The most that a firewall's connection may make us hold.
const FIREWALL_BYTES: u32 = 2 << 20;

/// Checks each credential against the user or firewall as it is now, and ends the sessions of those
/// that change.
pub(crate) struct Authentication {
    tokens: TokenKey,
}

impl Authentication {
    pub(crate) fn new(keys: &Keys) -> Result<Self> {
        Ok(Self { tokens: keys.token_key()? })
    }

    fn person(&self, space: &Space, token: &str) -> Result<Identity> {
        let token = self.tokens.verify(token)?;
        let user: Option<User> =
            store::committed(space, token.identity.attributes.user_id().unwrap_or_default())?;
        if !user.is_some_and(|user| user.stamp == token.stamp && !user.disabled) {
            return Err(unauthenticated("your account has changed since you logged in"));
        }
        Ok(token.identity)
    }
}

fn firewall(space: &Space, certificate: &[u8]) -> Result<Identity> {
    let holder = keys::Holder::of(certificate)?;
    let registration: Option<Registration> = store::committed(space, &holder.name)?;
    let registration = registration.filter(|host| host.key.as_ref() == Some(&holder.key)).ok_or_else(|| {
        unauthenticated("this firewall is not registered, or has been removed; enrol it again with a new join token")
    })?;
    let attributes = [
        ("userId", holder.name),
        ("role", FIREWALL.to_owned()),
        ("affiliation", registration.organisation),
    ];
    let mut identity = Identity::new(Attributes::from_iter(attributes));
    (identity.expires, identity.max_bytes) = (Some(holder.expires), FIREWALL_BYTES);
    Ok(identity)
}

impl Aspect for Authentication {
    fn authenticate(&self, space: &Space, credential: &Credential) -> Option<Result<Identity>> {
        match credential {
            Credential::Token(token) => Some(self.person(space, token)),
            Credential::Certificate(certificate) => Some(firewall(space, certificate)),
            _ => None,
        }
    }

    fn committed(&self, space: &Space, change: &Change) {
        if [USERS, FIREWALLS].contains(&&*change.container) {
            change
                .removed
                .iter()
                .filter_map(|entry| entry.key.as_deref())
                .for_each(|id| space.review(id));
        }
    }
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
    let (key, taken) =
        (id.to_lowercase(), || Error::new(ErrorKind::Conflict, format!("the id `{id}` is taken")));
    if [SMC, "system"].contains(&key.as_str()) {
        return Err(taken());
    }
    let claimed =
        records.write(IDS, [Entry::new("id", id.into()).with_key(key)], Timeout::ZERO).await;
    claimed.map_err(|error| if error.kind() == ErrorKind::Conflict { taken() } else { error })
}

pub(crate) async fn release_id(records: &Handle, id: &str) -> Result<()> {
    records.take(IDS, &Query::key(&id.to_lowercase()).optional(), Timeout::ZERO).await.map(drop)
}

fn unauthenticated(message: &str) -> Error {
    Error::new(ErrorKind::Unauthenticated, message)
}

//! The aspect that authenticates people and firewalls.

use jiff::Timestamp;
use protocol::FIREWALL;
use protocol::container::{FIREWALLS, KEYS, USERS};
use space::{Aspect, Attributes, Change, Credential, Identity, Query, Result, Space};

use super::keys::{CertificateHolder, Keys};
use super::users::User;
use super::{job_tokens, unauthenticated};
use crate::model::records::Registration;
use crate::model::store;
use crate::settings::Settings;

/// The most that a firewall's connection may make us hold.
const MAX_FIREWALL_BYTES: u32 = 2 << 20;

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

pub(super) fn registration_of(space: &Space, holder: &CertificateHolder) -> Result<Registration> {
    let registration: Option<Registration> = store::committed(space, &holder.name)?;
    registration.filter(|host| host.key.as_ref() == Some(&holder.key)).ok_or_else(|| {
        unauthenticated("this firewall is not registered, or has been removed; enrol it again with a new join token")
    })
}

/// The connection outlasts the certificate that opened it. Whoever holds it could have renewed that
/// certificate, so ending it would keep nobody out, and could abort a deployment.
fn firewall(space: &Space, certificate: &[u8]) -> Result<Identity> {
    let holder = CertificateHolder::of(certificate)?;
    let registration = registration_of(space, &holder)?;
    let attributes = [
        ("userId", holder.name),
        ("role", FIREWALL.to_owned()),
        ("affiliation", registration.organisation),
    ];

    let mut identity = Identity::new(Attributes::from_iter(attributes));
    identity.max_bytes = MAX_FIREWALL_BYTES;
    Ok(identity)
}

impl Aspect for Authentication {
    fn authenticate(&self, space: &Space, credential: &Credential) -> Option<Result<Identity>> {
        match credential {
            Credential::Token(token) => {
                job_tokens::authenticate(space, token).or_else(|| Some(self.person(space, token)))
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

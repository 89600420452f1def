//! The aspect that authenticates people and firewalls.

use jiff::Timestamp;
use protocol::FIREWALL;
use protocol::container::{FIREWALLS, KEYS, USERS};
use space::{Aspect, Attributes, Change, Credential, Identity, Query, Result, Space};

use super::job_tokens;
use super::keys::{CertificateHolder, Keys};
use super::users::User;
use crate::model::errors::unauthenticated;
use crate::model::ids::{FirewallId, UserId};
use crate::model::records::Registration;
use crate::model::store;
use crate::settings::Settings;

/// The most memory that a firewall's connection may make us hold.
const MAX_FIREWALL_BYTES: u32 = 2 << 20;

/// Checks each credential against the user or firewall as it is now, and ends the sessions of those
/// that change.
pub(crate) struct Authentication {
    /// Whether logins by password count.
    passwords: bool,
    /// The identity provider whose logins count.
    issuer: Option<String>,
    /// The attributes that the identity provider may grant.
    attribute_names: Vec<String>,
}

impl Authentication {
    pub(crate) fn new(settings: &Settings) -> Self {
        let Settings { login, oidc, .. } = settings;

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
        let user = match store::committed::<User>(space, &UserId::of(&token.identity.attributes))? {
            Some(user) if user.stamp == token.stamp && !user.disabled => user,
            _ => {
                return Err(unauthenticated(
                    "your account has changed since you logged in",
                ));
            }
        };

        let is_method_allowed = match user.issuer {
            Some(_) => user.issuer == self.issuer,
            None => self.passwords,
        };
        if !is_method_allowed {
            return Err(unauthenticated(
                "the way that you logged in has been turned off",
            ));
        }

        Ok(token.identity)
    }
}

/// The firewall that a certificate is for, if that is still registered with the certificate's key.
pub(super) fn registration_of(space: &Space, holder: &CertificateHolder) -> Result<Registration> {
    match store::committed::<Registration>(space, &FirewallId::new(&holder.name))? {
        Some(host) if host.key.as_ref() == Some(&holder.key_hash) => Ok(host),
        _ => Err(unauthenticated(
            "this firewall is not registered, or has been removed; enrol it again with a new join token",
        )),
    }
}

/// A firewall's identity. It does not expire with the certificate: whoever holds the connection
/// could have renewed that, so ending it would keep nobody out, and could abort a deployment.
fn firewall(space: &Space, certificate: &[u8]) -> Result<Identity> {
    let holder = CertificateHolder::of(certificate)?;
    let registration = registration_of(space, &holder)?;
    let attributes = Attributes::new()
        .with("userId", holder.name)
        .with("role", FIREWALL)
        .with("affiliation", registration.organisation.as_str());

    let mut identity = Identity::new(attributes);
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

        for key in concerned.iter().filter_map(|entry| entry.key.as_deref()) {
            // A job token's key begins with its user's name.
            let id = key.split_once('/').map_or(key, |(user, _)| user);
            space.review(id);
        }
    }
}

//! People: those with a password here, and those whom the outside provider vouches for.

use std::collections::BTreeSet;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use protocol::container::USERS;
use serde::{Deserialize, Serialize};
use space::service::new_id;
use space::{Attributes, Error, Handle, Query, Result, Timeout};

use super::enrolment::StoredJoinToken;
use super::id_registry::{claim_id, release_id};
use super::locking::take_existing;
use crate::model::ids::{OrganisationId, UserId};
use crate::model::records::StoredDefence;
use crate::model::store::{self, record};
use crate::settings::{AFFILIATION, ROLE, check_name, check_role};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct User {
    pub(crate) name: UserId,
    pub(crate) roles: Vec<String>,
    pub(crate) affiliations: Vec<OrganisationId>,
    /// The other attributes that the outside provider gives them.
    #[serde(default)]
    pub(crate) others: Attributes,
    /// Argon2id, as a PHC string.
    pub(crate) password_hash: Option<String>,
    /// The outside provider, for a user who comes by single sign-on.
    pub(crate) issuer: Option<String>,
    /// That provider's own lasting id for them.
    pub(crate) subject: Option<String>,
    /// A random value that each login token carries, so that a new one ends all their logins.
    pub(crate) stamp: String,
    #[serde(default)]
    pub(crate) disabled: bool,
}
record!(User: USERS, "user", key UserId = |this| this.name.clone());

impl User {
    /// What the policy sees of this user.
    pub(crate) fn attributes(&self) -> Attributes {
        let roles = self.roles.iter().map(|role| (ROLE, role.as_str()));
        let affiliations = self
            .affiliations
            .iter()
            .map(|name| (AFFILIATION, name.as_str()));

        let id = [("userId", self.name.as_str())];
        roles
            .chain(affiliations)
            .chain(self.others.iter())
            .chain(id)
            .collect()
    }

    /// The user, if the password is theirs and they are enabled.
    pub(super) fn verified(user: Option<Self>, password: &str) -> Option<Self> {
        let Some(stored) = user.as_ref().and_then(|user| user.password_hash.as_ref()) else {
            // Hash anyway, so that the time taken does not tell whether the user exists.
            hash_password(password).ok();
            return None;
        };

        let stored = PasswordHash::new(stored).ok()?;
        Argon2::default()
            .verify_password(password.as_bytes(), &stored)
            .ok()?;

        user.filter(|user| !user.disabled)
    }

    pub(crate) async fn add(mut self, system: &Handle) -> Result<Self> {
        self.check()?;
        self.stamp = new_id()?;
        store::atomically(system, |records| async move {
            claim_id(&records, "a user", &self.name).await?;
            store::add(&records, &self).await?;
            Ok(self)
        })
        .await
    }

    /// Changes a user, and returns them as they then are. Any change ends their logins.
    pub(crate) async fn change(
        system: &Handle,
        name: &UserId,
        change: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Self> {
        store::atomically(system, |records| async move {
            let before: Self = take_existing(&records, name, "user").await?;
            let mut user = before.clone();
            change(&mut user)?;
            user.check()?;

            if user != before {
                user.stamp = new_id()?;
            }
            store::add(&records, &user).await?;

            if !user.still_has(&before.attributes()) {
                StoredJoinToken::withdraw_by(&records, name).await?;
            }
            end_automatic_bans(&records, name, Some(&user)).await?;

            Ok(user)
        })
        .await
    }

    /// Removes a user, with their job tokens, their join tokens and their automatic bans.
    pub(crate) async fn remove(system: &Handle, name: &UserId) -> Result<()> {
        store::atomically(system, |records| async move {
            take_existing::<Self>(&records, name, "user").await?;

            let job_tokens = Query::label(name.as_str());
            records.take(USERS, &job_tokens, Timeout::ZERO).await?;
            StoredJoinToken::withdraw_by(&records, name).await?;
            end_automatic_bans(&records, name, None).await?;

            release_id(&records, name).await
        })
        .await
    }

    fn check(&self) -> Result<()> {
        for role in &self.roles {
            check_role(role)?;
        }
        for organisation in &self.affiliations {
            check_name("an organisation", organisation.as_str())?;
        }

        Ok(())
    }

    /// Whether the user is enabled, and has kept all of these attributes.
    fn still_has(&self, earlier: &Attributes) -> bool {
        let attributes = self.attributes();
        let current: BTreeSet<_> = attributes.iter().collect();

        !self.disabled && earlier.iter().all(|attribute| current.contains(&attribute))
    }
}

/// Whether the person who once had these attributes may still have things done in their name.
pub(crate) async fn still_has_rights(records: &Handle, who: &Attributes) -> Result<bool> {
    let user: Option<User> = store::get(records, &UserId::of(who)).await?;
    Ok(user.is_some_and(|user| user.still_has(who)))
}

/// Turns off the automatic bans that are in the name of a user who has lost a right or is removed.
/// The setting itself changes, so that nobody relies on bans that no longer come.
async fn end_automatic_bans(records: &Handle, name: &UserId, user: Option<&User>) -> Result<()> {
    for mut stored in store::select::<StoredDefence>(records, Query::all()).await? {
        let is_theirs =
            stored.by.user_id() == Some(name.as_str()) && stored.defence.auto_ban_seconds > 0;
        if is_theirs && !user.is_some_and(|user| user.still_has(&stored.by)) {
            tracing::warn!(
                "{}'s automatic bans were in {name}'s name, and are now off",
                stored.organisation
            );
            stored.defence.auto_ban_seconds = 0;
            store::put(records, &stored).await?;
        }
    }

    Ok(())
}

pub(crate) fn hash_password(password: &str) -> Result<String> {
    if password.is_empty() {
        return Err(Error::invalid("the password is empty"));
    }

    let hash = Argon2::default()
        .hash_password(password.as_bytes())
        .map_err(Error::invalid)?;
    Ok(hash.to_string())
}

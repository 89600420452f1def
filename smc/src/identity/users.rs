//! The built-in identity provider's users.

use std::path::Path;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use console::{Output, Password};
use protocol::container::USERS;
use protocol::{FIREWALL, SMC};
use serde::{Deserialize, Serialize};
use serde_json::json;
use space::service::new_id;
use space::{Attributes, Error, Result};

use super::{check_name, claim_id};
use crate::home::administer;
use crate::store::{self, record};

#[derive(Serialize, Deserialize)]
pub(super) struct User {
    name: String,
    roles: Vec<String>,
    affiliations: Vec<String>,
    /// Argon2id, as a PHC string.
    password_hash: String,
    /// Tokens carry it, so a new one revokes them all.
    pub(super) stamp: String,
    #[serde(default)]
    pub(super) disabled: bool,
}
record!(User: USERS, "user", |this| this.name);

#[derive(clap::Subcommand)]
pub(crate) enum UserCommand {
    /// Add a user
    Add {
        name: String,
        /// admin configures and monitors; seniorAdmin, given as well, deploys; may be repeated
        #[arg(long = "role", value_name = "R", required = true)]
        roles: Vec<String>,
        /// The user's organisation; may be repeated
        #[arg(long = "affiliation", value_name = "ORG", required = true)]
        affiliations: Vec<String>,
        #[command(flatten)]
        password: Password,
    },
}

impl UserCommand {
    pub(crate) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        let Self::Add { name, roles, affiliations, password } = self;
        roles.iter().try_for_each(|role| check_role(role))?;
        affiliations.iter().try_for_each(|name| check_name("an organisation", name))?;
        let password_hash = hash_password(&password.read("Password")?)?;
        let user =
            &User { name, roles, affiliations, password_hash, stamp: new_id()?, disabled: false };
        let add = |system| async move {
            claim_id(&system, "a user", &user.name).await?;
            store::add(&system, user).await
        };
        administer(directory, async |system| Ok(store::atomically(system, add).await?)).await?;
        output.report(&json!({"added": user.name}), || format!("Added {}.", user.attributes()))
    }
}

impl User {
    pub(super) fn attributes(&self) -> Attributes {
        let roles = self.roles.iter().map(|role| ("role", role));
        let affiliations =
            self.affiliations.iter().map(|organisation| ("affiliation", organisation));
        roles.chain(affiliations).chain([("userId", &self.name)]).collect()
    }

    /// The user, if the password is theirs. It takes as long where there is no such user.
    pub(super) fn verified(user: Option<Self>, password: &str) -> Option<Self> {
        let Some(user) = user else { return hash_password(password).ok().and(None) };
        let stored = PasswordHash::new(&user.password_hash).ok()?;
        (Argon2::default().verify_password(password.as_bytes(), &stored).is_ok() && !user.disabled)
            .then_some(user)
    }
}

fn check_role(role: &str) -> Result<()> {
    if [FIREWALL, SMC].contains(&role) {
        return Err(Error::invalid(format!("the role `{role}` is for machines")));
    }
    check_name("a role", role)
}

fn hash_password(password: &str) -> Result<String> {
    Ok(Argon2::default().hash_password(password.as_bytes()).map_err(Error::invalid)?.to_string())
}

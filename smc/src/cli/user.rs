//! `smc user`.

use std::path::Path;

use console::{Output, Password, table};
use serde_json::json;
use space::{Error, Handle, Query, Result};

use super::local_access::with_system_access;
use crate::identity::{User, hash_password};
use crate::model::ids::{OrganisationId, UserId};
use crate::model::store;

#[derive(clap::Subcommand)]
pub(super) enum UserCommand {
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
        /// For a job, which enters only with a token from `smc token add`
        #[arg(long, conflicts_with = "password_stdin")]
        no_password: bool,
    },
    /// List the users, with those who have come by single sign-on
    List,
    /// Replace a user's roles or organisations, and end their logins
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Set {
        name: String,
        /// May be repeated
        #[arg(long = "role", value_name = "R", group = "change")]
        roles: Vec<String>,
        /// May be repeated
        #[arg(long = "affiliation", value_name = "ORG", group = "change")]
        affiliations: Vec<String>,
    },
    /// Give a user a new password, and end their logins
    Password {
        name: String,
        #[command(flatten)]
        password: Password,
    },
    /// Shut a user out at once, until they are enabled
    Disable { name: String },
    /// Let a disabled user log in again
    Enable { name: String },
    /// Remove a user at once, with their tokens
    Remove { name: String },
}

impl UserCommand {
    pub(super) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        // Asked for first, so that the folder is not held while someone types.
        let password_hash = match &self {
            Self::Add {
                password,
                no_password: false,
                ..
            }
            | Self::Password { password, .. } => Some(hash_password(&password.read("Password")?)?),
            _ => None,
        };

        with_system_access(directory, async |system| {
            self.carry_out(system, password_hash, output).await
        })
        .await
    }

    async fn carry_out(
        self,
        system: &Handle,
        password_hash: Option<String>,
        output: Output,
    ) -> anyhow::Result<()> {
        let changed = match self {
            Self::List => return list(system, output).await,
            Self::Add {
                name,
                roles,
                affiliations,
                ..
            } => {
                let user = User {
                    name: UserId::new(name),
                    roles,
                    affiliations: affiliations.into_iter().map(OrganisationId::new).collect(),
                    password_hash,
                    ..User::default()
                };
                return add(system, user, output).await;
            }
            Self::Remove { name } => return remove(system, &UserId::new(name), output).await,
            Self::Set {
                name,
                roles,
                affiliations,
            } => {
                let set = |user: &mut User| {
                    if !roles.is_empty() {
                        user.roles = roles;
                    }
                    if !affiliations.is_empty() {
                        user.affiliations =
                            affiliations.into_iter().map(OrganisationId::new).collect();
                    }
                };
                change_built_in(system, &UserId::new(name), set).await?
            }
            Self::Password { name, .. } => {
                let set = |user: &mut User| user.password_hash = password_hash;
                change_built_in(system, &UserId::new(name), set).await?
            }
            Self::Disable { name } => {
                change_any(system, &UserId::new(name), |user| user.disabled = true).await?
            }
            Self::Enable { name } => {
                change_any(system, &UserId::new(name), |user| user.disabled = false).await?
            }
        };

        output.report(&describe(&changed), || {
            format!(
                "Changed {}, who is {}.",
                changed.attributes(),
                state(&changed)
            )
        })
    }
}

async fn add(system: &Handle, user: User, output: Output) -> anyhow::Result<()> {
    let user = user.add(system).await?;
    output.report(&json!({"added": user.name}), || {
        format!("Added {}.", user.attributes())
    })
}

async fn remove(system: &Handle, name: &UserId, output: Output) -> anyhow::Result<()> {
    let user: Option<User> = store::get(system, name).await?;
    if user.is_some_and(|user| user.issuer.is_some()) {
        console::note(format!(
            "warning: {name} can come back by single sign-on, unless the provider stops them too"
        ));
    }

    User::remove(system, name).await?;
    output.report(&json!({"removed": name}), || format!("Removed {name}."))
}

/// Changes a user, unless they come by single sign-on.
async fn change_built_in(
    system: &Handle,
    name: &UserId,
    change: impl FnOnce(&mut User),
) -> Result<User> {
    User::change(system, name, |user| {
        if let Some(issuer) = &user.issuer {
            return Err(Error::invalid(format!(
                "{name} comes from {issuer}; change them there"
            )));
        }
        change(user);
        Ok(())
    })
    .await
}

async fn change_any(
    system: &Handle,
    name: &UserId,
    change: impl FnOnce(&mut User),
) -> Result<User> {
    User::change(system, name, |user| {
        change(user);
        Ok(())
    })
    .await
}

async fn list(system: &Handle, output: Output) -> anyhow::Result<()> {
    let mut users: Vec<User> = store::select(system, Query::all()).await?;
    users.sort_by(|a, b| a.name.cmp(&b.name));

    let rows = users.iter().map(|user| {
        let organisations: Vec<&str> = user
            .affiliations
            .iter()
            .map(OrganisationId::as_str)
            .collect();
        [
            user.name.to_string(),
            user.roles.join(","),
            organisations.join(","),
            login(user).to_owned(),
            state(user).to_owned(),
        ]
    });

    output.report(&users.iter().map(describe).collect::<Vec<_>>(), || {
        table(["NAME", "ROLES", "ORGANISATIONS", "LOGIN", "STATE"], rows)
    })
}

fn describe(user: &User) -> serde_json::Value {
    let User {
        name,
        roles,
        affiliations,
        disabled,
        ..
    } = user;

    json!({"name": name, "roles": roles, "affiliations": affiliations, "login": login(user), "disabled": disabled})
}

/// How the user logs in.
fn login(user: &User) -> &'static str {
    if user.issuer.is_some() {
        "sso"
    } else if user.password_hash.is_some() {
        "password"
    } else {
        "token"
    }
}

fn state(user: &User) -> &'static str {
    if user.disabled { "disabled" } else { "enabled" }
}

//! `smc token`.

use std::path::Path;
use std::time::Duration;

use console::{Output, table};
use serde_json::json;
use space::{Handle, Query};

use super::local_access::with_system_access;
use crate::identity::{JobToken, add_job_token, revoke_job_token};
use crate::model::store;

#[derive(clap::Subcommand)]
pub(crate) enum TokenCommand {
    /// Print a new token, which is shown only this once
    Add {
        /// What it is for
        name: String,
        /// Whom it acts as
        #[arg(long, value_name = "NAME")]
        user: String,
        /// How long it is valid
        #[arg(long, value_name = "TIME", default_value = "90d", value_parser = humantime::parse_duration)]
        expires: Duration,
    },
    /// List the tokens, without their secrets
    List,
    /// Revoke a token at once
    Revoke {
        name: String,
        #[arg(long, value_name = "NAME")]
        user: String,
    },
}

impl TokenCommand {
    pub(crate) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        with_system_access(directory, async |system| match self {
            Self::Add {
                name,
                user,
                expires,
            } => {
                let (token, expires) = add_job_token(system, user, name, expires).await?;
                output.report(&json!({"token": token, "expires": expires}), || &token)
            }
            Self::List => list(system, output).await,
            Self::Revoke { name, user } => {
                let key = revoke_job_token(system, &user, &name).await?;
                output.report(&json!({"revoked": name, "user": user}), || {
                    format!("Revoked {key}.")
                })
            }
        })
        .await
    }
}

async fn list(system: &Handle, output: Output) -> anyhow::Result<()> {
    let mut tokens: Vec<JobToken> = store::select(system, Query::all()).await?;
    tokens.sort_by_key(store::Record::key);

    let described = tokens.iter().map(
        |JobToken {
             user,
             name,
             created,
             expires,
             ..
         }| { json!({"user": user, "name": name, "created": created, "expires": expires}) },
    );

    let rows = tokens.iter().map(
        |JobToken {
             user,
             name,
             created,
             expires,
             ..
         }| {
            [
                user.clone(),
                name.clone(),
                format!("{created:.0}"),
                format!("{expires:.0}"),
            ]
        },
    );

    output.report(&described.collect::<Vec<_>>(), || {
        table(["USER", "NAME", "CREATED", "EXPIRES"], rows)
    })
}

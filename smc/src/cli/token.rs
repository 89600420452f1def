//! `smc token`.

use std::path::Path;
use std::time::Duration;

use console::{Output, table};
use serde_json::json;
use space::{Handle, Query};

use super::local_access::with_system_access;
use crate::identity::{JobToken, JobTokenKey};
use crate::model::ids::{JobTokenName, UserId};
use crate::model::store;

#[derive(clap::Subcommand)]
pub(super) enum TokenCommand {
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
    pub(super) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        with_system_access(directory, async |system| match self {
            Self::Add {
                name,
                user,
                expires,
            } => {
                let user = UserId::new(user);
                let name = JobTokenName::new(name);
                let (token, expires) = JobToken::issue(system, user, name, expires).await?;
                output.report(&json!({"token": token, "expires": expires}), || &token)
            }
            Self::List => list(system, output).await,
            Self::Revoke { name, user } => {
                let key = JobTokenKey::new(&UserId::new(&user), &JobTokenName::new(&name));
                JobToken::revoke(system, &key).await?;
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

    let mut objects = Vec::new();
    let mut rows = Vec::new();
    for token in tokens {
        let JobToken {
            user,
            name,
            created,
            expires,
            ..
        } = token;
        objects.push(json!({"user": user, "name": name, "created": created, "expires": expires}));
        rows.push([
            user.to_string(),
            name.to_string(),
            format!("{created:.0}"),
            format!("{expires:.0}"),
        ]);
    }

    output.report(&objects, || {
        table(["USER", "NAME", "CREATED", "EXPIRES"], rows)
    })
}

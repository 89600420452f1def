//! `smc keys`.

use std::path::Path;

use console::Output;
use serde_json::json;

use super::local_access::with_system_access;
use crate::identity::rotate_token_key;
use crate::settings::Settings;

#[derive(clap::Subcommand)]
pub(super) enum KeysCommand {
    /// Sign logins with a new key; those who are logged in stay so
    Rotate {
        /// Distrust the earlier keys at once, which logs everyone out
        #[arg(long)]
        log_out: bool,
    },
}

impl KeysCommand {
    pub(super) async fn run(self, directory: &Path, output: Output) -> anyhow::Result<()> {
        let Self::Rotate { log_out } = self;
        let token_lifetime = Settings::read(directory)?.login.token_lifetime.0;
        let grace = if log_out { None } else { Some(token_lifetime) };
        with_system_access(directory, async |system| {
            Ok(rotate_token_key(system, grace).await?)
        })
        .await?;

        let message = if log_out {
            "Logins are signed with a new key, and everyone must log in again."
        } else {
            "Logins are signed with a new key. Earlier logins last until they expire."
        };
        output.report(&json!({"rotated": true, "logged_out": log_out}), || message)
    }
}

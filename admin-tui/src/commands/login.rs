//! `login` and `logout`.

use std::path::PathBuf;

use anyhow::Context;
use console::Output;
use serde_json::json;

use crate::client::wording::local_time;
use crate::client::{Profile, Profiles};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Where the SMC is; without it, log in again with the saved profile
    #[arg(value_name = "HOST:PORT", requires_all = ["ca", "user"])]
    address: Option<String>,
    /// The SMC's ca.pem
    #[arg(long, value_name = "FILE", requires = "address")]
    ca: Option<PathBuf>,
    #[arg(long, value_name = "NAME", requires = "address")]
    user: Option<String>,
    #[command(flatten)]
    password: console::Password,
}

impl Arguments {
    pub(crate) async fn run(
        self,
        profile_name: Option<&str>,
        output: Output,
    ) -> anyhow::Result<()> {
        let (name, mut profile) = match (self.address, self.ca, self.user) {
            (Some(address), Some(ca), Some(user)) => {
                let profile = Profile {
                    user,
                    addresses: vec![address],
                    ca_pem: text::read(&ca)?,
                    ..Profile::default()
                };
                space::net::Dialer::new(&profile.ca_pem, None)
                    .with_context(|| ca.display().to_string())?;
                (profile_name.map_or_else(|| profile.default_name(), str::to_owned), profile)
            }
            _ => saved(profile_name)?,
        };
        profile.log_in(&self.password.read("Password")?).await?;
        Profiles::save(&name, &profile)?;
        output.report(
            &json!({"user": profile.user, "profile": name, "expires": profile.expires}),
            || {
                format!(
                    "Logged in as {} until {}.",
                    profile.user,
                    profile.expires.map(local_time).unwrap_or_default()
                )
            },
        )
    }
}

pub(crate) fn log_out(profile_name: Option<&str>) -> anyhow::Result<()> {
    let (name, profile) = saved(profile_name)?;
    Profiles::save(&name, &Profile { token: None, expires: None, ..profile })
}

fn saved(name: Option<&str>) -> anyhow::Result<(String, Profile)> {
    let profiles = Profiles::load()?;
    let (name, profile) = profiles.choose(name)?;
    Ok((name.to_owned(), profile.clone()))
}

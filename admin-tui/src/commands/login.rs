//! `login`, `logout` and `password`.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use console::{Output, Password, note};
use serde_json::json;

use crate::client::wording::local_time;
use crate::client::{NamedProfile, Profile, Profiles};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("who").multiple(true))]
pub(crate) struct Arguments {
    /// Where the SMC is; without it, log in again with the saved profile
    #[arg(value_name = "HOST:PORT", requires_all = ["ca", "who"])]
    address: Option<String>,
    /// The SMC's ca.pem
    #[arg(long, value_name = "FILE", requires = "address")]
    ca: Option<PathBuf>,
    /// Log in as this user, with a password
    #[arg(long, value_name = "NAME", requires = "address", group = "who")]
    user: Option<String>,
    #[command(flatten)]
    password: Password,
    /// Sign on at your organisation's identity provider, in a browser on any device
    #[arg(long, group = "who", conflicts_with_all = ["user", "password_stdin"])]
    sso: bool,
    /// Use a token from `smc token add`, or with --sso an ID token; - is standard input
    #[arg(long, value_name = "FILE", group = "who", conflicts_with_all = ["user", "password_stdin"])]
    token_file: Option<PathBuf>,
}

impl Arguments {
    pub(crate) async fn run(
        self,
        profile_name: Option<&str>,
        output: Output,
    ) -> anyhow::Result<()> {
        let (name, mut profile) = match self.address.zip(self.ca) {
            Some((address, ca)) => {
                let profile = Profile {
                    user: self.user.unwrap_or_default(),
                    addresses: vec![address],
                    ca_pem: text::read(&ca)?,
                    ..Profile::default()
                };

                // A file that is no certificate is reported before a password is asked for.
                space::net::Dialer::new(&profile.ca_pem, None)
                    .with_context(|| ca.display().to_string())?;
                (profile_name.map(str::to_owned), profile)
            }
            None => {
                let NamedProfile { name, profile } = load_profile(profile_name)?;
                (Some(name), profile)
            }
        };

        let show_code = |page: &str, code: &str| {
            note(format!(
                "To log in, open {page} and confirm the code {code}"
            ))
        };

        match self.token_file.as_deref().map(read_token).transpose()? {
            Some(token) if self.sso => profile.sign_on_with_id_token(token).await?,
            Some(token) => profile.use_job_token(token).await?,
            None if self.sso || profile.sso => profile.sign_on(show_code).await?,
            None => profile.log_in(&self.password.read("Password")?).await?,
        }

        let name = name.unwrap_or_else(|| profile.default_name());
        Profiles::save(&name, &profile)?;
        let until = profile
            .expires
            .map(|time| format!(" until {}", local_time(time)));

        output.report(
            &json!({"user": profile.user, "profile": name, "expires": profile.expires}),
            || {
                format!(
                    "Logged in as {}{}.",
                    profile.user,
                    until.unwrap_or_default()
                )
            },
        )
    }
}

pub(crate) fn log_out(profile_name: Option<&str>) -> anyhow::Result<()> {
    let NamedProfile { name, mut profile } = load_profile(profile_name)?;
    profile.token = None;
    profile.expires = None;
    Profiles::save(&name, &profile)
}

pub(crate) async fn change_password(
    source: Password,
    profile_name: Option<&str>,
    output: Output,
) -> anyhow::Result<()> {
    let NamedProfile { name, mut profile } = load_profile(profile_name)?;
    profile.check_has_password()?;

    let (current, new) = if source.password_stdin {
        let input = text::read(Path::new("-"))?;
        let lines: Vec<&str> = input.lines().collect();
        match lines[..] {
            [current, new, ..] if !new.is_empty() => (current.to_owned(), new.to_owned()),
            _ => bail!("give two lines: the current password, then the new one"),
        }
    } else {
        let current = source.read("Current password")?;
        let new = source.read("New password")?;
        ensure!(
            new == source.read("New password again")?,
            "the two differ; nothing was changed"
        );
        (current, new)
    };

    profile.change_password(current, new).await?;
    Profiles::save(&name, &profile)?;

    output.report(
        &json!({"changed": profile.user}),
        || "The password is changed, and your other logins have ended.",
    )
}

fn read_token(path: &Path) -> anyhow::Result<String> {
    let token = protocol::gate::unwrapped(&text::read(path)?);
    ensure!(!token.is_empty(), "{} holds no token", path.display());
    Ok(token)
}

fn load_profile(name: Option<&str>) -> anyhow::Result<NamedProfile> {
    Ok(Profiles::load()?.choose_named(name)?)
}

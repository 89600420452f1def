//! Saved logins, under `$XDG_CONFIG_HOME/spacewall`.

use std::collections::BTreeMap;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::Context;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use space::{Error, ErrorKind};

const FILE: &str = "profiles.toml";

/// The contents of `profiles.toml`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Profiles {
    /// The one that was last logged in with.
    pub current: Option<String>,
    #[serde(rename = "profile")]
    pub all: BTreeMap<String, Profile>,
}

/// One user's login at one SMC.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    pub user: String,
    /// Each `HOST:PORT` of the SMC.
    pub addresses: Vec<String>,
    pub ca_pem: String,
    pub token: Option<String>,
    pub expires: Option<Timestamp>,
    /// Whether it logs in at the SMC's identity provider.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sso: bool,
}

/// A profile, with the name that it is saved under.
#[derive(Clone)]
pub(crate) struct NamedProfile {
    pub(crate) name: String,
    pub(crate) profile: Profile,
}

impl Profiles {
    /// Reads the saved profiles. There are none if the file is missing.
    pub fn load() -> anyhow::Result<Self> {
        let path = config_folder()?.join(FILE);
        match text::read(&path) {
            Err(error) if error.is_not_found() => Ok(Self::default()),
            source => Ok(text::from_toml(&path.to_string_lossy(), &source?)?),
        }
    }

    /// The profile of that name, or else the current one, with its name.
    pub fn choose(&self, name: Option<&str>) -> Result<(&str, &Profile), Error> {
        let wanted = name.or(self.current.as_deref()).ok_or_else(not_logged_in)?;
        let (name, profile) = self.all.get_key_value(wanted).ok_or_else(|| {
            let message =
                format!("there is no profile `{wanted}`; make it with `admin-tui login --profile`");
            Error::new(ErrorKind::Unauthenticated, message)
        })?;
        Ok((name, profile))
    }

    /// As [`Self::choose`], but a copy.
    pub(crate) fn choose_named(&self, name: Option<&str>) -> Result<NamedProfile, Error> {
        let (name, profile) = self.choose(name)?;
        Ok(NamedProfile {
            name: name.to_owned(),
            profile: profile.clone(),
        })
    }

    /// Stores a profile and makes it the current one.
    pub fn save(name: &str, profile: &Profile) -> anyhow::Result<()> {
        let mut profiles = Self::load()?;
        profiles.all.insert(name.to_owned(), profile.clone());
        profiles.current = Some(name.to_owned());
        write_config_file(FILE, toml::to_string(&profiles)?.as_bytes())
    }
}

impl Profile {
    /// The name that a profile gets unless it is given one.
    pub(crate) fn default_name(&self) -> String {
        format!("{}@{}", self.user, self.first_address())
    }

    /// The address of the SMC that the user gave.
    pub(crate) fn first_address(&self) -> &str {
        self.addresses.first().map_or("", String::as_str)
    }

    pub(crate) fn has_valid_token(&self, now: Timestamp) -> bool {
        self.token.is_some() && self.expires.is_none_or(|expires| expires > now)
    }

    /// Whether both are for the same user of the same SMC.
    pub(crate) fn is_same_user(&self, other: &Self) -> bool {
        self.user == other.user && self.ca_pem == other.ca_pem
    }
}

pub(super) fn config_folder() -> anyhow::Result<PathBuf> {
    let config_home = match std::env::var_os("XDG_CONFIG_HOME") {
        Some(path) if !path.is_empty() => PathBuf::from(path),
        _ => std::env::home_dir()
            .context("set HOME or XDG_CONFIG_HOME")?
            .join(".config"),
    };
    Ok(config_home.join("spacewall"))
}

/// Writes a file in the configuration folder that only the user can read.
pub(super) fn write_config_file(name: &str, contents: &[u8]) -> anyhow::Result<()> {
    let folder = config_folder()?;
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)
        .with_context(|| format!("cannot create {}", folder.display()))?;
    Ok(text::write_private(&folder.join(name), contents)?)
}

pub(super) fn not_logged_in() -> Error {
    Error::new(
        ErrorKind::Unauthenticated,
        "you are not logged in; log in with `admin-tui login`",
    )
}

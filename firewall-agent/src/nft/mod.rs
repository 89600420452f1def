//! Runs the `nft` program. Every change to the kernel's rules is a [`Batch`] that goes through
//! here.

mod batch;

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fmt};

use ruleset::TABLE;
use serde_json::Value;
use tokio::process::Command;

pub(crate) use self::batch::Batch;
use crate::subprocess;

/// A run gets one more second for so much input. nft is far faster, so only a hang times out.
const BYTES_PER_SECOND: usize = 200_000;
/// Where to look for `nft` after `PATH`.
const SYSTEM_FOLDERS: [&str; 3] = ["/usr/sbin", "/sbin", "/usr/local/sbin"];

/// Why `nft` gave no result.
#[derive(Debug)]
pub(crate) enum Error {
    NotInstalled,
    Run(subprocess::Error),
}

impl Error {
    pub(crate) fn is_timeout(&self) -> bool {
        matches!(self, Self::Run(subprocess::Error::TimedOut(_)))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotInstalled => {
                formatter.write_str("nft is not installed; install the package nftables")
            }
            Self::Run(error) => write!(formatter, "nft: {error}"),
        }
    }
}

impl std::error::Error for Error {}

#[derive(Clone, Copy)]
pub(crate) struct Nft {
    /// For a small batch; a large one gets longer.
    pub(crate) timeout: Duration,
}

impl Nft {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self { timeout }
    }

    /// Carries out the batch, as one transaction.
    pub(crate) async fn apply(self, batch: &Batch<'_>) -> Result<(), Error> {
        self.run(&["-j", "-f", "-"], batch.json()).await?;
        Ok(())
    }

    /// Asks the kernel whether it would take the batch, and changes nothing.
    pub(crate) async fn check(self, batch: &Batch<'_>) -> Result<(), Error> {
        self.run(&["-c", "-j", "-f", "-"], batch.json()).await?;
        Ok(())
    }

    /// Lists our table without its sets' elements. `None` if that fails in any way.
    ///
    /// The listing stays untyped: the `nftables` crate refuses all of it for one unknown construct.
    pub(crate) async fn list_table(self) -> Option<Value> {
        let arguments = ["-j", "-t", "list", "table", "inet", TABLE];
        let listing = self.run(&arguments, "").await.ok()?;
        serde_json::from_slice(&listing).ok()
    }

    /// nft's version, such as `1.0.6`.
    pub(crate) async fn version(self) -> Result<String, Error> {
        let output = self.run(&["--version"], "").await?;
        let output = String::from_utf8_lossy(&output);
        let version = output
            .split_whitespace()
            .find_map(|word| word.strip_prefix('v'));

        Ok(version.unwrap_or(output.trim()).to_owned())
    }

    async fn run(self, arguments: &[&str], input: &str) -> Result<Vec<u8>, Error> {
        let program = find_nft().ok_or(Error::NotInstalled)?;
        let timeout = self.timeout + Duration::from_secs((input.len() / BYTES_PER_SECOND) as u64);

        subprocess::run(Command::new(program).args(arguments), input, timeout)
            .await
            .map_err(Error::Run)
    }
}

fn find_nft() -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();

    env::split_paths(&path)
        .chain(SYSTEM_FOLDERS.map(PathBuf::from))
        .map(|folder| folder.join("nft"))
        .find(|candidate| is_executable(candidate))
}

fn is_executable(path: &Path) -> bool {
    path.metadata()
        .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

//! Runs `nft`, with a deadline, and keeps its own words when it fails.

use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Output, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

/// Far below what nft manages, so that only a hang runs out of time.
const BYTES_PER_SECOND: usize = 200_000;

/// A program was killed after this long.
#[derive(Debug)]
pub(crate) struct TimedOut(Duration);

impl std::fmt::Display for TimedOut {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            formatter,
            "it did not finish within {}",
            humantime::format_duration(self.0)
        )
    }
}

impl std::error::Error for TimedOut {}

#[derive(Clone, Copy)]
pub(crate) struct Nft {
    pub(crate) timeout: Duration,
}

impl Nft {
    pub(crate) async fn apply(self, document: &str) -> anyhow::Result<()> {
        self.run(&["-j", "-f", "-"], document).await.map(drop)
    }

    pub(crate) async fn check(self, document: &str) -> anyhow::Result<()> {
        self.run(&["-c", "-j", "-f", "-"], document).await.map(drop)
    }

    /// Such as `1.0.6`.
    pub(crate) async fn version(self) -> anyhow::Result<String> {
        let said = String::from_utf8_lossy(&self.run(&["--version"], "").await?).into_owned();
        let version = said
            .split_whitespace()
            .find_map(|word| word.strip_prefix('v'));

        Ok(version.unwrap_or(said.trim()).to_owned())
    }

    pub(crate) async fn run(self, arguments: &[&str], input: &str) -> anyhow::Result<Vec<u8>> {
        let time = self.timeout + Duration::from_secs((input.len() / BYTES_PER_SECOND) as u64);
        run(Command::new(find()?).args(arguments), input, time)
            .await
            .context("nft")
    }
}

fn find() -> anyhow::Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders =
        env::split_paths(&path).chain(["/usr/sbin", "/sbin", "/usr/local/sbin"].map(PathBuf::from));

    let is_program = |path: &PathBuf| {
        path.metadata()
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };

    folders
        .map(|folder| folder.join("nft"))
        .find(is_program)
        .context("nft is not installed; install the package nftables")
}

/// Runs any program to its end, and returns what it printed. If time runs out, it and its children are killed.
pub(crate) async fn run(
    command: &mut Command,
    input: &str,
    time: Duration,
) -> anyhow::Result<Vec<u8>> {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .process_group(0)
        .kill_on_drop(true);

    let mut child = command.spawn().context("cannot start it")?;
    let group = child.id().and_then(|id| i32::try_from(id).ok());
    let mut stdin = child.stdin.take();
    let feed = async move {
        if let Some(stdin) = &mut stdin {
            // If it stops reading, its status says why.
            stdin.write_all(input.as_bytes()).await.ok();
        }
    };

    let finished = async { tokio::join!(feed, child.wait_with_output()).1 };
    let Output {
        status,
        stdout,
        stderr,
    } = tokio::select! {
        output = finished => output?,
        () = tokio::time::sleep(time) => {
            group.map(|group| killpg(Pid::from_raw(group), Signal::SIGKILL));
            bail!(TimedOut(time));
        }
    };

    if !status.success() {
        let words = String::from_utf8_lossy(if stderr.is_empty() { &stdout } else { &stderr });
        let mut lines: Vec<&str> = words
            .lines()
            .map(|line| line.trim_start_matches("internal:0:0-0: "))
            .filter(|line| !line.is_empty())
            .collect();
        lines.dedup();
        lines.truncate(6);

        bail!(if lines.is_empty() {
            status.to_string()
        } else {
            protocol::event::shortened(&lines.join("\n"))
        });
    }

    Ok(stdout)
}

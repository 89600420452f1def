//! Runs another program with a timeout: `nft`, or a health check's command.

use std::process::{Output, Stdio};
use std::time::Duration;
use std::{fmt, io};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

/// The most lines of a failed program's output that its error quotes.
const MAX_QUOTED_LINES: usize = 6;

/// Why a program gave no result.
#[derive(Debug)]
pub(crate) enum Error {
    Spawn(io::Error),
    Wait(io::Error),
    /// It was killed after this long.
    TimedOut(Duration),
    /// It ended in failure. This is the start of what it printed, or else its exit status.
    Failed(String),
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Spawn(error) => write!(formatter, "cannot start it: {error}"),
            Self::Wait(error) => write!(formatter, "{error}"),
            Self::TimedOut(timeout) => write!(
                formatter,
                "it did not finish within {}",
                humantime::format_duration(*timeout)
            ),
            Self::Failed(message) => formatter.write_str(message),
        }
    }
}

impl std::error::Error for Error {}

/// Runs a program to its end, and returns its standard output. If time runs out, it and its
/// children are killed.
pub(crate) async fn run(
    command: &mut Command,
    input: &str,
    timeout: Duration,
) -> Result<Vec<u8>, Error> {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .process_group(0)
        .kill_on_drop(true);

    let mut child = command.spawn().map_err(Error::Spawn)?;
    let group = child.id().and_then(|id| i32::try_from(id).ok());

    let mut stdin = child.stdin.take();
    let feed = async move {
        if let Some(stdin) = &mut stdin {
            // If it stops reading, its status says why.
            stdin.write_all(input.as_bytes()).await.ok();
        }
    };
    let finished = async { tokio::join!(feed, child.wait_with_output()).1 };

    let output = tokio::select! {
        output = finished => output.map_err(Error::Wait)?,
        () = tokio::time::sleep(timeout) => {
            if let Some(group) = group {
                killpg(Pid::from_raw(group), Signal::SIGKILL).ok();
            }
            return Err(Error::TimedOut(timeout));
        }
    };

    if output.status.success() {
        Ok(output.stdout)
    } else {
        Err(Error::Failed(failure_message(&output)))
    }
}

fn failure_message(output: &Output) -> String {
    let printed = if output.stderr.is_empty() {
        &output.stdout
    } else {
        &output.stderr
    };
    let printed = String::from_utf8_lossy(printed);

    // nft starts each error in JSON input with a position that says nothing.
    let mut lines: Vec<&str> = printed
        .lines()
        .map(|line| line.trim_start_matches("internal:0:0-0: "))
        .filter(|line| !line.is_empty())
        .collect();
    lines.dedup();
    lines.truncate(MAX_QUOTED_LINES);

    if lines.is_empty() {
        output.status.to_string()
    } else {
        protocol::event::shortened(&lines.join("\n"))
    }
}

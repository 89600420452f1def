//! The importer's access to this machine: included files, and `nft` in a throwaway namespace.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use ruleset::import::{Dump, Machine};

use super::includes;

const NFT_TIMEOUT: Duration = Duration::from_secs(300);

/// Loads each script and lists the result. `unshare` starts it inside the new namespace.
const LOAD_SCRIPT: &str =
    r#"for script; do nft -f "$script" || exit; done; exec nft -j -p list ruleset"#;

/// The options of `unshare` to try, in order.
/// The machine's root needs no user namespace, and can then load any size in one go.
const UNSHARE_OPTIONS: [&[&str]; 2] = [&["--net"], &["--user", "--map-root-user", "--net"]];

pub(super) struct LocalMachine;

#[derive(Debug, thiserror::Error)]
enum LoadError {
    #[error("{0}; this needs `unshare` and `nft`, or else import the host's `nft -j list ruleset`")]
    CannotRun(#[from] io::Error),
    #[error("nft did not finish in {} s", NFT_TIMEOUT.as_secs())]
    TimedOut,
    #[error("{stderr}\n{status}")]
    Rejected { stderr: String, status: ExitStatus },
}

impl Machine for LocalMachine {
    fn include(&self, from: &str, pattern: &str) -> Result<Vec<Dump>, String> {
        includes::read_included(Path::new(from), Path::new(pattern))
    }

    fn load(&self, scripts: &[String]) -> Result<String, String> {
        load_in_namespace(scripts).map_err(|error| error.to_string())
    }
}

/// Loads the scripts in a new network namespace, and returns its rule set as JSON.
fn load_in_namespace(scripts: &[String]) -> Result<String, LoadError> {
    let folder = tempfile::tempdir()?;
    let path = |name: &str| folder.path().join(name);

    let mut command = unshare(working_unshare_options()?);
    command
        .args(["sh", "-c", LOAD_SCRIPT, "sh"])
        .current_dir(folder.path());
    for (index, script) in scripts.iter().enumerate() {
        fs::write(path(&index.to_string()), script)?;
        command.arg(format!("./{index}"));
    }

    command.stdout(File::create(path("out"))?);
    command.stderr(File::create(path("err"))?);
    let status = wait_or_kill(command.spawn()?)?;

    let read =
        |name| fs::read(path(name)).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if status.success() {
        Ok(read("out")?)
    } else {
        let stderr = read("err")?;
        Err(LoadError::Rejected { stderr, status })
    }
}

fn unshare(options: &[&str]) -> Command {
    let search_path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default());

    let mut command = Command::new("unshare");
    command
        .args(options)
        .stdin(Stdio::null())
        .env("LC_ALL", "C")
        .env("PATH", search_path);
    command
}

/// The first options under which `nft` runs. If none work, the error is the last one's.
fn working_unshare_options() -> io::Result<&'static [&'static str]> {
    let mut last_error = String::new();
    for options in UNSHARE_OPTIONS {
        match unshare(options).args(["nft", "list", "tables"]).output() {
            Ok(output) if output.status.success() => return Ok(options),
            Ok(output) => last_error = String::from_utf8_lossy(&output.stderr).into_owned(),
            Err(error) => last_error = error.to_string(),
        }
    }

    Err(io::Error::other(last_error.trim()))
}

fn wait_or_kill(mut child: Child) -> Result<ExitStatus, LoadError> {
    let deadline = Instant::now() + NFT_TIMEOUT;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        if Instant::now() >= deadline {
            child.kill()?;
            child.wait()?;
            return Err(LoadError::TimedOut);
        }

        thread::sleep(Duration::from_millis(10));
    }
}

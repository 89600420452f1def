//! Runs the lab in namespaces of its own, so that it cannot touch the machine's network or
//! firewall and so that every process in it ends when it does.

use std::process::{self, Command};
use std::time::Duration;
use std::{env, thread};

use nix::mount::{MsFlags, mount};

/// A scenario that takes longer counts as hung.
const SCENARIO_TIMEOUT: Duration = Duration::from_secs(420);
/// The environment variable that marks a process as started in a sandbox.
const INSIDE_VARIABLE: &str = "SPACEWALL_SANDBOX";

/// Which root the sandbox runs as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    /// The root of a new user namespace. `nft` is more restricted there.
    User,
    /// The machine's root, as in production, if the caller is root. Otherwise the same as `User`.
    Native,
}

/// Runs the body of the calling `#[test]` in a new sandbox.
pub fn sandboxed(body: impl FnOnce()) {
    if prepare_if_inside() {
        thread::spawn(|| {
            thread::sleep(SCENARIO_TIMEOUT);
            eprintln!("the scenario hangs");
            process::exit(1);
        });
        return body();
    }

    // Run this one test again, as the first process of a sandbox.
    let current = thread::current();
    let test = current.name().expect("the test harness names its threads");
    let output = relaunch(Privilege::User)
        .args([test, "--exact", "--nocapture"])
        .output()
        .expect("run unshare (util-linux)");

    let stdout = String::from_utf8_lossy(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && stdout.contains(" 1 passed"),
        "{stdout}{stderr}"
    );

    eprint!("{stderr}");
}

/// Restarts this program in a new sandbox, and returns only there.
pub fn enter_sandbox(privilege: Privilege) {
    if prepare_if_inside() {
        return;
    }

    let status = relaunch(privilege)
        .args(env::args_os().skip(1))
        .status()
        .expect("run unshare (util-linux)");
    process::exit(status.code().unwrap_or(1));
}

/// A command that starts this program again in new namespaces.
fn relaunch(privilege: Privilege) -> Command {
    let unshare = || {
        let mut command = Command::new("unshare");
        if privilege == Privilege::User || !nix::unistd::geteuid().is_root() {
            command.args(["--user", "--map-root-user"]);
        }
        command.args(["--net", "--mount", "--pid", "--mount-proc", "--kill-child"]);
        command
    };

    let trial = unshare()
        .arg("true")
        .output()
        .expect("run unshare (util-linux)");

    assert!(
        trial.status.success(),
        "the lab needs user, network, mount and PID namespaces, and this machine refuses them: {}\
         In a container, run it privileged. On Ubuntu, set kernel.apparmor_restrict_unprivileged_userns=0.",
        String::from_utf8_lossy(&trial.stderr)
    );

    let mut command = unshare();
    command
        .arg(env::current_exe().expect("find this program"))
        .env(INSIDE_VARIABLE, "1")
        .env(
            "PATH",
            format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default()),
        )
        .env("TMPDIR", "/run");

    command
}

/// Whether this is the first process of a sandbox. If so, it gets a `/run` and a `/dev/shm` that
/// vanish with it. Programs name their files there by process ids, which every sandbox uses anew.
fn prepare_if_inside() -> bool {
    let inside = is_inside();
    if inside {
        for folder in ["/run", "/dev/shm"] {
            mount(
                Some("lab"),
                folder,
                Some("tmpfs"),
                MsFlags::empty(),
                None::<&str>,
            )
            .expect("mount a private folder");
        }
    }

    inside
}

pub(crate) fn is_inside() -> bool {
    env::var_os(INSIDE_VARIABLE).is_some() && process::id() == 1
}

//! A daemon's systemd unit, as its package installs it.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::note;

/// A daemon's systemd unit, and the state directory that the unit runs it with.
#[derive(Clone, Copy, Debug)]
pub struct Unit {
    name: &'static str,
    directory: &'static str,
}

impl Unit {
    /// `name` is the unit's name, as `systemctl` takes it.
    pub const fn new(name: &'static str, directory: &'static str) -> Self {
        Self { name, directory }
    }

    /// Restarts the unit, now that `directory` is set up. Does nothing unless that is the unit's
    /// own directory, systemd is running and the unit is enabled: the operator then starts the
    /// daemon.
    pub fn start_for(self, directory: &Path) {
        let systemctl = |arguments: [&str; 2]| {
            let mut command = Command::new("systemctl");
            command
                .args(arguments)
                .arg(self.name)
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            command.status().is_ok_and(|status| status.success())
        };

        let is_booted = Path::new("/run/systemd/system").is_dir();
        if directory != Path::new(self.directory)
            || !is_booted
            || !systemctl(["is-enabled", "--quiet"])
        {
            return;
        }

        // Waiting for the job could deadlock under cloud-init, which is a part of the boot.
        if systemctl(["restart", "--no-block"]) {
            note(format!("Starting {}.", self.name));
        } else {
            note(format!(
                "warning: cannot start it; run `systemctl restart {}`",
                self.name
            ));
        }
    }
}

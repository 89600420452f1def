//! A lab host with an agent.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use space::net::{Certified, Dialer, Link};

use crate::{CommandResult, Daemon, Fleet, Host, Smc, program, run};

/// A host's `firewall-agent`: its folder, and its process while it runs.
pub struct Agent {
    /// The firewall's name.
    pub id: String,
    /// The host that it protects.
    pub host: Host,
    /// Its `--dir`.
    pub directory: PathBuf,
    /// The running `firewall-agent run`, if any.
    pub daemon: Option<Daemon>,
}

impl Agent {
    pub(crate) fn new(id: &str, host: Host) -> Self {
        Self {
            id: id.to_owned(),
            host,
            directory: Fleet::path(id),
            daemon: None,
        }
    }

    /// A `firewall-agent` command on its host, with its folder.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.host.netns.command(program("firewall-agent"));
        // The first folder holds the wrapper that `before_nft` makes.
        let path = format!(
            "{}:{}",
            self.directory.with_extension("bin").display(),
            std::env::var("PATH").expect("a PATH")
        );

        command
            .args(arguments)
            .arg("--dir")
            .arg(&self.directory)
            .env("PATH", path);

        // Enrolment would take the session that runs the tests for one on this host.
        command
            .env_remove("SSH_CONNECTION")
            .env_remove("SSH_CLIENT")
            .env_remove("SUDO_USER");

        command
    }

    /// Runs `firewall-agent` to its end.
    pub fn cli(&self, arguments: &[&str]) -> CommandResult {
        run(&mut self.command(arguments), "")
    }

    /// Runs `firewall-agent enroll` with this join token.
    pub fn enrol(&self, token: &str, options: &[&str]) -> CommandResult {
        run(
            self.command(&["enroll", "--token-file", "-"]).args(options),
            token,
        )
    }

    /// Appends lines to `agent.toml`. They take effect at the next start.
    pub fn configure(&self, settings: &str) {
        let path = self.directory.join("agent.toml");
        let existing = fs::read_to_string(&path).expect("read agent.toml");
        fs::write(&path, existing + settings + "\n").expect("write agent.toml");
    }

    /// Starts the agent, after killing any that runs. It does not wait for a connection.
    pub fn start(&mut self) {
        self.kill();
        self.daemon = Some(Daemon::start(
            &mut self.command(&["run"]),
            self.directory.with_extension("log"),
        ));
    }

    /// Ends the agent as `kill -9` does.
    pub fn kill(&mut self) {
        self.daemon = None;
    }

    /// Stops the agent with SIGTERM, which must end it cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        self.daemon.take().expect("the agent runs").stop();
    }

    /// The running `firewall-agent run`.
    pub fn process(&self) -> &Daemon {
        self.daemon.as_ref().expect("the agent runs")
    }

    /// Connects to the SMC with the firewall's own key, as someone who broke into the host could.
    pub async fn impersonate(&self, smc: &Smc) -> space::Result<Link> {
        let identity = fs::read(self.directory.join("identity.json")).expect("read the identity");
        let identity: serde_json::Value = serde_json::from_slice(&identity).expect("parse it");
        let text = |name: &str| identity[name].as_str().unwrap_or_default();

        let own = Certified::from_pem(text("certificate_pem"), text("key_pem"))?;
        let dialer = Dialer::new(text("ca_pem"), Some(own))?;
        let address = smc.address.parse().expect("an address");

        dialer.connect(&[address], None).await
    }

    /// Runs this shell script before each `nft` that the agent starts, with nft's arguments.
    ///
    /// A script can delay nft, or `exit` to take its place.
    pub fn before_nft(&self, script: &str) {
        let path = Fleet::file(
            &format!("{}.bin/nft.new", self.id),
            &format!("#!/bin/sh\n{script}\nPATH=${{PATH#*:}} exec nft \"$@\"\n"),
        );
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).expect("make it executable");
        fs::rename(&path, path.trim_end_matches(".new")).expect("put it in place");
    }

    /// The host's whole rule set, without counts and sets' elements.
    pub fn rules(&self) -> String {
        let mut nft = self.host.netns.command("nft");
        nft.args(["--stateless", "--terse", "list", "ruleset"]);

        run(&mut nft, "").ok()
    }
}

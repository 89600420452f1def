//! A lab host with an agent.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use space::net::{Certified, Dialer, Link};

use crate::{CommandResult, Daemon, Fleet, Host, Smc, program, run};

pub struct Agent {
    pub id: String,
    pub host: Host,
    pub directory: PathBuf,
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

    pub fn cli(&self, arguments: &[&str]) -> CommandResult {
        run(&mut self.command(arguments), "")
    }

    pub fn enrol(&self, token: &str, options: &[&str]) -> CommandResult {
        run(
            self.command(&["enroll", "--token-file", "-"]).args(options),
            token,
        )
    }

    /// Adds to `agent.toml`.
    pub fn configure(&self, settings: &str) {
        let path = self.directory.join("agent.toml");
        let existing = fs::read_to_string(&path).expect("read agent.toml");
        fs::write(&path, existing + settings + "\n").expect("write agent.toml");
    }

    pub fn start(&mut self) {
        self.kill();
        self.daemon = Some(Daemon::start(
            &mut self.command(&["run"]),
            self.directory.with_extension("log"),
        ));
    }

    /// As `kill -9`.
    pub fn kill(&mut self) {
        self.daemon = None;
    }

    /// Stops the agent with SIGTERM, which must end it cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        self.daemon.take().expect("the agent runs").stop();
    }

    pub fn process(&self) -> &Daemon {
        self.daemon.as_ref().expect("the agent runs")
    }

    /// Connects with the firewall's own key, as whoever has captured the host could.
    pub async fn impersonate(&self, smc: &Smc) -> space::Result<Link> {
        let identity = fs::read(self.directory.join("identity.json")).expect("read the identity");
        let identity: serde_json::Value = serde_json::from_slice(&identity).expect("parse it");
        let text = |name: &str| identity[name].as_str().unwrap_or_default();

        let own = Certified::from_pem(text("certificate_pem"), text("key_pem"))?;
        let dialer = Dialer::new(text("ca_pem"), Some(own))?;
        let address = smc.address.parse().expect("an address");

        dialer.connect(&[address], None).await
    }

    /// Has these shell commands run before each `nft` that the agent starts.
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

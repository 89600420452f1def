//! A user of `admin-tui`.

use std::path::PathBuf;
use std::process::Command;

use admin_tui::client::{Client, Profiles};
use serde_json::Value;

use crate::{CommandResult, Daemon, Fleet, Smc, eventually, program, run};

/// A user of `admin-tui`, with a saved login and a configuration folder of their own.
pub struct Admin {
    /// Their user name at the SMC.
    pub name: String,
    /// Their `XDG_CONFIG_HOME`, where their login is saved.
    pub home: PathBuf,
}

impl Admin {
    /// Someone who has not logged in. [`Fleet::user`] also makes their account and logs them in.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            home: Fleet::path(&format!("home-{name}")),
        }
    }

    /// An `admin-tui` command that uses their saved login.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(program("admin-tui"));
        command.args(arguments).env("XDG_CONFIG_HOME", &self.home);
        command
    }

    /// Runs `admin-tui` to its end.
    pub fn cli(&self, arguments: &[&str]) -> CommandResult {
        run(&mut self.command(arguments), "")
    }

    /// Starts `admin-tui` in the background. What it prints goes to `log` in the lab's folder.
    pub fn spawn(&self, arguments: &[&str], log: &str) -> Daemon {
        Daemon::start(&mut self.command(arguments), Fleet::path(log))
    }

    /// Logs in with a password, and saves the login if that succeeds.
    pub fn log_in(&self, smc: &Smc, password: &str) -> CommandResult {
        let mut login = self.command(&["login", &smc.address, "--ca", &smc.ca()]);
        login.args(["--user", &self.name, "--password-stdin"]);

        run(&mut login, password)
    }

    /// A client in this process that uses their saved login.
    pub fn client(&self) -> Client {
        let saved =
            text::read(&self.home.join("spacewall/profiles.toml")).expect("read the profiles");
        let profiles: Profiles = text::from_toml("profiles.toml", &saved).expect("parse them");
        let (_name, profile) = profiles.choose(None).expect("a login");

        Client::new(profile.clone())
    }

    /// Writes a file of their own configuration folder, and returns the folder.
    pub fn write(&self, file: &str, contents: &str) -> String {
        let folder = format!("work-{}", self.name);
        Fleet::file(&format!("{folder}/{file}"), contents);

        Fleet::path(&folder).to_string_lossy().into_owned()
    }

    /// Pushes their folder, with this as its `main.toml`.
    pub fn push(&self, configuration: &str) -> CommandResult {
        self.cli(&["push", &self.write("main.toml", configuration)])
    }

    /// Pushes and deploys, which must succeed. Returns the plan and the outcome.
    #[track_caller]
    pub fn deploy(&self, configuration: &str) -> String {
        self.push(configuration).ok();
        self.cli(&["deploy", "--yes"]).ok()
    }

    /// The firewall's object in `firewalls --json`, or null if it is not listed.
    pub fn firewall(&self, id: &str) -> Value {
        let all = self.cli(&["firewalls", "--json"]).json();
        all.as_array()
            .and_then(|all| all.iter().find(|firewall| firewall["id"] == id))
            .cloned()
            .unwrap_or_default()
    }

    /// Waits until the firewall is online and in this state, such as `in_sync`.
    #[track_caller]
    pub fn await_state(&self, id: &str, state: &str) {
        eventually(&format!("{id} is online and {state}"), || {
            let firewall = self.firewall(id);
            firewall["online"] == true && firewall["state"] == state
        });
    }

    /// The events that `admin-tui events` prints with these options.
    pub fn events(&self, options: &[&str]) -> Vec<Value> {
        let lines = run(self.command(&["events", "--json"]).args(options), "").ok();
        lines
            .lines()
            .map(|line| serde_json::from_str(line).expect("an event"))
            .collect()
    }

    /// Waits until [`Admin::events`] has a wanted one, and returns it.
    #[track_caller]
    pub fn await_event(&self, options: &[&str], is_wanted: impl Fn(&Value) -> bool) -> Value {
        let mut found = None;
        eventually(&format!("an event comes for {options:?}"), || {
            found = self.events(options).into_iter().find(&is_wanted);
            found.is_some()
        });
        found.unwrap_or_default()
    }
}

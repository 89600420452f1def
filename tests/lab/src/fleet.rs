//! An SMC with its agents and admins, all of them the real programs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::mount::{MsFlags, mount};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Admin, Agent, CommandResult, Daemon, Host, Network, eventually, program, run};

/// The access policy that the paper gives, for [`Fleet::with`].
pub const PAPER_POLICY: &str = include_str!("../../../policies/paper.policy");
/// The password of every user that [`Fleet::user`] makes.
pub const PASSWORD: &str = "correct horse battery staple";
const PORT: u16 = 7443;
/// The lab's folder. It is on the sandbox's own tmpfs.
const ROOT: &str = "/run/lab";

/// A running SMC on a network, to which a scenario adds firewalls and admins.
pub struct Fleet {
    /// The network that all hosts are on.
    pub network: Network,
    /// The server, at 10.7.3.1.
    pub smc: Smc,
    /// A host without an agent that sends test traffic, from 10.7.2.1 and fd07::201.
    pub client: Host,
    agent_count: u16,
}

/// An `smc`: its folder, and its process while it runs.
pub struct Smc {
    /// The host that it runs on.
    pub host: Host,
    /// Its `--dir`.
    pub directory: PathBuf,
    /// Where agents and admins reach it, as `ADDRESS:PORT`.
    pub address: String,
    /// The running `smc serve`, if any.
    pub daemon: Option<Daemon>,
}

impl Fleet {
    /// Starts an SMC with the default policy and settings.
    pub fn start() -> Self {
        Self::with(None, "")
    }

    /// Starts an SMC with this policy in place of the default, and with `settings` added to
    /// `smc.toml`.
    pub fn with(policy: Option<&str>, settings: &str) -> Self {
        let network = Network::start();
        let mut smc = Smc::init(network.host("smc", 0x0301), "smc", policy, settings);
        smc.start();

        Self {
            client: network.host("client", 0x0201),
            network,
            smc,
            agent_count: 0,
        }
    }

    /// A path in the lab's own folder.
    pub fn path(name: &str) -> PathBuf {
        fs::create_dir_all(ROOT).expect("make the lab's folder");
        Path::new(ROOT).join(name)
    }

    /// Writes a file in the lab's folder, and returns its path.
    pub fn file(name: &str, contents: &str) -> String {
        let path = Self::path(name);
        fs::create_dir_all(path.parent().expect("a folder")).expect("make a folder");
        fs::write(&path, contents).expect("write a file");

        path.to_string_lossy().into_owned()
    }

    /// Moves the lab's folder to the disk that the build is on, so that syncing takes real time.
    ///
    /// Call it before anything is written there. Dropping the result deletes the files.
    pub fn keep_on_disk() -> TempDir {
        let folder = TempDir::new_in(program("smc").with_file_name("")).expect("make a folder");
        mount(
            Some(folder.path()),
            &Self::path(""),
            None::<&str>,
            MsFlags::MS_BIND,
            None::<&str>,
        )
        .expect("mount it");

        folder
    }

    /// Adds a host that is not enrolled. Hosts get 10.7.1.1, 10.7.1.2 and so on, up to 250.
    pub fn host(&mut self, id: &str) -> Agent {
        self.agent_count += 1;
        Agent::new(id, self.network.host(id, 0x0100 + self.agent_count))
    }

    /// Adds a host and enrols it with these `enroll` options. Its agent is not started.
    pub fn enrolled(&mut self, id: &str, organisation: &str, options: &[&str]) -> Agent {
        let agent = self.host(id);
        let token = self.smc.join_token(id, organisation);
        agent.enrol(&token, options).ok();

        agent
    }

    /// Adds an enrolled host, and waits until its agent is online.
    pub fn firewall(&mut self, id: &str, organisation: &str) -> Agent {
        let mut agent = self.enrolled(id, organisation, &[]);
        self.bring_online(&mut agent);
        agent
    }

    /// Starts or restarts the agent, and waits until it is online.
    pub fn bring_online(&self, agent: &mut Agent) {
        agent.start();
        self.await_online(agent);
    }

    /// Waits until both the agent and the SMC say that they are connected.
    pub fn await_online(&self, agent: &Agent) {
        eventually("the agent connects", || {
            agent.cli(&["status", "--json"]).json()["connected"] == true
        });

        let online = format!("key({}) | query(online = true, 1)", agent.id);
        self.smc
            .cli(&["space", "read", "statusC", &online, "--timeout", "60s"])
            .ok();
    }

    /// Adds a user with the role `admin`, who may push but not deploy, and logs them in.
    pub fn admin(&self, name: &str, organisation: &str) -> Admin {
        self.user(name, organisation, &["admin"])
    }

    /// Adds a user with the roles `admin` and `seniorAdmin`, who may deploy, and logs them in.
    pub fn senior(&self, name: &str, organisation: &str) -> Admin {
        self.user(name, organisation, &["admin", "seniorAdmin"])
    }

    /// Adds a user with these roles, and logs them in.
    pub fn user(&self, name: &str, organisation: &str, roles: &[&str]) -> Admin {
        let mut add = self.smc.command(&[
            "user",
            "add",
            name,
            "--affiliation",
            organisation,
            "--password-stdin",
        ]);

        for role in roles {
            add.args(["--role", role]);
        }
        run(&mut add, PASSWORD).ok();

        let admin = Admin::new(name);
        admin.log_in(&self.smc, PASSWORD).ok();
        admin
    }
}

impl Smc {
    /// Runs `smc init` for a folder called `name`, with a policy and settings as in
    /// [`Fleet::with`].
    pub fn init(host: Host, name: &str, policy: Option<&str>, settings: &str) -> Self {
        let smc = Self {
            address: format!("{}:{PORT}", host.v4),
            host,
            directory: Fleet::path(name),
            daemon: None,
        };

        let mut init = smc.command(&["init", "--address", &smc.address]);
        if let Some(policy) = policy {
            init.args(["--policy", &Fleet::file("smc.policy", policy)]);
        }
        run(&mut init, "").ok();

        let path = smc.directory.join("smc.toml");
        let existing = fs::read_to_string(&path).expect("read smc.toml");
        fs::write(&path, existing + settings).expect("write smc.toml");

        smc
    }

    /// An `smc` command on its host, with its folder.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.host.netns.command(program("smc"));
        command.args(arguments).arg("--dir").arg(&self.directory);
        command
    }

    /// Runs `smc` to its end.
    pub fn cli(&self, arguments: &[&str]) -> CommandResult {
        run(&mut self.command(arguments), "")
    }

    /// Starts the SMC, after killing any that runs, and waits until it listens.
    pub fn start(&mut self) {
        self.kill();

        // The log grows across restarts, so wait for one more start than it has now.
        let log = self.directory.with_extension("log");
        let starts = || {
            fs::read_to_string(&log)
                .unwrap_or_default()
                .matches("listening on")
                .count()
        };

        let before = starts();
        self.daemon = Some(Daemon::start(&mut self.command(&["serve"]), log.clone()));
        eventually("the SMC listens", || starts() > before);
    }

    /// Ends the SMC as `kill -9` does.
    pub fn kill(&mut self) {
        self.daemon = None;
    }

    /// Stops the SMC with SIGTERM, which must end it cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        self.daemon.take().expect("the SMC runs").stop();
    }

    /// The running `smc serve`.
    pub fn process(&self) -> &Daemon {
        self.daemon.as_ref().expect("the SMC runs")
    }

    /// The path of its CA's certificate.
    pub fn ca(&self) -> String {
        self.directory.join("ca.pem").to_string_lossy().into_owned()
    }

    /// Registers a firewall, and returns the token that enrols it.
    pub fn join_token(&self, id: &str, organisation: &str) -> String {
        self.cli(&["firewall", "add", id, "--affiliation", organisation])
            .ok()
    }

    /// Stores an event directly, without an agent.
    pub fn write_event(&self, event: &Value) {
        let event = event.to_string();
        self.cli(&["space", "write", "eventC", "--type", "event", &event])
            .ok();
    }

    /// Loads access rules, which replace those of the same names.
    pub fn load_policy(&self, rules: &str) {
        self.cli(&["policy", "load", &Fleet::file("more.policy", rules)])
            .ok();
    }
}

//! An SMC with its agents and admins, all of them the real programs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::mount::{MsFlags, mount};
use tempfile::TempDir;

use crate::{Admin, Agent, CommandResult, Daemon, Host, Network, eventually, program, run};

pub const PAPER_POLICY: &str = include_str!("../../../policies/paper.policy");
/// Every lab user's.
pub const PASSWORD: &str = "correct horse battery staple";
const PORT: u16 = 7443;
/// The sandbox's own tmpfs.
const ROOT: &str = "/run/lab";

pub struct Fleet {
    pub network: Network,
    pub smc: Smc,
    /// Makes traffic, from 10.7.2.1 and fd07::201.
    pub client: Host,
    agent_count: u16,
}

pub struct Smc {
    pub host: Host,
    pub directory: PathBuf,
    pub address: String,
    pub daemon: Option<Daemon>,
}

impl Fleet {
    /// With the default policy and settings.
    pub fn start() -> Self {
        Self::with(None, "")
    }

    /// `settings` are added to `smc.toml`.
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

    /// Writes a file there, and returns its path.
    pub fn file(name: &str, contents: &str) -> String {
        let path = Self::path(name);
        fs::create_dir_all(path.parent().expect("a folder")).expect("make a folder");
        fs::write(&path, contents).expect("write a file");

        path.to_string_lossy().into_owned()
    }

    /// Puts the lab's folder on the disk that the build is on, so that a sync costs what it really does.
    /// The files go when the result is dropped.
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

    /// A host that is not enrolled. They get 10.7.1.1, 10.7.1.2 and so on, up to 250.
    pub fn host(&mut self, id: &str) -> Agent {
        self.agent_count += 1;
        Agent::new(id, self.network.host(id, 0x0100 + self.agent_count))
    }

    /// A host that is registered and enrolled, and whose agent is not started.
    pub fn enrolled(&mut self, id: &str, organisation: &str, options: &[&str]) -> Agent {
        let agent = self.host(id);
        let token = self.smc.join_token(id, organisation);
        agent.enrol(&token, options).ok();

        agent
    }

    /// A host whose agent is online.
    pub fn firewall(&mut self, id: &str, organisation: &str) -> Agent {
        let mut agent = self.enrolled(id, organisation, &[]);
        self.bring_online(&mut agent);
        agent
    }

    pub fn bring_online(&self, agent: &mut Agent) {
        agent.start();
        self.await_online(agent);
    }

    pub fn await_online(&self, agent: &Agent) {
        eventually("the agent connects", || {
            agent.cli(&["status", "--json"]).json()["connected"] == true
        });

        let online = format!("key({}) | query(online = true, 1)", agent.id);
        self.smc
            .cli(&["space", "read", "statusC", &online, "--timeout", "60s"])
            .ok();
    }

    /// Logged in, with the role `admin`.
    pub fn admin(&self, name: &str, organisation: &str) -> Admin {
        self.user(name, organisation, &["admin"])
    }

    /// Logged in, with the roles `admin` and `seniorAdmin`.
    pub fn senior(&self, name: &str, organisation: &str) -> Admin {
        self.user(name, organisation, &["admin", "seniorAdmin"])
    }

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

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.host.netns.command(program("smc"));
        command.args(arguments).arg("--dir").arg(&self.directory);
        command
    }

    pub fn cli(&self, arguments: &[&str]) -> CommandResult {
        run(&mut self.command(arguments), "")
    }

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

    /// As `kill -9`.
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

    pub fn ca(&self) -> String {
        self.directory.join("ca.pem").to_string_lossy().into_owned()
    }

    pub fn join_token(&self, id: &str, organisation: &str) -> String {
        self.cli(&["firewall", "add", id, "--affiliation", organisation])
            .ok()
    }

    pub fn load_policy(&self, rules: &str) {
        self.cli(&["policy", "load", &Fleet::file("more.policy", rules)])
            .ok();
    }
}

//! Two nodes on one PostgreSQL.

use std::fs;
use std::time::{Duration, Instant};

use lab::{Admin, Agent, Daemon, Fleet, PASSWORD, Smc, eventually, sandboxed};
use nix::sys::signal::Signal;

use crate::postgres::Postgres;
use crate::{assert_only_open, opening, web_host};

const BOTH: [&str; 2] = ["a", "b"];
const TAKEOVER: Duration = Duration::from_secs(10);
const STANDING_BY: &str = "standing by";

struct Cluster {
    fleet: Fleet,
    standby: Smc,
    postgres: Postgres,
    agents: [Agent; 2],
    admin: Admin,
}

impl Cluster {
    /// Enrols and locks down a fleet under SQLite, then moves it to PostgreSQL and adds a second
    /// node.
    fn grow() -> Self {
        let mut fleet = Fleet::start();
        let agents = BOTH.map(|id| web_host(&mut fleet, id));
        let admin = fleet.senior("ada", "X");
        let closed = BOTH.map(|id| format!("[firewall.{id}]\ndefault = {{ output = \"drop\" }}\n"));
        admin.deploy(&(closed.concat() + &opening(80, &BOTH)));

        admin.await_event(&["--kind", "apply"], |event| {
            event["message"]
                .as_str()
                .unwrap()
                .ends_with("connections ended: 0")
        });

        let postgres = Postgres::create();
        let configure = |smc: &Smc| {
            fs::create_dir_all(&smc.directory).unwrap();
            let settings = format!("address = \"{}\"\n{}", smc.address, postgres.settings());
            fs::write(smc.directory.join("smc.toml"), settings).unwrap();
        };
        configure(&fleet.smc);
        fleet.smc.cli(&["migrate"]).fails(1, "stop it first");
        fleet.smc.stop();
        fleet.smc.cli(&["serve"]).fails(1, "smc migrate");
        fleet.smc.cli(&["migrate"]).ok();
        fleet.smc.start();

        let host = fleet.network.host("smc2", 0x0302);
        let address = "10.7.3.2:7443".to_owned();
        let mut standby = Smc {
            host,
            directory: Fleet::path("smc2"),
            address,
            daemon: None,
        };
        configure(&standby);

        let file = standby.directory.join("smc.toml");
        let copied = format!("listen = \"{}\"\n", fleet.smc.address);
        fs::write(&file, copied + &fs::read_to_string(&file).unwrap()).unwrap();
        standby.cli(&["serve"]).fails(1, "cannot listen");
        configure(&standby);
        fleet.smc.cli(&["node", "add", &standby.address]).ok();

        standby.daemon = Some(Daemon::start(
            &mut standby.command(&["serve"]),
            Fleet::path("smc2.log"),
        ));
        await_log(&standby, STANDING_BY);
        admin.log_in(&fleet.smc, PASSWORD).ok();

        for agent in &agents {
            eventually("the way to the standby is open", || {
                agent.rules().contains("10.7.3.2")
            });
            admin.await_state(&agent.id, "in_sync");
        }

        Self {
            fleet,
            standby,
            postgres,
            agents,
            admin,
        }
    }

    /// Starts to deploy port 81, and returns once it is on trial on `a` and not yet on `b`.
    fn deploy_halfway(&self, soak: &str) -> Daemon {
        self.admin.push(&opening(81, &BOTH)).ok();
        let mut deploy = self
            .admin
            .command(&["deploy", "--yes", "--canary", "a", "--soak", soak]);
        let deploy = Daemon::start(&mut deploy, Fleet::path("deploy.log"));
        eventually("the canary has the new rules", || {
            self.agents[0].rules().contains("dport 81")
        });

        deploy
    }

    fn await_takeover(&self, since: Instant) {
        await_log(&self.standby, "listening on");
        self.admin.cli(&["firewalls"]).ok();
        eprintln!("the standby served after {:.1?}", since.elapsed());
        assert!(since.elapsed() < TAKEOVER);
    }

    /// Asserts that every host runs the old rules, and that the push is still there and can be
    /// deployed.
    fn assert_aborted(&self, mut deploy: Daemon) {
        assert_eq!(deploy.wait(), 1, "{}", deploy.log());
        assert!(
            deploy.log().contains("before the outcome was decided"),
            "{}",
            deploy.log()
        );

        for agent in &self.agents {
            self.admin.await_state(&agent.id, "pending");
            eventually("the trial ends", || {
                agent.cli(&["status", "--json"]).json()["on_trial"] == false
            });
            assert_only_open(&self.fleet, agent, 80);
        }

        self.admin.cli(&["deploy", "--yes"]).ok();
        self.assert_committed();
    }

    fn assert_committed(&self) {
        for agent in &self.agents {
            self.admin.await_state(&agent.id, "in_sync");
            assert_only_open(&self.fleet, agent, 81);
        }
    }
}

fn await_log(node: &Smc, words: &str) {
    eventually(&format!("a node says `{words}`"), || {
        node.process().log().contains(words)
    });
}

#[test]
fn the_active_node_is_killed_in_a_deployment() {
    sandboxed(|| {
        let mut cluster = Cluster::grow();
        let job = Admin::new("job");
        let smc = &cluster.fleet.smc;
        let token = smc.cli(&["token", "add", "nightly", "--user", "ada"]).ok();

        let login = [
            "login",
            &smc.address,
            "--ca",
            &smc.ca(),
            "--token-file",
            "-",
        ];
        lab::run(&mut job.command(&login), &token).ok();
        smc.cli(&["backup", "/run/backup"]).ok();

        cluster
            .standby
            .cli(&["restore", "/run/backup"])
            .fails(1, "stop it first");

        let deploy = cluster.deploy_halfway("5m");
        cluster.admin.cli(&["firewall", "add", "acknowledged"]).ok();
        let killed = Instant::now();
        cluster.fleet.smc.kill();
        cluster.await_takeover(killed);
        assert_eq!(job.firewall("acknowledged")["state"], "not_enrolled");

        cluster.assert_aborted(deploy);

        // The folder of the node that is down can back up, and says where to do the rest.
        let down = &mut cluster.fleet.smc;
        down.cli(&["node", "list"])
            .fails(1, "another node is active");
        down.cli(&["backup", "/run/backup"]).ok();

        cluster
            .standby
            .cli(&["node", "remove", &cluster.standby.address])
            .fails(1, "this node");
        cluster.standby.cli(&["node", "remove", &down.address]).ok();

        assert_eq!(
            cluster.standby.cli(&["node", "list"]).ok(),
            "10.7.3.2:7443\n"
        );

        // A restore never goes over the shared database, and is the way back to SQLite.
        cluster.standby.kill();
        down.cli(&["restore", "/run/backup"]).ok();
        down.cli(&["migrate"]).fails(1, "not empty");

        fs::write(
            down.directory.join("smc.toml"),
            format!("address = \"{}\"", down.address),
        )
        .unwrap();
        down.cli(&["space", "read", "firewallC", "key(acknowledged)"])
            .ok();
    });
}

#[test]
fn a_paused_node_wakes_after_the_takeover() {
    sandboxed(|| {
        let mut cluster = Cluster::grow();

        // By the time that it wakes, the soak is over and it would go on.
        let deploy = cluster.deploy_halfway("4s");
        let paused = Instant::now();
        cluster.fleet.smc.process().signal(Signal::SIGSTOP);
        cluster.await_takeover(paused);
        cluster.fleet.smc.process().signal(Signal::SIGCONT);
        await_log(&cluster.fleet.smc, "no longer the active one");
        await_log(&cluster.fleet.smc, STANDING_BY);
        cluster.assert_aborted(deploy);

        cluster.standby.stop();
        eventually("it is active again", || {
            cluster.admin.cli(&["firewalls"]).status == 0
        });
        cluster.assert_committed();
    });
}

#[test]
fn postgresql_restarts_in_a_deployment() {
    sandboxed(|| {
        let mut cluster = Cluster::grow();
        let mut deploy = cluster.deploy_halfway("2s");
        let Cluster {
            postgres, fleet, ..
        } = &mut cluster;

        postgres.restart(|| {
            // The soak ends meanwhile.
            std::thread::sleep(Duration::from_secs(4));
            assert!(!fleet.smc.process().log().contains("X/2 is committed"));
        });
        assert_eq!(deploy.wait(), 0, "{}", deploy.log());

        cluster.assert_committed();
        assert!(!cluster.standby.process().log().contains("listening on"));

        // The standby has come through it too, and finds the commit.
        cluster.fleet.smc.stop();
        await_log(&cluster.standby, "listening on");
        cluster.assert_committed();
    });
}

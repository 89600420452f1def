//! The paper's use case, under the paper's own policy.

use std::thread;
use std::time::Duration;

use crate::{Admin, Agent, Fleet, PAPER_POLICY};

const EXAMPLES: [(&str, &str); 4] = [
    (
        "X/objects.toml",
        include_str!("../../../examples/X/objects.toml"),
    ),
    (
        "X/rules.toml",
        include_str!("../../../examples/X/rules.toml"),
    ),
    (
        "X/lists/scanners.txt",
        include_str!("../../../examples/X/lists/scanners.txt"),
    ),
    (
        "Y/rules.toml",
        include_str!("../../../examples/Y/rules.toml"),
    ),
];

/// The paper's two organisations: X owns FW24 and FW42, and Y owns FW11.
pub struct UseCase {
    /// The SMC and the network.
    pub fleet: Fleet,
    /// X's first firewall.
    pub fw24: Agent,
    /// X's second firewall.
    pub fw42: Agent,
    /// Y's firewall.
    pub fw11: Agent,
    /// X's senior admin, `seniorX`.
    pub senior_x: Admin,
    /// Y's senior admin, `seniorY`.
    pub senior_y: Admin,
}

impl UseCase {
    /// Starts the SMC and the three agents. Nothing is pushed yet.
    pub fn start() -> Self {
        let mut fleet = Fleet::with(Some(PAPER_POLICY), "");
        let fw24 = fleet.firewall("FW24", "X");
        let fw42 = fleet.firewall("FW42", "X");
        let fw11 = fleet.firewall("FW11", "Y");

        Self {
            senior_x: fleet.senior("seniorX", "X"),
            senior_y: fleet.senior("seniorY", "Y"),
            fleet,
            fw24,
            fw42,
            fw11,
        }
    }

    /// Pushes and deploys each organisation's example folder. Returns what X's deployment printed.
    pub fn deploy_examples(&self) -> String {
        for (path, contents) in EXAMPLES {
            Fleet::file(&format!("examples/{path}"), contents);
        }

        let deploy = |admin: &Admin, organisation: &str| {
            let folder = Fleet::path(&format!("examples/{organisation}"));
            admin
                .cli(&["push", &folder.to_string_lossy(), "-m", "First rules"])
                .ok();

            admin.cli(&["deploy", "--yes"]).ok()
        };

        deploy(&self.senior_y, "Y");
        deploy(&self.senior_x, "X")
    }

    /// Has the client connect to the firewalls and scan them, for an hour or more or until the lab
    /// ends.
    pub fn make_traffic(&self) {
        const PORTS: [u16; 7] = [80, 80, 443, 23, 3389, 5432, 8080];

        let client = self.fleet.client.clone();
        let targets = [self.fw24.host.v4, self.fw42.host.v4, self.fw11.host.v4];
        thread::spawn(move || {
            for round in 0..7200 {
                let target = targets[fastrand::usize(..targets.len())];
                let port = PORTS[fastrand::usize(..PORTS.len())];
                client.connect(target, port);

                // A port scan, soon after the start and then every 600 rounds.
                if round % 600 == 20 {
                    for target in targets {
                        client.probe(target, 5000..5030);
                    }
                }

                thread::sleep(Duration::from_millis(500));
            }
        });
    }
}

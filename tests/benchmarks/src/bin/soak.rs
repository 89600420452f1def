//! `make soak`: fifty hosts with deployments, events, kills and partitions. The argument is the minutes.
//!
//! Memory and descriptors are watched on the processes that live longest: the agents that are never
//! killed, and the SMC, which is killed only in the first third.

use std::collections::HashMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use lab::{Admin, Agent, Daemon, Fleet, Privilege, enter_sandbox, eventually};

const HOSTS: usize = 50;
/// How many agents are never killed, though they are cut off at times. Their dropped packets are
/// counted.
const SURVIVORS: usize = 25;
/// Settings with which history, audit records and events reach their limits in the first half. The
/// answers kept for retries take an hour to reach theirs.
const SHORT_RETENTION: &str =
    "[history]\nmax_kib = 512\n[audit]\nmax_age = '2m'\n[events]\nmax_age = '3m'\n";

fn main() {
    let minutes: u64 = std::env::args()
        .nth(1)
        .map_or(20, |minutes| minutes.parse().expect("a number of minutes"));
    enter_sandbox(Privilege::Native);

    let _state = Fleet::keep_on_disk();
    let mut fleet = Fleet::with(None, SHORT_RETENTION);
    let senior = fleet.senior("senior", "X");
    let mut agents: Vec<Agent> = (0..HOSTS)
        .map(|at| fleet.firewall(&format!("fw{at}"), "X"))
        .collect();

    senior.deploy(&configuration(0));

    let start = Instant::now();
    let length = Duration::from_secs(60 * minutes);
    let mut round = 0;
    let mut commits = 0;
    let mut packets = 0;
    let mut halfway = None;
    let mut reported = Reported::default();

    while start.elapsed() < length {
        round += 1;

        for agent in &agents[..SURVIVORS] {
            let socket = agent.host.udp(0);
            for _ in 0..3 {
                // The rule `discard` drops it, and a drop in the sender's firewall fails the call.
                if socket.send_to(b"", (fleet.client.v4, 9)).is_err() {
                    packets += 1;
                }
            }
        }

        senior.push(&configuration(round)).ok();

        let mut client = senior.spawn(&["deploy", "--yes", "--catch-up"], "client.log");

        sleep(Duration::from_millis(fastrand::u64(..600)));

        let may_restart_smc = start.elapsed() < length / 3;
        inject_fault(round, &mut fleet, &mut agents, may_restart_smc);

        if client.wait() == 0 {
            commits += 1;
        }

        sleep(Duration::from_secs(3));
        reported.catch_up(&senior);

        if halfway.is_none() && start.elapsed() > length / 2 {
            halfway = Some(usage(&fleet, &agents, &senior));
        }
    }

    let end = usage(&fleet, &agents, &senior);
    let rules = format!("dport {} ", 1000 + round);
    assert!(
        agents.iter().all(|agent| agent.rules().contains(&rules)),
        "a host does not run the last revision"
    );

    eventually("every dropped packet is reported, once", || {
        reported.catch_up(&senior) == packets
    });
    println!(
        "{round} deployments, {commits} committed; all {packets} dropped packets reported once; all hosts on the last revision"
    );

    let halfway = halfway.unwrap_or(end);
    for (name, before, after) in [
        ("SMC, KiB", halfway.smc_kib, end.smc_kib),
        (
            "SMC, descriptors",
            halfway.smc_descriptors,
            end.smc_descriptors,
        ),
        ("largest agent, KiB", halfway.agent_kib, end.agent_kib),
        (
            "agent, most descriptors",
            halfway.agent_descriptors,
            end.agent_descriptors,
        ),
    ] {
        println!("{name}: {before} halfway, {after} at the end");
    }
}

/// In every other round, restarts an agent, restarts the SMC or cuts a host off for a while.
fn inject_fault(round: u32, fleet: &mut Fleet, agents: &mut [Agent], may_restart_smc: bool) {
    match round % 6 {
        1 => agents[fastrand::usize(SURVIVORS..HOSTS)].start(),
        3 if may_restart_smc => fleet.smc.start(),
        5 => {
            let host = &agents[fastrand::usize(..HOSTS)].host;
            host.disconnect();
            sleep(Duration::from_secs(fastrand::u64(1..15)));
            host.reconnect();
        }
        _ => {}
    }
}

/// What the processes hold. An agent's figure is the highest among the survivors.
#[derive(Clone, Copy)]
struct Usage {
    smc_kib: u64,
    smc_descriptors: u64,
    agent_kib: u64,
    agent_descriptors: u64,
}

/// The dropped packets of each event, noted before the SMC removes it.
#[derive(Default)]
struct Reported(HashMap<u64, u64>);

impl Reported {
    /// Notes the new events, and returns the sum of packets so far.
    fn catch_up(&mut self, admin: &Admin) -> u64 {
        for event in admin.events(&["--kind", "packet", "--rule", "discard"]) {
            let number = |field: &str| event[field].as_u64().expect("read an event");
            self.0.insert(number("id"), number("count"));
        }
        self.0.values().sum()
    }
}

fn configuration(round: u32) -> String {
    format!(
        "[group.all]\napplies_to = {{}}\nrule = [{{ service = \"tcp/{}\", action = \"accept\" }}, \
         {{ name = \"discard\", chain = \"output\", service = \"udp/9\", action = \"drop\", log = true }}]",
        1000 + round
    )
}

/// Measures the processes, once the fleet has settled on what was last pushed.
fn usage(fleet: &Fleet, agents: &[Agent], admin: &Admin) -> Usage {
    eventually("every host is in sync", || {
        admin.cli(&["deploy", "--yes"]);
        let firewalls = admin.cli(&["firewalls", "--json"]).json();
        firewalls
            .as_array()
            .into_iter()
            .flatten()
            .all(|firewall| firewall["in_sync"] == true && firewall["online"] == true)
    });

    sleep(Duration::from_secs(2));
    let smc = fleet.smc.process();
    let most = |figure: fn(&Daemon) -> u64| {
        agents[..SURVIVORS]
            .iter()
            .map(|agent| figure(agent.process()))
            .max()
            .unwrap_or(0)
    };

    Usage {
        smc_kib: smc.memory("VmRSS"),
        smc_descriptors: smc.descriptors() as u64,
        agent_kib: most(|agent| agent.memory("VmRSS")),
        agent_descriptors: most(|agent| agent.descriptors() as u64),
    }
}

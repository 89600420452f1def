//! Deployments and bans on 200 real agents, beside bare `nft` and Ansible in the same namespaces.
//!
//! `--no-ansible` leaves out the slowest baseline.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use benchmarks::measure::{compare, figure, in_parallel, median_pair, timed};
use benchmarks::python;
use lab::{Admin, Agent, Fleet, Privilege, enter_sandbox, program, succeed};

const HOSTS: usize = 200;
const RULES: u16 = 100;
const AT_ONCE: usize = 16;
const RUNS: usize = 7;

fn main() {
    // The sandbox has no way out to the network, so this comes first.
    let skips_ansible = env::args().any(|argument| argument == "--no-ansible");
    let ansible = if skips_ansible {
        None
    } else {
        Some(install_ansible())
    };
    enter_sandbox(Privilege::Native);

    let _state = Fleet::keep_on_disk();
    let mut fleet = Fleet::start();
    let senior = fleet.senior("senior", "X");
    let mut agents: Vec<Agent> = (0..HOSTS)
        .map(|at| fleet.enrolled(&format!("fw{at}"), "X", &[]))
        .collect();

    for agent in &mut agents {
        agent.start();
    }
    for agent in &agents {
        fleet.await_online(agent);
    }
    deploy(&senior, 0);

    let mut rounds = 1..;
    let mut next = || rounds.next().unwrap_or_default();
    let [ours, bare] = median_pair(RUNS, || {
        [
            deploy(&senior, next()),
            time_nft_on_each(&agents, &["-f", &script(next())]),
        ]
    });

    let work = format!("Deploy {RULES} changed rules to {HOSTS} hosts");
    compare(&work, ours, "bare nft -f", bare, "at most 4 times");

    if let Some(ansible) = ansible {
        compare(
            &work,
            ours,
            "Ansible",
            time_ansible(&ansible, &agents, &script(next())),
            "25 times faster",
        );
    }

    let [ours, bare] = median_pair(RUNS, || {
        let address = format!("192.0.2.{}", next());
        let element = format!("add element inet bare banned {{ {address} }}");
        [
            timed(|| senior.cli(&["ban", &address, "--yes"]).ok()).0,
            time_nft_on_each(&agents, &[&element]),
        ]
    });

    compare(
        &format!("A ban reaches {HOSTS} hosts"),
        ours,
        "bare nft add element",
        bare,
        "at most 2 times",
    );

    measure_agent_memory(&mut fleet);
}

/// One more agent's memory: at rest, and at its peak under a flood.
fn measure_agent_memory(fleet: &mut Fleet) {
    let idle = fleet.firewall("idle", "Y");
    let owner = fleet.senior("owner", "Y");
    deploy(&owner, 0);

    let mib = |kib: u64| format!("{:.1} MiB", kib as f64 / 1024.0);
    let resident = format!(
        "{}, of which {} is its own data",
        mib(idle.process().memory("VmRSS")),
        mib(idle.process().memory("RssAnon"))
    );
    figure("An idle agent", resident, "15 MiB");

    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..20 {
                fleet.client.probe(idle.host.v4, 1..=50_000);
            }
        });
        deploy(&owner, 1);
    });

    figure(
        "Its peak under a flood of 1,000,000 packets, with a deployment",
        mib(idle.process().memory("VmHWM")),
        "30 MiB",
    );
}

/// Each rule's source and port, which all change from round to round.
fn rules(round: u16) -> impl Iterator<Item = (String, u16)> {
    (0..RULES).map(move |at| (format!("198.18.{at}.0/24"), 1000 + 200 * round + at))
}

/// Pushes this round's rules, and times `deploy` from its plan to the final commit.
fn deploy(admin: &Admin, round: u16) -> Duration {
    let rules: String = rules(round)
        .map(|(from, port)| {
            format!("{{ from = \"{from}\", service = \"tcp/{port}\", action = \"accept\" }},\n")
        })
        .collect();

    admin
        .push(&format!("[group.all]\napplies_to = {{}}\nrule = [{rules}]"))
        .ok();
    timed(|| admin.cli(&["deploy", "--yes"]).ok()).0
}

/// Writes the same rules as an nft script, and returns its path. Its table drops nothing, so that
/// the agents stay connected.
fn script(round: u16) -> String {
    let rules: String = rules(round)
        .map(|(from, port)| format!("ip saddr {from} tcp dport {port} accept\n"))
        .collect();
    let table = format!(
        "set banned {{ type ipv4_addr; }}\nchain input {{ type filter hook input priority 9;\n{rules}}}"
    );

    Fleet::file(
        "bare.nft",
        &format!("table inet bare\ndelete table inet bare\ntable inet bare {{\n{table}\n}}\n"),
    )
}

fn time_nft_on_each(agents: &[Agent], arguments: &[&str]) -> Duration {
    let run_nft = |agent: &Agent| {
        succeed(agent.host.netns.command("nft").args(arguments), "");
    };

    timed(|| in_parallel(agents, AT_ONCE, run_nft)).0
}

fn install_ansible() -> PathBuf {
    let environment = program("smc").with_file_name("ansible");
    python::install(&environment, "ansible-core", "ansible-playbook")
}

/// Times a copy and then `nft -f`, over local connections: Ansible without the cost of SSH.
fn time_ansible(ansible: &Path, agents: &[Agent], script: &str) -> Duration {
    let hosts: String = agents
        .iter()
        .map(|agent| format!("{} ansible_connection=local\n", agent.id))
        .collect();

    let target = Fleet::path("{{ inventory_hostname }}.nft")
        .display()
        .to_string();
    let playbook = format!(
        "- hosts: all\n  gather_facts: false\n  tasks:\n  - copy: {{ src: '{script}', dest: '{target}' }}\n  \
         - command: 'nsenter --net=/run/netns/{{{{ inventory_hostname }}}} nft -f {target}'\n"
    );

    let mut command = Command::new(ansible.join("ansible-playbook"));
    command.args([
        "--forks",
        &AT_ONCE.to_string(),
        "-i",
        &Fleet::file("hosts.ini", &hosts),
        &Fleet::file("play.yml", &playbook),
    ]);

    command
        .env("ANSIBLE_PYTHON_INTERPRETER", ansible.join("python"))
        .env("ANSIBLE_PIPELINING", "true")
        .env("LC_ALL", "C.UTF-8");
    command
        .env("ANSIBLE_HOME", Fleet::path("ansible"))
        .env("ANSIBLE_REMOTE_TMP", Fleet::path("ansible/remote"));

    timed(|| succeed(&mut command, "")).0
}

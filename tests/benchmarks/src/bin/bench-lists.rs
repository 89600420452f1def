//! Large block lists: a full load, a change of one address, and a ban beside one.
//!
//! Each argument is a list file, which is deployed to three firewalls as an ordinary user would.

use std::env;
use std::net::Ipv4Addr;
use std::time::Duration;

use benchmarks::measure::{compare, figure, median_pair, timed};
use lab::{Admin, Agent, Fleet, Privilege, enter_sandbox, succeed};

fn main() {
    let files: Vec<String> = env::args().skip(1).collect();
    enter_sandbox(if files.is_empty() {
        Privilege::Native
    } else {
        Privilege::User
    });

    let _state = Fleet::keep_on_disk();
    let mut fleet = Fleet::start();
    if !files.is_empty() {
        return deploy_files(&mut fleet, &files);
    }

    let agent = fleet.firewall("A", "X");
    let senior = fleet.senior("senior", "X");
    measure_small_change(&agent, &senior);

    let _other = fleet.firewall("B", "Y");
    let owner = fleet.senior("owner", "Y");
    measure_ban(&senior, &owner);

    measure_full_load(&fleet, &senior);
}

/// One changed address beside a full load. It leaves the agent with 120,000 addresses.
fn measure_small_change(agent: &Agent, senior: &Admin) {
    let cost = |name: &str, list: &str| {
        let before = agent.process().cpu_time();
        deploy(senior, name, list);
        agent.process().cpu_time() - before
    };

    let mut seed = 0;
    let [change, full] = median_pair(5, || {
        seed += 1;
        let name = format!("list{seed}");
        let list = random_list(120_000, seed);
        let full = cost(&name, &list);
        // The kernel counts CPU time in steps of 10 ms.
        let changes = (0..8).map(|at| cost(&name, &format!("{list}198.51.100.{at}\n")));
        [changes.sum::<Duration>() / 8, full]
    });

    let work = "The agent's and nft's CPU time for one changed address in 120,000";
    compare(work, change, "a full load", full, "20 times faster");
}

/// A ban by `senior`, whose host holds a large list, beside one by `owner`, whose host holds none.
fn measure_ban(senior: &Admin, owner: &Admin) {
    deploy(owner, "none", "");

    let mut last = 0;
    let [with_list, without] = median_pair(21, || {
        last += 1;
        let address = format!("192.0.2.{last}");
        [senior, owner].map(|admin| timed(|| admin.cli(&["ban", &address, "--yes"]).ok()).0)
    });

    let work = "A ban on a host that holds 120,000 addresses";
    compare(work, with_list, "one that holds none", without, "as fast");
}

/// A list of a million addresses, beside bare nft.
fn measure_full_load(fleet: &Fleet, senior: &Admin) {
    deploy(senior, "none", "");
    let list = random_list(1_000_000, 0);
    let (pushed, deployed) = deploy(senior, "million", &list);
    let elements = list.trim_end().replace('\n', ",");

    let script = Fleet::file(
        "bare.nft",
        &format!(
            "table inet bare {{ set listed {{ type ipv4_addr; elements = {{ {elements} }}; }}; }}"
        ),
    );

    let (bare, _) = timed(|| succeed(fleet.client.netns.command("nft").args(["-f", &script]), ""));
    compare(
        "Deploy a list of 1,000,000",
        deployed,
        "bare nft -f",
        bare,
        "at most 3 times",
    );

    figure("Push it", format!("{pushed:.2?}"), "none");
}

fn deploy_files(fleet: &mut Fleet, files: &[String]) {
    let agents: [Agent; 3] = ["A", "B", "C"].map(|id| fleet.firewall(id, "X"));
    let senior = fleet.senior("senior", "X");
    for agent in &agents {
        agent.host.serve(80);
    }

    for (at, file) in files.iter().enumerate() {
        let list = text::read(file.as_ref()).expect("read the list");
        let name = format!("list{at}");

        let (pushed, deployed) = deploy(&senior, &name, &list);
        assert!(
            agents
                .iter()
                .all(|agent| fleet.client.reaches(agent.host.v4, 80))
        );

        figure(
            file,
            format!("pushed in {pushed:.2?}, deployed to 3 firewalls in {deployed:.2?}"),
            "none",
        );

        let (pushed, deployed) = deploy(&senior, &name, &format!("{list}\n{}\n", fleet.client.v4));
        assert!(
            agents
                .iter()
                .all(|agent| !fleet.client.reaches(agent.host.v4, 80))
        );

        figure(
            "  with the client added, which is then dropped",
            format!("pushed in {pushed:.2?}, deployed in {deployed:.2?}"),
            "none",
        );
    }
}

/// The times to push and to deploy a web server's rules with this block list.
fn deploy(admin: &Admin, name: &str, list: &str) -> (Duration, Duration) {
    let firewalls = admin.cli(&["firewalls", "--json"]).json();
    let rules = firewalls.as_array().into_iter().flatten().map(|firewall| {
        format!("[firewall.{}]\nblock = \"{name}\"\nrule = [{{ service = [\"tcp/80\", \"tcp/443\"], action = \"accept\" }}]\n", firewall["id"])
    });
    admin.write("list.txt", list);

    let folder = admin.write(
        "main.toml",
        &format!(
            "[addresses]\n{name} = {{ file = \"list.txt\" }}\n{}",
            rules.collect::<String>()
        ),
    );

    let (pushed, _) = timed(|| admin.cli(&["push", &folder, "--prune"]).ok());
    let (deployed, _) = timed(|| admin.cli(&["deploy", "--yes"]).ok());

    (pushed, deployed)
}

fn random_list(count: usize, seed: u64) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count)
        .map(|_| format!("{}\n", Ipv4Addr::from(random.u32(0x0b00_0000..0x6400_0000))))
        .collect()
}

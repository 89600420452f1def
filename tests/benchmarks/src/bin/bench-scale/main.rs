//! 10,000 agents on one SMC, beside 1,000. They speak the real protocol over real QUIC, with the
//! real state machine and a proof over a new connection; only nft and their disks are left out.

mod agent;

use std::sync::Arc;
use std::time::{Duration, Instant};

use benchmarks::measure::{compare, figure, median, timed};
use lab::{Fleet, Privilege, Smc, enter_sandbox};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use protocol::gate::JoinToken;
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;

/// Agents that may enrol or reconnect at once. They share two cores, where real ones have their
/// own. The connections that prove new rules are not limited.
const HANDSHAKES_AT_ONCE: usize = 64;
const DEPLOYMENTS: usize = 5;
const IDLE_TIME: Duration = Duration::from_secs(8);

/// The system's allocator is slow with the heap of 10,000 agents in one process, and would take
/// cores from the SMC. A real agent's heap is small.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Figures {
    kib_each: f64,
    idle_cores: f64,
    plan: Duration,
    deployment: Duration,
    reconnection: Duration,
}

fn main() {
    enter_sandbox(Privilege::Native);
    let _state = Fleet::keep_on_disk();
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).expect("read the limit on files");
    setrlimit(Resource::RLIMIT_NOFILE, most, most).expect("raise the limit on files");

    let mut fleet = Fleet::start();
    let [few, many] = [1000, 10_000].map(|count| measure(&mut fleet, count));
    figure(
        "Plan for 1,000 hosts that share a group",
        format!("{:.2?}", few.plan),
        "under 1 s",
    );

    figure(
        "The SMC's memory for each of 10,000 agents",
        format!("{:.0} KiB", many.kib_each),
        "150 KiB",
    );

    let idle = format!("{:.0}% of a core", 100.0 * many.idle_cores);
    figure("The SMC with 10,000 idle agents", idle, "none");

    compare(
        "Deploy 20 rules to 10,000 agents",
        many.deployment,
        "to 1,000",
        few.deployment,
        "at most 12 times",
    );

    compare(
        "10,000 agents are back after a restart",
        many.reconnection,
        "1,000",
        few.reconnection,
        "at most 12 times",
    );
}

fn measure(fleet: &mut Fleet, count: usize) -> Figures {
    fleet.smc.kill();
    fleet.smc = Smc::init(fleet.smc.host.clone(), &format!("smc{count}"), None, "");
    fleet.smc.start();

    let runtime = Runtime::new().expect("start a runtime");
    let senior = fleet.senior("senior", "X");
    let memory = |smc: &Smc| smc.process().memory("VmRSS");
    let before = memory(&fleet.smc);

    let token = fleet
        .smc
        .cli(&[
            "firewall",
            "add",
            "--uses",
            &count.to_string(),
            "--affiliation",
            "X",
        ])
        .ok();

    let token = Arc::new(JoinToken::decode(&token).expect("a join token"));
    let handshakes = Arc::new(Semaphore::new(HANDSHAKES_AT_ONCE));
    for at in 0..count {
        let agent = agent::run(format!("fw{at}"), token.clone(), handshakes.clone());
        runtime.spawn(async { agent.await.expect("run an agent") });
    }

    await_online(&fleet.smc, count);
    let kib_each = memory(&fleet.smc).saturating_sub(before) as f64 / count as f64;

    let idle_cores = idle_cores(&fleet.smc);

    let mut plan = Duration::ZERO;
    let mut first_port = 1;
    let deployment = median(DEPLOYMENTS, || {
        let rules: String = (first_port..first_port + 20)
            .map(|port| format!("{{ service = \"tcp/{port}\", action = \"accept\" }},"))
            .collect();
        first_port += 100;
        senior
            .push(&format!("[group.all]\napplies_to = {{}}\nrule = [{rules}]"))
            .ok();
        plan = plan.max(timed(|| senior.cli(&["plan"]).ok()).0);

        timed(|| senior.cli(&["deploy", "--yes"]).ok()).0
    });

    let (reconnection, ()) = timed(|| {
        fleet.smc.start();
        await_online(&fleet.smc, count);
    });

    runtime.shutdown_background();

    Figures {
        kib_each,
        idle_cores,
        plan,
        deployment,
        reconnection,
    }
}

/// Waits until the SMC counts so many agents as online.
fn await_online(smc: &Smc, count: usize) {
    let all_online = format!("query(online = true, {count}) | any(1)");
    let start = Instant::now();
    while smc.cli(&["space", "read", "statusC", &all_online]).status != 0 {
        assert!(
            start.elapsed() < Duration::from_secs(600),
            "the agents never all connected"
        );
        std::thread::sleep(Duration::from_millis(200));
    }
}

/// How many cores the SMC keeps busy once it has settled.
fn idle_cores(smc: &Smc) -> f64 {
    std::thread::sleep(IDLE_TIME / 4);
    let before = smc.process().cpu_time();
    std::thread::sleep(IDLE_TIME);

    (smc.process().cpu_time() - before).div_duration_f64(IDLE_TIME)
}

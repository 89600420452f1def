//! 10,000 agents on one SMC, beside 1,000. They speak the real protocol over real QUIC, with the
//! real state machine and a proof over a new connection; only nft and their disks are left out.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use benchmarks::measure::{compare, figure, median, timed};
use lab::{Fleet, Privilege, Smc, enter_sandbox};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use protocol::agent::{REPORT_TYPE, Report, Settings, Status};
use protocol::container::{REPORTS, SETTINGS};
use protocol::gate::{Enrolment, JoinToken, Question};
use protocol::rollout::{Action, Host, Ledger};
use space::net::{Certified, Dialer, Link};
use space::{
    Aspect, Attributes, ContainerSpec, Credential, Entry, Identity, Policy, Query, Result, Space,
    Timeout,
};
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;

const AGENT_POLICY: &str = include_str!("../../../../policies/agent.policy");
/// These agents share two cores, where real ones have their own, so they take turns to enrol
/// and to come back. Their proofs take none.
const HANDSHAKES_AT_ONCE: usize = 64;
const DEPLOYMENTS: usize = 5;
const IDLE_TIME: Duration = Duration::from_secs(8);

/// A real agent's heap is small. That of 10,000 in one process slows the system's allocator, which
/// then takes cores from the SMC.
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
    let memory = |smc: &Smc| smc.daemon.as_ref().expect("the SMC runs").memory("VmRSS");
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
        let agent = run_agent(format!("fw{at}"), token.clone(), handshakes.clone());
        runtime.spawn(async { agent.await.expect("run an agent") });
    }

    let all_online = format!("query(online = true, {count}) | any(1)");
    let await_all = |smc: &Smc| {
        let start = Instant::now();
        while smc.cli(&["space", "read", "statusC", &all_online]).status != 0 {
            assert!(
                start.elapsed() < Duration::from_secs(600),
                "the agents never all connected"
            );
            std::thread::sleep(Duration::from_millis(200));
        }
    };

    await_all(&fleet.smc);
    let kib_each = memory(&fleet.smc).saturating_sub(before) as f64 / count as f64;

    let busy = || fleet.smc.daemon.as_ref().expect("the SMC runs").cpu_time();
    std::thread::sleep(IDLE_TIME / 4);
    let busy_before = busy();
    std::thread::sleep(IDLE_TIME);

    let idle_cores = (busy() - busy_before).div_duration_f64(IDLE_TIME);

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
        await_all(&fleet.smc);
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

struct TrustEveryoneAsSmc;

impl Aspect for TrustEveryoneAsSmc {
    fn authenticate(&self, _: &Space, _: &Credential) -> Option<Result<Identity>> {
        let mut identity =
            Identity::new(Attributes::new().with("userId", "smc").with("role", "smc"));
        identity.may_delegate = true;
        Some(Ok(identity))
    }
}

struct Agent {
    id: String,
    dialer: Dialer,
    smc: [SocketAddr; 1],
    handshakes: Arc<Semaphore>,
    space: Space,
    host: Host,
    started: Instant,
}

async fn run_agent(id: String, token: Arc<JoinToken>, handshakes: Arc<Semaphore>) -> Result<()> {
    let smc = [token.addresses[0].parse().expect("an address")];
    let permit = handshakes.acquire().await;
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).expect("make a key");
    let request_pem = rcgen::CertificateParams::default()
        .serialize_request(&key)
        .and_then(|request| request.pem())
        .expect("make a request");

    let question = Question::Enrol {
        secret: token.secret.clone(),
        request_pem,
        name: Some(id.clone()),
    };

    let enrolment: Enrolment = Dialer::new(&token.ca_pem, None)?
        .ask_gate(&smc, &question)
        .await?;
    drop(permit);

    let dialer = Dialer::new(
        &token.ca_pem,
        Some(Certified::from_pem(
            &enrolment.certificate_pem,
            &key.serialize_pem(),
        )?),
    )?;

    let space = Space::builder().open()?;
    space
        .ensure_container(ContainerSpec::standard(SETTINGS))
        .await?;

    space
        .system()
        .load_policy(&Policy::parse("agent.policy", AGENT_POLICY)?)
        .await?;
    space.add_aspect(TrustEveryoneAsSmc);

    let mut agent = Agent {
        id,
        dialer,
        smc,
        handshakes,
        space,
        host: Host::new(Ledger::default()),
        started: Instant::now(),
    };

    loop {
        let permit = agent.handshakes.clone().acquire_owned().await;
        let link = agent.dialer.connect_hosting(&agent.smc, &agent.space).await;
        drop(permit);

        if let Ok(link) = link {
            tokio::select! {
                _ = link.closed() => {}
                _ = agent.serve(&link) => {}
            }
        }
    }
}

impl Agent {
    /// Like the daemon, it answers every order, and reports whatever else changes its standing.
    async fn serve(&mut self, link: &Link) -> Result<()> {
        let mut reported = None;
        let system = self.space.system();
        let one = Query::all().count(1);
        loop {
            let standing = self.host.standing();
            if reported.replace(standing.clone()).as_ref() != Some(&standing) {
                let status = Status {
                    standing,
                    ..Status::default()
                };

                let report = Report {
                    source: self.id.clone(),
                    status,
                    hits: Default::default(),
                };

                let entry = Entry::encode(REPORT_TYPE, &report)?;
                link.handle().write(REPORTS, [entry], Timeout::ZERO).await?;
            }

            let now = self.started.elapsed();
            let wait = self
                .host
                .wake_at(now)
                .map_or(Timeout::FOREVER, |time| (time - now).into());

            for entry in system.take(SETTINGS, &one, wait).await.unwrap_or_default() {
                self.host
                    .obey(entry.decode::<Settings>()?.order, self.started.elapsed());
                reported = None;
            }

            while let Some(action) = self.host.next(self.started.elapsed()) {
                self.host.done(action, Ok(()), self.started.elapsed());
                if let Action::Prove(version) = action {
                    let proof = self.dialer.connect(&self.smc, None).await;
                    let proof = proof.map(drop).map_err(|error| error.to_string());
                    self.host.proved(version, proof, self.started.elapsed());
                }
            }
        }
    }
}

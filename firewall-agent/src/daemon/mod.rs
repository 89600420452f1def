//! `firewall-agent run`: the daemon that deploys rules on this host and keeps them in force.
//!
//! The decisions are made by [`protocol::rollout::Host`], a state machine without I/O, which is the
//! field `rollout` here. The daemon feeds it what happens, and carries out the actions it asks for.
//!
//! # A deployment, file by file
//!
//! 1. **An order arrives.** The SMC writes it into `settingsC` in the agent's own space
//!    (`local_space.rs`), over the connection that `uplink/mod.rs` keeps open. `daemon/main_loop.rs`
//!    takes it out, and `daemon/inbox.rs` hands it to the state machine. `daemon/deployment.rs`
//!    then carries out each step below.
//! 2. **Stage.** The rules are stored (`storage/rule_store.rs`), compiled, and tried with
//!    `nft --check` (`table/mod.rs`). The kernel's rules do not change.
//! 3. **Apply.** On the SMC's next order, the deployment state on disk (the *ledger*) records that
//!    the rules are on trial. Then `table/mod.rs` loads them through `nft/mod.rs`, which runs `nft`.
//! 4. **Prove.** `daemon/proof.rs` opens a new connection to the SMC under the new rules, and runs
//!    the host's health checks.
//! 5. **Commit or roll back.** On a commit, `connections/mod.rs` ends the open connections that the
//!    new rules refuse, and the ledger records the rules as confirmed. On an abort, a failed proof,
//!    or when the SMC is silent for too long, the confirmed rules are loaded again as in step 3.
//! 6. **Report.** After each step `daemon/report.rs` publishes the status, and `uplink/send.rs`
//!    writes it into the SMC's `reportC`. That is how the SMC learns that it can order the next.
//!
//! # Between deployments
//!
//! | File | Job |
//! |---|---|
//! | `drift.rs` | Repairs the table when another program changes it |
//! | `host_changes.rs` | Follows the host's facts, its route to the SMC, its clock, and rules that expire |
//! | `local_commands.rs` | Answers `status`, `suspend` and the other commands |
//! | `owner.rs` | At the start, drops what an earlier enrolment left |
//!
//! To raise an event, call `self.events.raise`.

mod deployment;
mod drift;
mod host_changes;
mod inbox;
mod local_commands;
mod main_loop;
mod owner;
mod proof;
mod report;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use console::{Access, LogFormat};
use jiff::Timestamp;
use protocol::agent::Relayed;
use protocol::event::{Kind, Severity};
use protocol::rollout::{Host, Standing};
use space::Handle;
use space::net::AdminSocket;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::drift::Repairs;
use self::inbox::IncomingRules;
use self::main_loop::{Exit, Subscriptions};
use self::proof::Proofs;
use crate::events::{EventCollector, Spool};
use crate::facts::FactsMonitor;
use crate::local_space;
use crate::netlink::table_watch::TableWatch;
use crate::settings::Settings;
use crate::smc_client::{Credentials, SmcClient};
use crate::storage::identity::Identity;
use crate::storage::rule_store::RuleStore;
use crate::storage::state;
use crate::table::Table;
use crate::uplink::{Outbox, Uplink};

/// How long the start waits for nft's version, and for the SMC's addresses. Both can come later.
const STARTUP_LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

struct Daemon {
    directory: PathBuf,
    settings: Settings,
    /// Full access to the agent's own space.
    system: Handle,
    /// The origin of the state machine's time.
    started: Instant,

    rollout: Host,
    rule_store: RuleStore,
    table: Table,
    events: EventCollector,
    facts: FactsMonitor,
    client: Arc<SmcClient>,
    outbox: Arc<Outbox>,

    /// What came with the order that is about to be staged.
    incoming: Option<IncomingRules>,
    /// Others' connections to the SMC, as they were when rules were last staged.
    relayed: Option<Relayed>,
    proofs: Proofs,
    /// Why the last load failed, if it did.
    load_error: Option<String>,
    /// The deployment status that events were last raised for.
    last_standing: Standing,

    repairs: Repairs,
    suspended: bool,
    time_requests: JoinSet<space::Result<Timestamp>>,
    /// When the SMC was last asked for its time, if it has not answered since.
    time_requested_at: Option<Instant>,
    /// Up to when expired rules have had their connections ended.
    expiries_checked: Timestamp,
    /// The host's troubles that events have been raised for.
    troubles: Vec<String>,
}

/// Runs the daemon until it is stopped. The rules stay in force after that.
pub(crate) async fn run(directory: &Path) -> anyhow::Result<()> {
    let settings = Settings::read(directory)?;
    console::start_logging("info", settings.log == LogFormat::Json);
    let stop = console::stop_signal()?;

    let _lock = Access::for_daemon(directory).await?;
    let space = local_space::open(directory).await?;
    let mut daemon = Daemon::new(directory, settings, space.system())?;
    let subscriptions = Subscriptions::of(&daemon);

    // The confirmed rules are in force before anyone can talk to the agent.
    daemon.inspect_host().await?;
    daemon.apply_suspension().await;
    daemon.run_actions().await;
    daemon.convert_ended_marks();
    daemon.publish_status();

    let _admin_socket = AdminSocket::start(&space, &Access::socket_folder(directory))?;
    let uplink = Uplink {
        settings: daemon.settings.clone(),
        client: daemon.client.clone(),
        outbox: daemon.outbox.clone(),
        snapshots: daemon.facts.subscribe(),
        space,
    };
    let uplink = tokio::spawn(uplink.run());
    tokio::spawn(daemon.facts.nft_version().refresh_hourly());

    let exit = daemon.main_loop(subscriptions, stop).await?;

    daemon
        .rollout
        .give_up("the agent was stopped before the outcome came");
    daemon.run_actions().await;
    daemon.events.stop();
    uplink.abort();

    // Lets the SMC hear that the connection is closed.
    sleep(Duration::from_millis(30)).await;

    match exit {
        Exit::Stopped => Ok(()),
        Exit::EnrolledAgain => {
            tracing::info!("the host has been enrolled again; starting again");
            Err(console::start_again())
        }
    }
}

impl Daemon {
    fn new(directory: &Path, settings: Settings, system: Handle) -> anyhow::Result<Self> {
        let identity = Identity::read(directory)?;
        owner::clear_if_changed(directory, &identity)?;

        let (rule_store, damage) = RuleStore::open(directory)?;
        let mut table = Table::new(directory, &settings)?;
        let spool = Arc::new(Spool::open(directory, settings.spool_bytes())?);
        let events = EventCollector::start(&identity.firewall, &settings, spool.clone())?;

        match TableWatch::start() {
            Ok(watch) => table.watch = Some(watch),
            Err(error) => {
                let message = format!("cannot watch the table for changes: {error}");
                events.raise(Kind::Error, Severity::Error, &message);
            }
        }

        if let Some(damage) = damage {
            events.raise(Kind::Error, Severity::Error, &damage);
        }

        let credentials = Credentials::new(directory, identity)?;
        let client = Arc::new(SmcClient::new(credentials, table.local().route.clone()));
        let facts = FactsMonitor::new(&settings, client.clone(), table.local().guards.clone());
        let ledger = rule_store.ledger();

        Ok(Self {
            directory: directory.to_owned(),
            settings,
            system,
            started: Instant::now(),
            rollout: Host::new(ledger),
            rule_store,
            table,
            events,
            facts,
            client,
            outbox: Arc::new(Outbox::new(spool)),
            incoming: None,
            relayed: None,
            proofs: Proofs::default(),
            load_error: None,
            last_standing: Standing {
                confirmed: ledger.confirmed,
                ..Standing::default()
            },
            repairs: Repairs::default(),
            suspended: false,
            time_requests: JoinSet::new(),
            time_requested_at: None,
            expiries_checked: Timestamp::UNIX_EPOCH,
            troubles: Vec::new(),
        })
    }

    /// Collects the first facts. This comes before the first load, so that its guards are right.
    async fn inspect_host(&mut self) -> anyhow::Result<()> {
        let nft_version = self.facts.nft_version();
        let lookup = tokio::spawn(async move { nft_version.refresh().await });
        timeout(STARTUP_LOOKUP_TIMEOUT, lookup).await.ok();

        if self.table.local().route.smc.is_empty() {
            let lookup = self.client.resolve_addresses(&self.settings);
            timeout(STARTUP_LOOKUP_TIMEOUT, lookup).await.ok();
        }

        self.facts.start()?;
        self.facts.refresh().await;
        self.apply_snapshot();
        self.apply_route();

        Ok(())
    }

    /// Writes a state file. A failure only raises an event: the change still takes effect, and the
    /// SMC or DNS gives it again after a restart.
    fn save_state(&self, file: &str, content: &impl serde::Serialize) {
        if let Err(error) = state::write(&self.directory.join(file), content) {
            self.events
                .raise(Kind::Error, Severity::Error, &format!("{error:#}"));
        }
    }
}

//! `firewall-agent run`: thin I/O around the [`Host`] state machine.

mod deployment;
mod host_changes;
mod owner;
mod proof;
mod report;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use console::{Access, LogFormat};
use jiff::Timestamp;
use parking_lot::Mutex;
use protocol::agent::{
    BANS_TYPE, Bans, PROOF_TYPE, Payload, Proof, ProofRequest, Relayed, SETTINGS_TYPE,
};
use protocol::container::SETTINGS;
use protocol::event::{Kind, Severity};
use protocol::rollout::{Host, Order, Phase, Standing, Version};
use serde::Deserialize;
use space::net::AdminSocket;
use space::{Entries, Entry, Handle, Query, Timeout};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::control::{ANSWER, AgentStatus, QUESTION, is_suspended};
use crate::events::{EventCollector, Spool};
use crate::facts::{FactsMonitor, HostSnapshot};
use crate::local_space::{self, CONTROL};
use crate::netlink::table_watch::{Drift, TableWatch};
use crate::storage::identity::Identity;

use crate::settings::Settings;
use crate::smc_client::credentials::Credentials;
use crate::storage::rule_store::RuleStore;
use crate::storage::state::{self, SmcRoute};
use crate::table::Table;
use crate::uplink::{self, Shared};

/// Keeps a fight with another program over the table from taking a whole core.
const MIN_REPAIR_INTERVAL: Duration = Duration::from_millis(200);
/// How seldom it is reported that other tables change too fast to follow.
const OVERRUN_REPORT_INTERVAL: Duration = Duration::from_secs(600);
/// How long the start waits for nft's version, and for the SMC's addresses. Both can come later.
const STARTUP_LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

struct Daemon {
    directory: PathBuf,
    settings: Settings,
    system: Handle,
    started: Instant,
    rollout: Host,
    rule_store: RuleStore,
    table: Table,
    events: EventCollector,
    shared: Arc<Shared>,
    facts_monitor: FactsMonitor,
    /// The rules of the order that is being staged, or why they cannot be read.
    incoming_payload: Option<Result<Payload, String>>,
    /// That order's outcome is recorded already, so the SMC can no longer abort it.
    is_catching_up: bool,
    /// Others' connections to the SMC, as they were when rules were last staged.
    relayed: Option<Relayed>,
    proofs: JoinSet<(Version, Result<(), String>)>,
    /// The proof for a gateway's deployment that is under way, its serial number, and the last result.
    witness_proofs: JoinSet<Proof>,
    witness_serial: u64,
    witness_result: Option<Proof>,
    time_requests: JoinSet<space::Result<Timestamp>>,
    time_requested_at: Option<Instant>,
    /// Up to when expired rules have had their connections ended.
    expiries_checked: Timestamp,
    /// Those of the last survey, which events have been made for.
    troubles: Vec<String>,
    suspended: bool,
    /// Why the last load failed.
    load_error: Option<String>,
    /// The standing that events were last made for.
    last_standing: Standing,
    repaired_at: Option<Instant>,
    overrun_reported_at: Option<Instant>,
}

enum Wake {
    Settings(Entries),
    Questions(Entries),
    Proof(Version, Result<(), String>),
    Witnessed(Proof),
    Time(Timestamp),
    Drift(Drift),
    Route,
    HostSnapshot,
    Second,
    Report,
    Timer,
}

pub(crate) async fn run(directory: &Path) -> anyhow::Result<()> {
    let settings = Settings::read(directory)?;
    console::start_logging("info", settings.log == LogFormat::Json);
    let mut stop = std::pin::pin!(console::stop_signal()?);
    let _lock = Access::for_daemon(directory).await?;
    let space = local_space::open(directory).await?;
    let mut daemon = Daemon::new(directory, settings, space.system())?;
    let mut route = daemon.shared.route.subscribe();
    let mut facts_monitor = daemon.shared.snapshot.subscribe();

    daemon.inspect_host().await?;
    daemon.apply_suspension().await;
    daemon.run_actions().await;
    daemon.convert_ended_marks();
    daemon.publish_status(true);

    let _admin_socket = AdminSocket::start(&space, &Access::socket_folder(directory))?;
    let uplink = tokio::spawn(uplink::run(
        daemon.shared.clone(),
        daemon.settings.clone(),
        space,
    ));

    let mut reports = interval(daemon.settings.report_interval.0);
    reports.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut seconds = interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);

    let one = Query::all().count(1);
    let a_question = Query::of_type(QUESTION).count(1);
    let is_enrolled_anew = loop {
        let now = daemon.started.elapsed();
        let Daemon {
            system,
            proofs,
            witness_proofs,
            time_requests,
            table,
            rollout,
            ..
        } = &mut daemon;

        // In this order, a lease's renewal comes before its deadline, and a repair before an answer.
        let wake = tokio::select! {
            biased;
            () = &mut stop => break false,
            _ = route.changed() => Wake::Route,
            _ = facts_monitor.changed() => Wake::HostSnapshot,
            entries = system.take(SETTINGS, &one, Timeout::FOREVER) => Wake::Settings(entries?),
            Some(Ok((version, result))) = proofs.join_next() => Wake::Proof(version, result),
            Some(Ok(proof)) = witness_proofs.join_next() => Wake::Witnessed(proof),
            Some(Ok(Ok(time))) = time_requests.join_next() => Wake::Time(time),
            Some(drift) = async { Some(table.watch.as_mut()?.drift().await) } => Wake::Drift(drift),
            entries = system.take(CONTROL, &a_question, Timeout::FOREVER) => Wake::Questions(entries?),
            _ = reports.tick() => Wake::Report,
            _ = seconds.tick() => Wake::Second,
            Some(()) = async { sleep(rollout.wake_at(now)? - now).await; Some(()) } => Wake::Timer,
        };

        if matches!(wake, Wake::Questions(_)) && daemon.shared.credentials.is_replaced() {
            break true;
        }

        daemon.handle(wake).await?;
    };

    daemon
        .rollout
        .give_up("the agent was stopped before the outcome came");
    daemon.run_actions().await;
    daemon.events.stop();
    uplink.abort();

    // Lets the SMC hear that the connection is closed.
    sleep(Duration::from_millis(30)).await;

    if is_enrolled_anew {
        tracing::info!("the host has been enrolled again; starting again");
        return Err(console::start_again());
    }

    Ok(())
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
            Err(error) => events.raise(
                Kind::Error,
                Severity::Error,
                &format!("cannot watch the table for changes: {error}"),
            ),
        }

        damage
            .iter()
            .for_each(|damage| events.raise(Kind::Error, Severity::Error, damage));

        let shared = Shared {
            firewall: identity.firewall.clone(),
            credentials: Credentials::new(directory, identity)?,
            status: watch::Sender::default(),
            hits: Mutex::default(),
            route: watch::Sender::new(table.local().route.clone()),
            disconnected: Mutex::new(Some("it has not connected yet".to_owned())),
            spool,
            snapshot: watch::Sender::new(HostSnapshot {
                guards: table.local().guards.clone(),
                ..HostSnapshot::default()
            }),
            nft_version: Mutex::default(),
        };

        let shared = Arc::new(shared);

        Ok(Self {
            directory: directory.to_owned(),
            facts_monitor: FactsMonitor::new(shared.clone(), settings.clone()),
            settings,
            system,
            started: Instant::now(),
            rollout: Host::new(rule_store.ledger()),
            last_standing: Standing {
                confirmed: rule_store.ledger().confirmed,
                ..Standing::default()
            },
            rule_store,
            table,
            events,
            shared,
            incoming_payload: None,
            is_catching_up: false,
            relayed: None,
            proofs: JoinSet::new(),
            witness_proofs: JoinSet::new(),
            witness_serial: 0,
            witness_result: None,
            time_requests: JoinSet::new(),
            time_requested_at: None,
            expiries_checked: Timestamp::UNIX_EPOCH,
            troubles: Vec::new(),
            suspended: false,
            load_error: None,
            repaired_at: None,
            overrun_reported_at: None,
        })
    }

    /// The first survey comes before the first load, so that its guards are right.
    async fn inspect_host(&mut self) -> anyhow::Result<()> {
        let shared = self.shared.clone();
        let settings = self.settings.clone();
        let version = tokio::spawn(async move { shared.refresh_nft_version(&settings).await });
        tokio::time::timeout(STARTUP_LOOKUP_TIMEOUT, version)
            .await
            .ok();

        if self.table.local().route.smc.is_empty() {
            let lookup = uplink::resolve_addresses(&self.shared, &self.settings);
            tokio::time::timeout(STARTUP_LOOKUP_TIMEOUT, lookup)
                .await
                .ok();
        }

        self.facts_monitor.start()?;
        self.facts_monitor.refresh().await;
        self.apply_snapshot();
        self.apply_route();

        Ok(())
    }

    fn apply_route(&mut self) {
        let found = self.shared.route.borrow().clone();
        if found != self.table.local().route {
            self.table.change(|local| local.route = found);
            self.save_state(SmcRoute::FILE, &self.table.local().route);
            self.rollout.reload();
        }
    }

    async fn handle(&mut self, wake: Wake) -> anyhow::Result<()> {
        let is_owed_a_report = matches!(wake, Wake::Settings(_));
        let mut questions = Entries::new();
        match wake {
            Wake::Settings(entries) => entries
                .iter()
                .for_each(|entry| self.receive_settings(entry)),
            Wake::Questions(entries) => {
                questions = entries;
                self.apply_suspension().await;
            }
            Wake::Proof(version, result) => {
                self.rollout.proved(version, result, self.started.elapsed())
            }
            Wake::Drift(drift) => self.repair(drift).await,
            Wake::Witnessed(proof) => self.witness_result = Some(proof),
            Wake::Time(time) => self.set_smc_time(time),
            Wake::Route => self.apply_route(),
            Wake::HostSnapshot => self.apply_snapshot(),
            Wake::Second => self.check_clock(),
            Wake::Report => self.report_counts(),
            Wake::Timer => {}
        }

        self.run_actions().await;
        self.publish_status(is_owed_a_report);

        for question in questions {
            let snapshot = AgentStatus {
                status: self.shared.status.borrow().clone(),
                disconnected: self.shared.disconnected.lock().clone(),
            };
            let mut answer = Entry::encode(ANSWER, &snapshot)?.expiring_in(Duration::from_secs(60));
            answer.labels.clone_from(&question.labels);
            self.system.write(CONTROL, [answer], Timeout::ZERO).await?;
        }

        let on_trial = self
            .last_standing
            .trial
            .as_ref()
            .filter(|(_, phase)| !matches!(phase, Phase::Failed(_)));
        self.rule_store
            .prune(on_trial.map(|(version, _)| version.rules));

        Ok(())
    }

    fn receive_settings(&mut self, entry: &Entry) {
        match (
            entry.type_name.as_str(),
            Order::deserialize(&entry.value["order"]),
        ) {
            (SETTINGS_TYPE, Ok(order)) => {
                self.rollout.obey(order, self.started.elapsed());

                if self.rollout.standing().trial == Some((order.version(), Phase::Checking))
                    && order.brings_rules()
                {
                    self.is_catching_up = matches!(order, Order::CatchUp { .. });
                    let unreadable = |error| {
                        format!("it cannot read these rules, and may need an upgrade: {error}")
                    };
                    self.incoming_payload =
                        Some(Payload::deserialize(&entry.value["payload"]).map_err(unreadable));
                }
            }
            (BANS_TYPE, _) if let Ok(Bans { changes, sent }) = entry.decode() => {
                self.table.change(|local| local.bans.apply(&changes, sent));
                self.table.set_smc_time(sent);
                self.reload_bans();
            }
            (PROOF_TYPE, _) if let Ok(ProofRequest { serial }) = entry.decode() => {
                self.start_witness_proof(serial);
            }
            (kind, _) => self.events.raise(
                Kind::Error,
                Severity::Error,
                &format!("cannot read settings of the type `{kind}`; upgrade the agent"),
            ),
        }
    }

    async fn repair(&mut self, drift: Drift) {
        self.table.invalidate();

        if self.suspended || self.rollout.wanted().is_none() {
            return;
        }

        if let Some(last) = self.repaired_at {
            sleep(MIN_REPAIR_INTERVAL.saturating_sub(last.elapsed())).await;
        }

        self.rollout.reload();
        self.run_actions().await;
        self.repaired_at = Some(Instant::now());

        let is_overrun_news = self
            .overrun_reported_at
            .is_none_or(|last| last.elapsed() > OVERRUN_REPORT_INTERVAL);
        let what = match drift {
            Drift::Changed(what) => what,
            Drift::Unknown if is_overrun_news => {
                self.overrun_reported_at = self.repaired_at;
                "tables changed faster than the agent could follow, perhaps also its own".to_owned()
            }
            Drift::Unknown => return,
        };

        let outcome = if self.rollout.is_loaded() {
            "repaired"
        } else {
            "the repair failed"
        };

        self.events.raise(
            Kind::Drift,
            Severity::Warning,
            &format!("{what}; {outcome}"),
        );
    }

    async fn apply_suspension(&mut self) {
        let suspended = is_suspended(&self.directory);
        if suspended == self.suspended {
            return;
        }

        if suspended && self.rollout.standing().trial.is_some() {
            self.rollout.give_up("it was suspended at its console");
            self.run_actions().await;
        }

        self.suspended = suspended;
        self.rollout.set_suspended(suspended);
        self.table.invalidate();

        match suspended {
            true => self.events.raise(
                Kind::Suspended,
                Severity::Warning,
                "suspended at the console",
            ),
            false => self
                .events
                .raise(Kind::Resumed, Severity::Info, "resumed at the console"),
        }
    }

    /// What cannot be stored still takes effect, and the SMC or DNS gives it again after a restart.
    fn save_state(&self, file: &str, content: &impl serde::Serialize) {
        if let Err(error) = state::write(&self.directory.join(file), content) {
            self.events
                .raise(Kind::Error, Severity::Error, &format!("{error:#}"));
        }
    }
}

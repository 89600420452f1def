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

use crate::control::{ANSWER, QUESTION, Snapshot, is_suspended};
use crate::events::{Collector, Spool};
use crate::facts::{Survey, Surveys};
use crate::local_space::{self, CONTROL};
use crate::netlink::nf_tables::{Drift, Watch};
use crate::storage::identity::Identity;

use crate::settings::Settings;
use crate::smc_client::credentials::Credentials;
use crate::storage::rule_store::Shelf;
use crate::storage::state::{self, Route};
use crate::table::Table;
use crate::uplink::{self, Shared};

/// Keeps a fight with another program over the table from taking a whole core.
const BETWEEN_REPAIRS: Duration = Duration::from_millis(200);
/// How seldom it is reported that other tables change too fast to follow.
const BETWEEN_OVERRUNS: Duration = Duration::from_secs(600);
/// How long the start waits for nft's version, and for the SMC's addresses. Both can come later.
const LOOKUP_TIME: Duration = Duration::from_secs(1);

struct Daemon {
    directory: PathBuf,
    settings: Settings,
    system: Handle,
    started: Instant,
    host: Host,
    shelf: Shelf,
    table: Table,
    events: Collector,
    shared: Arc<Shared>,
    surveys: Surveys,
    /// The rules of the order that is being staged, or why they cannot be read.
    incoming: Option<Result<Payload, String>>,
    /// That order's outcome is recorded already, so the SMC can no longer abort it.
    is_catching_up: bool,
    /// Others' connections to the SMC, as they were when rules were last staged.
    relayed: Option<Relayed>,
    proofs: JoinSet<(Version, Result<(), String>)>,
    /// The proof for a gateway's deployment that is under way, its serial number, and the last result.
    witnessing: JoinSet<Proof>,
    witnessing_serial: u64,
    witnessed: Option<Proof>,
    times: JoinSet<space::Result<Timestamp>>,
    asked_the_time: Option<Instant>,
    /// Up to when expired rules have had their connections ended.
    expiries_checked: Timestamp,
    /// Those of the last survey, which events have been made for.
    troubles: Vec<String>,
    suspended: bool,
    /// Why the last load failed.
    load_error: Option<String>,
    /// The standing that events were last made for.
    announced: Standing,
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
    Survey,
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
    let mut surveys = daemon.shared.survey.subscribe();

    daemon.look_at_the_host().await?;
    daemon.follow_suspension().await;
    daemon.act().await;
    daemon.take_over_ended();
    daemon.publish(true);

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
            witnessing,
            times,
            table,
            host,
            ..
        } = &mut daemon;

        // In this order, a lease's renewal comes before its deadline, and a repair before an answer.
        let wake = tokio::select! {
            biased;
            () = &mut stop => break false,
            _ = route.changed() => Wake::Route,
            _ = surveys.changed() => Wake::Survey,
            entries = system.take(SETTINGS, &one, Timeout::FOREVER) => Wake::Settings(entries?),
            Some(Ok((version, result))) = proofs.join_next() => Wake::Proof(version, result),
            Some(Ok(proof)) = witnessing.join_next() => Wake::Witnessed(proof),
            Some(Ok(Ok(time))) = times.join_next() => Wake::Time(time),
            Some(drift) = async { Some(table.watch.as_mut()?.drift().await) } => Wake::Drift(drift),
            entries = system.take(CONTROL, &a_question, Timeout::FOREVER) => Wake::Questions(entries?),
            _ = reports.tick() => Wake::Report,
            _ = seconds.tick() => Wake::Second,
            Some(()) = async { sleep(host.wake_at(now)? - now).await; Some(()) } => Wake::Timer,
        };

        if matches!(wake, Wake::Questions(_)) && daemon.shared.credentials.is_replaced() {
            break true;
        }

        daemon.handle(wake).await?;
    };

    daemon
        .host
        .give_up("the agent was stopped before the outcome came");
    daemon.act().await;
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
        owner::hand_over(directory, &identity)?;
        let (shelf, damage) = Shelf::open(directory)?;
        let mut table = Table::new(directory, &settings)?;
        let spool = Arc::new(Spool::open(directory, settings.spool_bytes())?);
        let events = Collector::start(&identity.firewall, &settings, spool.clone())?;

        match Watch::start() {
            Ok(watch) => table.watch = Some(watch),
            Err(error) => events.say(
                Kind::Error,
                Severity::Error,
                &format!("cannot watch the table for changes: {error}"),
            ),
        }

        damage
            .iter()
            .for_each(|damage| events.say(Kind::Error, Severity::Error, damage));

        let shared = Shared {
            firewall: identity.firewall.clone(),
            credentials: Credentials::new(directory, identity)?,
            status: watch::Sender::default(),
            hits: Mutex::default(),
            route: watch::Sender::new(table.local().route.clone()),
            disconnected: Mutex::new(Some("it has not connected yet".to_owned())),
            spool,
            survey: watch::Sender::new(Survey {
                guards: table.local().guards.clone(),
                ..Survey::default()
            }),
            nft_version: Mutex::default(),
        };

        let shared = Arc::new(shared);

        Ok(Self {
            directory: directory.to_owned(),
            surveys: Surveys::new(shared.clone(), settings.clone()),
            settings,
            system,
            started: Instant::now(),
            host: Host::new(shelf.ledger()),
            announced: Standing {
                confirmed: shelf.ledger().confirmed,
                ..Standing::default()
            },
            shelf,
            table,
            events,
            shared,
            incoming: None,
            is_catching_up: false,
            relayed: None,
            proofs: JoinSet::new(),
            witnessing: JoinSet::new(),
            witnessing_serial: 0,
            witnessed: None,
            times: JoinSet::new(),
            asked_the_time: None,
            expiries_checked: Timestamp::UNIX_EPOCH,
            troubles: Vec::new(),
            suspended: false,
            load_error: None,
            repaired_at: None,
            overrun_reported_at: None,
        })
    }

    /// The first survey comes before the first load, so that its guards are right.
    async fn look_at_the_host(&mut self) -> anyhow::Result<()> {
        let shared = self.shared.clone();
        let settings = self.settings.clone();
        let version = tokio::spawn(async move { shared.learn_nft_version(&settings).await });
        tokio::time::timeout(LOOKUP_TIME, version).await.ok();

        if self.table.local().route.smc.is_empty() {
            let lookup = uplink::find_route(&self.shared, &self.settings);
            tokio::time::timeout(LOOKUP_TIME, lookup).await.ok();
        }

        self.surveys.start()?;
        self.surveys.refresh().await;
        self.follow_survey();
        self.follow_route();

        Ok(())
    }

    fn follow_route(&mut self) {
        let found = self.shared.route.borrow().clone();
        if found != self.table.local().route {
            self.table.change(|local| local.route = found);
            self.store(Route::FILE, &self.table.local().route);
            self.host.reload();
        }
    }

    async fn handle(&mut self, wake: Wake) -> anyhow::Result<()> {
        let is_owed_a_report = matches!(wake, Wake::Settings(_));
        let mut questions = Entries::new();
        match wake {
            Wake::Settings(entries) => entries.iter().for_each(|entry| self.receive(entry)),
            Wake::Questions(entries) => {
                questions = entries;
                self.follow_suspension().await;
            }
            Wake::Proof(version, result) => {
                self.host.proved(version, result, self.started.elapsed())
            }
            Wake::Drift(drift) => self.repair(drift).await,
            Wake::Witnessed(proof) => self.witnessed = Some(proof),
            Wake::Time(time) => self.hear_the_time(time),
            Wake::Route => self.follow_route(),
            Wake::Survey => self.follow_survey(),
            Wake::Second => self.watch_the_clock(),
            Wake::Report => self.report_counts(),
            Wake::Timer => {}
        }

        self.act().await;
        self.publish(is_owed_a_report);

        for question in questions {
            let snapshot = Snapshot {
                status: self.shared.status.borrow().clone(),
                disconnected: self.shared.disconnected.lock().clone(),
            };
            let mut answer = Entry::encode(ANSWER, &snapshot)?.expiring_in(Duration::from_secs(60));
            answer.labels.clone_from(&question.labels);
            self.system.write(CONTROL, [answer], Timeout::ZERO).await?;
        }

        let on_trial = self
            .announced
            .trial
            .as_ref()
            .filter(|(_, phase)| !matches!(phase, Phase::Failed(_)));
        self.shelf.tidy(on_trial.map(|(version, _)| version.rules));

        Ok(())
    }

    fn receive(&mut self, entry: &Entry) {
        match (
            entry.type_name.as_str(),
            Order::deserialize(&entry.value["order"]),
        ) {
            (SETTINGS_TYPE, Ok(order)) => {
                self.host.obey(order, self.started.elapsed());

                if self.host.standing().trial == Some((order.version(), Phase::Checking))
                    && order.brings_rules()
                {
                    self.is_catching_up = matches!(order, Order::CatchUp { .. });
                    let unreadable = |error| {
                        format!("it cannot read these rules, and may need an upgrade: {error}")
                    };
                    self.incoming =
                        Some(Payload::deserialize(&entry.value["payload"]).map_err(unreadable));
                }
            }
            (BANS_TYPE, _) if let Ok(Bans { changes, sent }) = entry.decode() => {
                self.table.change(|local| local.bans.apply(&changes, sent));
                self.table.hear_the_time(sent);
                self.reload_bans();
            }
            (PROOF_TYPE, _) if let Ok(ProofRequest { serial }) = entry.decode() => {
                self.start_witnessing(serial);
            }
            (kind, _) => self.events.say(
                Kind::Error,
                Severity::Error,
                &format!("cannot read settings of the type `{kind}`; upgrade the agent"),
            ),
        }
    }

    async fn repair(&mut self, drift: Drift) {
        self.table.distrust();

        if self.suspended || self.host.wanted().is_none() {
            return;
        }

        if let Some(last) = self.repaired_at {
            sleep(BETWEEN_REPAIRS.saturating_sub(last.elapsed())).await;
        }

        self.host.reload();
        self.act().await;
        self.repaired_at = Some(Instant::now());

        let is_overrun_news = self
            .overrun_reported_at
            .is_none_or(|last| last.elapsed() > BETWEEN_OVERRUNS);
        let what = match drift {
            Drift::Changed(what) => what,
            Drift::Unknown if is_overrun_news => {
                self.overrun_reported_at = self.repaired_at;
                "tables changed faster than the agent could follow, perhaps also its own".to_owned()
            }
            Drift::Unknown => return,
        };

        let outcome = if self.host.is_loaded() {
            "repaired"
        } else {
            "the repair failed"
        };

        self.events.say(
            Kind::Drift,
            Severity::Warning,
            &format!("{what}; {outcome}"),
        );
    }

    async fn follow_suspension(&mut self) {
        let suspended = is_suspended(&self.directory);
        if suspended == self.suspended {
            return;
        }

        if suspended && self.host.standing().trial.is_some() {
            self.host.give_up("it was suspended at its console");
            self.act().await;
        }

        self.suspended = suspended;
        self.host.set_suspended(suspended);
        self.table.distrust();

        match suspended {
            true => self.events.say(
                Kind::Suspended,
                Severity::Warning,
                "suspended at the console",
            ),
            false => self
                .events
                .say(Kind::Resumed, Severity::Info, "resumed at the console"),
        }
    }

    /// What cannot be stored still takes effect, and the SMC or DNS gives it again after a restart.
    fn store(&self, file: &str, content: &impl serde::Serialize) {
        if let Err(error) = state::write(&self.directory.join(file), content) {
            self.events
                .say(Kind::Error, Severity::Error, &format!("{error:#}"));
        }
    }
}

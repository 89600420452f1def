//! Our table in the kernel: takes it from one program to the next, and counts its rules' hits.

mod clock;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use ruleset::{
    Ban, Counted, Host, Installed, Program, Steps, TABLE, USER_NAMESPACE_BATCH, compile,
};
use serde_json::{Value, json};

use self::clock::SmcClock;
use crate::connections;
use crate::netlink::nf_tables::{self, TableWatch};
use crate::nft::{Nft, TimedOut};
use crate::settings::Settings;
use crate::storage::rule_store::Rules;
use crate::storage::state::{self, Bans, Guards, SmcRoute};

/// A change larger than this is not listened to as it goes in, which would slow it.
const LARGE_CHANGE_BYTES: usize = 100_000;
/// A program counts its bans' timeouts from the moment that it was compiled.
const MAX_PROGRAM_AGE: Duration = Duration::from_secs(2);
/// A load that has run out of time gets twice as long, up to so many times `nft_timeout`.
const MAX_TIMEOUT_FACTOR: u32 = 8;

pub(crate) struct Table {
    nft: Nft,
    base_timeout: Duration,
    started: Instant,
    max_batch: usize,
    /// What stays the same in every program.
    fixed: Host,
    local: LocalInputs,
    /// None if it is not known what the kernel holds.
    installed: Option<Installed>,
    program: Option<Program>,
    /// The times at which that program's rules expire.
    expiries: BTreeSet<Timestamp>,
    checked: Option<Checked>,
    /// Each counter as it was last read.
    readings: BTreeMap<String, u64>,
    /// Packets that have been read and not yet handed on.
    counted: BTreeMap<String, (Counted, u64)>,
    pub(crate) watch: Option<TableWatch>,
}

/// What goes into a program beside its rules, and changes without a deployment.
pub(crate) struct LocalInputs {
    pub(crate) route: SmcRoute,
    pub(crate) guards: Guards,
    pub(crate) bans: Bans,
    pub(crate) clock: SmcClock,
}

/// Why rules are loaded.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Trial,
    Confirmed,
}

/// What a check has worked out, so that the load need not do so again.
struct Checked {
    rules: Arc<Rules>,
    program: Program,
    time: Instant,
    /// From what the kernel held then.
    steps: Option<Steps>,
}

impl Table {
    pub(crate) fn new(directory: &Path, settings: &Settings) -> anyhow::Result<Self> {
        let mut fixed = Host::default();
        fixed.failsafe_ssh = settings.failsafe_ssh.clone();
        fixed.ssh_port = settings.ssh_port;
        fixed.log_group = Some(settings.nflog_group);

        let identity_map = std::fs::read_to_string("/proc/self/uid_map")
            .is_ok_and(|map| map.split_whitespace().eq(["0", "0", "4294967295"]));

        let bans: Bans = state::read_or_default(&directory.join(Bans::FILE))?;
        let local = LocalInputs {
            route: state::read_or_default(&directory.join(SmcRoute::FILE))?,
            guards: state::read_or_default(&directory.join(Guards::FILE))?,
            clock: SmcClock::new(Timestamp::now(), bans.skew),
            bans,
        };

        Ok(Self {
            nft: Nft {
                timeout: settings.nft_timeout.0,
            },
            base_timeout: settings.nft_timeout.0,
            started: Instant::now(),
            max_batch: if identity_map {
                usize::MAX
            } else {
                USER_NAMESPACE_BATCH
            },
            fixed,
            local,
            installed: None,
            program: None,
            expiries: BTreeSet::new(),
            checked: None,
            readings: BTreeMap::new(),
            counted: BTreeMap::new(),
            watch: None,
        })
    }

    pub(crate) fn local(&self) -> &LocalInputs {
        &self.local
    }

    /// This takes effect with the next load.
    pub(crate) fn change(&mut self, change: impl FnOnce(&mut LocalInputs)) {
        change(&mut self.local);
        self.checked = None;
    }

    /// The SMC has said what time it is. Returns whether the bans must be loaded again.
    pub(crate) fn set_smc_time(&mut self, time: Timestamp) -> bool {
        self.adjust_clock(|clock, elapsed| clock.set_smc_time(time, elapsed))
    }

    /// Looks whether the host's clock has been set. Returns whether the bans must be loaded again.
    pub(crate) fn check_clock(&mut self) -> bool {
        self.adjust_clock(|clock, elapsed| clock.check_host_time(Timestamp::now(), elapsed))
    }

    fn adjust_clock(&mut self, set: impl FnOnce(&mut SmcClock, Duration) -> bool) -> bool {
        let has_moved = set(&mut self.local.clock, self.started.elapsed());
        self.local.bans.skew = self.local.clock.skew();
        if has_moved {
            self.checked = None;
        }

        has_moved && self.local.bans.any_expires()
    }

    pub(crate) fn expiries(&self) -> &BTreeSet<Timestamp> {
        &self.expiries
    }

    /// What only the host knows, but for its bans.
    pub(crate) fn host(&self) -> Host {
        let LocalInputs { route, guards, .. } = &self.local;

        let mut host = self.fixed.clone();
        host.smc.clone_from(&route.smc);
        host.dns.clone_from(&route.dns);
        host.dhcp = route.dhcp;
        host.sshd_ports.clone_from(&guards.sshd_ports);
        host.smc_ports.clone_from(&guards.smc_ports);
        host.standby_ports.clone_from(&guards.standby_ports);
        host.untracked_smc = guards.untracked_smc;
        host.untracked_ssh = guards.untracked_ssh;
        host.containers.clone_from(&guards.containers);

        host
    }

    pub(crate) fn program(&self) -> Option<&Program> {
        self.program.as_ref()
    }

    /// Someone else may have changed the table, so the next load replaces all of it.
    pub(crate) fn invalidate(&mut self) {
        self.take_installed();
    }

    /// Asks the kernel whether it would take the rules, and changes nothing.
    pub(crate) async fn check(&mut self, rules: &Arc<Rules>) -> anyhow::Result<()> {
        let program = self.compile(rules)?;

        // The kernel cannot object to what it already holds, nor to a list's other addresses.
        let abridged = program.abridged();
        let mut steps = None;
        if self
            .program
            .as_ref()
            .is_none_or(|loaded| loaded.abridged() != abridged)
        {
            // Without large lists, the very change that is to come can be tried.
            let installed = self.installed.as_ref().filter(|_| abridged == program);
            steps = installed.map(|installed| program.steps(installed, self.max_batch));
            steps.take_if(|steps| steps.rehearsal().is_none());

            if let Some(change) = steps.as_ref().and_then(Steps::rehearsal) {
                self.nft.check(change).await?;
            } else {
                // Where there are several batches, the later ones refer to what the first would create.
                let whole = self.replacement(&abridged);
                let first = whole.batches().next().unwrap_or_default();
                if whole.prepare.is_empty() {
                    self.nft.check(first).await?;
                } else {
                    self.nft.check(&in_an_empty_table(first)?).await?;
                }
            }
        }

        self.checked = Some(Checked {
            rules: rules.clone(),
            program,
            time: Instant::now(),
            steps,
        });

        Ok(())
    }

    /// Makes these the kernel's rules, in one transaction. With none, removes the table.
    pub(crate) async fn load(
        &mut self,
        rules: Option<&Arc<Rules>>,
        purpose: Purpose,
    ) -> anyhow::Result<()> {
        self.read_counters();

        let outcome = match rules {
            Some(rules) => self.install(rules, purpose).await,
            None => self.remove().await,
        };

        self.nft.timeout = match &outcome {
            Err(error) if error.is::<TimedOut>() && purpose == Purpose::Confirmed => {
                (2 * self.nft.timeout).min(MAX_TIMEOUT_FACTOR * self.base_timeout)
            }
            _ => self.base_timeout,
        };

        outcome
    }

    /// Has the kernel track connections while `work` runs, on a host that has no table yet. No
    /// packet meets the rule that turns tracking on.
    pub(crate) async fn while_tracking<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> anyhow::Result<T> {
        let chain = json!({"family": "inet", "table": TABLE, "name": "tracking"});
        let is_new = json!({"op": "in", "left": {"ct": {"key": "state"}}, "right": "new"});
        let rule = json!({"family": "inet", "table": TABLE, "chain": "tracking", "expr": [{"match": is_new}]});
        let objects = [our_table(), json!({"chain": chain}), json!({"rule": rule})];
        let commands = objects.map(|object| json!({"add": object}));

        self.invalidate();
        self.run(&[&json!({"nftables": commands}).to_string()])
            .await?;

        let result = work.await;
        self.remove().await.map(|()| result)
    }

    async fn remove(&mut self) -> anyhow::Result<()> {
        self.invalidate();
        self.program = None;

        self.run(&[&json!({"nftables": removal()}).to_string()])
            .await
    }

    async fn install(&mut self, rules: &Arc<Rules>, purpose: Purpose) -> anyhow::Result<()> {
        // Steps that were worked out for other rules start from what this load replaces.
        let checked = self
            .checked
            .take()
            .filter(|last| Arc::ptr_eq(&last.rules, rules));

        let (program, steps) = match checked {
            Some(Checked {
                program,
                steps,
                time,
                ..
            }) if time.elapsed() < MAX_PROGRAM_AGE || self.local.bans.until.is_empty() => {
                (program, steps)
            }
            _ => (self.compile(rules)?, None),
        };

        let was_trusted = self.installed.is_some();
        let installed = match self.take_installed() {
            Some(installed) => {
                self.apply_steps(steps.unwrap_or_else(|| program.steps(&installed, self.max_batch)))
                    .await?
            }
            None if !nf_tables::has_table().unwrap_or(true) => {
                self.load_first(&program, rules, purpose).await?
            }
            None => self.load_over_unknown(&program).await?,
        };

        if was_trusted {
            self.readings
                .retain(|name, _| program.counters().contains_key(name));
        } else {
            self.readings = nf_tables::counters().unwrap_or_default();
        }

        self.installed = Some(installed);
        self.program = Some(program);
        self.expiries = rules.set.expiries();

        Ok(())
    }

    /// Each rule's packets since this was last called.
    pub(crate) fn take_counts(&mut self) -> impl Iterator<Item = (Counted, u64)> + use<> {
        self.read_counters();
        std::mem::take(&mut self.counted).into_values()
    }

    /// Also forgets the steps that start from there.
    fn take_installed(&mut self) -> Option<Installed> {
        self.checked
            .iter_mut()
            .for_each(|checked| checked.steps = None);
        self.installed.take()
    }

    fn compile(&self, rules: &Rules) -> anyhow::Result<Program> {
        let LocalInputs { bans, clock, .. } = &self.local;
        let ban = |(&addresses, expires): (_, &Option<Timestamp>)| Ban {
            addresses,
            expires: expires.map(|expiry| clock.since_start(expiry)),
        };

        let mut host = self.host();
        host.bans = bans.until.iter().map(ban).collect();
        host.now = Timestamp::UNIX_EPOCH + self.started.elapsed();
        Ok(compile(&rules.set, &rules.lists, &host)?)
    }

    /// Loads where there is no table, so that open connections may not be tracked.
    async fn load_first(
        &mut self,
        program: &Program,
        rules: &Rules,
        purpose: Purpose,
    ) -> anyhow::Result<Installed> {
        let host = self.host();
        let track_open = || {
            let confirmed = (purpose == Purpose::Confirmed).then_some(rules);
            if let Err(error) = connections::track_open(confirmed, &host) {
                tracing::warn!("cannot have the open connections tracked: {error:#}");
            }
        };

        track_open();
        let installed = self
            .apply_steps(program.steps(&Installed::nothing(), self.max_batch))
            .await?;

        // For those that were opened meanwhile.
        track_open();

        Ok(installed)
    }

    /// Loads over whatever the table holds.
    async fn load_over_unknown(&mut self, program: &Program) -> anyhow::Result<Installed> {
        let listing = self
            .nft
            .run(&["-j", "-t", "list", "table", "inet", TABLE], "")
            .await;

        let Some(listing) = listing
            .ok()
            .and_then(|json| serde_json::from_slice(&json).ok())
        else {
            return self.apply_steps(self.replacement(program)).await;
        };

        match self
            .apply_steps(program.steps(&Installed::unknown(&listing), self.max_batch))
            .await
        {
            // Someone may have put something in the table that goes only with the table.
            Err(error) if !error.is::<TimedOut>() => match self.replacement(program) {
                whole if whole.prepare.is_empty() => self.apply_steps(whole).await,
                _ => Err(error),
            },
            installed => installed,
        }
    }

    fn replacement(&self, program: &Program) -> Steps {
        program.steps(&Installed::unknown(&Value::Null), self.max_batch)
    }

    async fn apply_steps(&mut self, steps: Steps) -> anyhow::Result<Installed> {
        self.run(&steps.batches().collect::<Vec<_>>()).await?;
        Ok(steps.installed)
    }

    async fn run(&mut self, batches: &[&str]) -> anyhow::Result<()> {
        if let Some(watch) = &mut self.watch {
            watch.begin_own_change(
                batches.iter().map(|batch| batch.len()).sum::<usize>() > LARGE_CHANGE_BYTES,
            );
        }

        let mut done = 0;
        let mut outcome = Ok(());
        while done < batches.len() && outcome.is_ok() {
            outcome = self.nft.apply(batches[done]).await;
            done += 1;
        }

        if let Some(watch) = &mut self.watch {
            watch.end_own_change(
                batches[..done]
                    .iter()
                    .filter(|batch| !only_adds_table(batch))
                    .count(),
            );
        }

        outcome
    }

    fn read_counters(&mut self) {
        let Some(program) = &self.program else { return };
        for (name, packets) in nf_tables::counters().unwrap_or_default() {
            let Some(rule) = program.counters().get(&name) else {
                continue;
            };

            let before = self
                .readings
                .insert(name.clone(), packets)
                .filter(|&before| before <= packets)
                .unwrap_or(0);

            if packets > before {
                self.counted
                    .entry(name)
                    .or_insert_with(|| (rule.clone(), 0))
                    .1 += packets - before;
            }
        }
    }
}

fn our_table() -> Value {
    json!({"table": {"family": "inet", "name": TABLE}})
}

/// Removes the table, whether or not it is there.
fn removal() -> [Value; 2] {
    [json!({"add": our_table()}), json!({"delete": our_table()})]
}

/// For a dry run of the batch. A set that packets fill cannot be declared a second time.
fn in_an_empty_table(batch: &str) -> anyhow::Result<String> {
    let mut batch: Value = serde_json::from_str(batch)?;
    if let Some(commands) = batch["nftables"].as_array_mut() {
        commands.splice(..0, removal());
    }

    Ok(batch.to_string())
}

fn only_adds_table(batch: &str) -> bool {
    const LONGEST: usize = 200;

    let bare = json!({"nftables": [{"add": our_table()}]});
    batch.len() < LONGEST && serde_json::from_str::<Value>(batch).is_ok_and(|batch| batch == bare)
}

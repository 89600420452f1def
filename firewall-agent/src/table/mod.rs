//! Our table in the kernel, `inet spacewall`.
//!
//! The `ruleset` crate compiles rules and [`LocalInputs`] into a [`Program`], and works out the
//! [`Steps`] from what the kernel holds to that program. [`Table::check`] has `nft` try those
//! steps, and [`Table::load`] has it carry them out.

mod clock;
mod counters;
mod inputs;

use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use ruleset::{Counted, Flaw, Installed, Program, Steps, USER_NAMESPACE_BATCH};
use serde_json::Value;

use self::clock::SmcClock;
use self::counters::Counters;
use self::inputs::LocalInputs;
use crate::netlink::nf_tables;
use crate::netlink::table_watch::TableWatch;
use crate::nft::{self, Batch, Nft};
use crate::settings::Settings;
use crate::storage::rule_store::Rules;
use crate::{connections, procfs};

/// How long a checked program with bans can still be loaded. Their timeouts count from the moment
/// that it was compiled.
const MAX_PROGRAM_AGE: Duration = Duration::from_secs(2);
/// After a load has timed out, the next gets twice as long, up to so many times `nft_timeout`.
const MAX_TIMEOUT_FACTOR: u32 = 8;

pub(crate) struct Table {
    nft: Nft,
    /// The `nft_timeout` of the settings.
    base_timeout: Duration,
    /// The most bytes of netlink that one batch may come to.
    max_batch: usize,
    local: LocalInputs,
    /// What the kernel holds, if that is known.
    installed: Option<Installed>,
    /// The program that was loaded last.
    program: Option<Program>,
    /// The times at which that program's rules expire.
    expiries: BTreeSet<Timestamp>,
    checked: Option<Checked>,
    counters: Counters,
    /// Notices others' changes to the table. Only the daemon has one.
    pub(crate) watch: Option<TableWatch>,
}

/// Why rules are loaded.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// A deployment is under way, and may yet be rolled back.
    Trial,
    Confirmed,
}

/// Why rules could not be loaded.
#[derive(Debug)]
pub(crate) enum LoadError {
    Compile(Flaw),
    Nft(nft::Error),
}

/// What a check has worked out, so that the load need not do so again.
struct Checked {
    rules: Arc<Rules>,
    program: Program,
    time: Instant,
    /// The steps from what the kernel held then.
    steps: Option<Steps>,
}

impl Table {
    pub(crate) fn new(directory: &Path, settings: &Settings) -> anyhow::Result<Self> {
        let max_batch = if procfs::is_in_initial_user_namespace() {
            usize::MAX
        } else {
            USER_NAMESPACE_BATCH
        };

        Ok(Self {
            nft: Nft::new(settings.nft_timeout.0),
            base_timeout: settings.nft_timeout.0,
            max_batch,
            local: LocalInputs::read(directory, settings)?,
            installed: None,
            program: None,
            expiries: BTreeSet::new(),
            checked: None,
            counters: Counters::default(),
            watch: None,
        })
    }

    /// Asks the kernel whether it would take the rules, and changes nothing.
    pub(crate) async fn check(&mut self, rules: &Arc<Rules>) -> anyhow::Result<()> {
        let program = self.local.compile(rules)?;
        let steps = self.dry_run(&program).await?;

        self.checked = Some(Checked {
            rules: rules.clone(),
            program,
            time: Instant::now(),
            steps,
        });

        Ok(())
    }

    /// Makes these the kernel's rules. One transaction switches to them. With none, removes the table.
    pub(crate) async fn load(
        &mut self,
        rules: Option<&Arc<Rules>>,
        purpose: Purpose,
    ) -> Result<(), LoadError> {
        self.read_counters();

        let outcome = match rules {
            Some(rules) => self.install(rules, purpose).await,
            None => self.remove().await.map_err(LoadError::Nft),
        };

        let has_timed_out = outcome.as_ref().is_err_and(LoadError::is_timeout);
        self.nft.timeout = if has_timed_out && purpose == Purpose::Confirmed {
            (2 * self.nft.timeout).min(MAX_TIMEOUT_FACTOR * self.base_timeout)
        } else {
            self.base_timeout
        };

        outcome
    }

    /// Has the kernel track connections while `work` runs, on a host that has no table yet.
    pub(crate) async fn while_tracking<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Result<T, nft::Error> {
        self.invalidate();
        self.apply(&[Batch::enable_tracking()]).await?;

        let result = work.await;
        self.remove().await?;

        Ok(result)
    }

    /// Forgets what the kernel holds, as someone else may have changed it. The next load replaces
    /// all of the table.
    pub(crate) fn invalidate(&mut self) {
        self.take_installed();
    }

    pub(crate) fn local(&self) -> &LocalInputs {
        &self.local
    }

    /// Changes the local inputs, with effect from the next load.
    pub(crate) fn change(&mut self, change: impl FnOnce(&mut LocalInputs)) {
        change(&mut self.local);
        self.checked = None;
    }

    /// Takes in the time that the SMC has given. Returns whether the bans must be loaded again.
    pub(crate) fn set_smc_time(&mut self, time: Timestamp) -> bool {
        self.adjust_clock(|clock, elapsed| clock.set_smc_time(time, elapsed))
    }

    /// Checks whether the host's clock has been set. Returns whether the bans must be loaded again.
    pub(crate) fn check_clock(&mut self) -> bool {
        self.adjust_clock(|clock, elapsed| clock.check_host_time(Timestamp::now(), elapsed))
    }

    pub(crate) fn program(&self) -> Option<&Program> {
        self.program.as_ref()
    }

    pub(crate) fn expiries(&self) -> &BTreeSet<Timestamp> {
        &self.expiries
    }

    /// Each rule's packets since this was last called.
    pub(crate) fn take_counts(&mut self) -> impl Iterator<Item = (Counted, u64)> + use<> {
        self.read_counters();
        self.counters.take()
    }

    /// Has `nft` check the program. Returns the steps to it, if those are what was checked.
    async fn dry_run(&self, program: &Program) -> anyhow::Result<Option<Steps>> {
        // Skip the check if the kernel already holds these rules, apart from the addresses in lists.
        let abridged = program.abridged();
        if self
            .program
            .as_ref()
            .is_some_and(|loaded| loaded.abridged() == abridged)
        {
            return Ok(None);
        }

        // Without large lists, the very change that is to come can be tried.
        if let Some(installed) = &self.installed
            && abridged == *program
        {
            let steps = program.steps(installed, self.max_batch);
            if let Some(change) = steps.rehearsal() {
                self.nft.check(&Batch::compiled(change)).await?;
                return Ok(Some(steps));
            }
        }

        // Only the first batch can be tried, as later ones refer to what it would create.
        let whole = self.replacement(&abridged);
        let mut first = Batch::compiled(whole.batches().next().unwrap_or_default());
        if !whole.prepare.is_empty() {
            first = first.after_removing_table()?;
        }
        self.nft.check(&first).await?;

        Ok(None)
    }

    async fn install(&mut self, rules: &Arc<Rules>, purpose: Purpose) -> Result<(), LoadError> {
        let (program, steps) = match self.take_checked(rules) {
            Some(checked) => (checked.program, checked.steps),
            None => (self.local.compile(rules)?, None),
        };

        let was_known = self.installed.is_some();
        let installed = match self.take_installed() {
            Some(installed) => {
                let steps = steps.unwrap_or_else(|| program.steps(&installed, self.max_batch));
                self.apply_steps(steps).await?
            }
            None if !nf_tables::has_table().unwrap_or(true) => {
                self.load_first(&program, rules, purpose).await?
            }
            None => self.load_over_unknown(&program).await?,
        };

        if was_known {
            self.counters.keep_those_of(&program);
        } else {
            self.counters.rebase();
        }

        self.installed = Some(installed);
        self.program = Some(program);
        self.expiries = rules.set.expiries();

        Ok(())
    }

    /// Loads where there is no table yet, so that open connections may not be tracked.
    async fn load_first(
        &mut self,
        program: &Program,
        rules: &Rules,
        purpose: Purpose,
    ) -> Result<Installed, nft::Error> {
        let host = self.local.host();
        let confirmed = (purpose == Purpose::Confirmed).then_some(rules);
        let track_open = || {
            if let Err(error) = connections::track_open(confirmed, &host) {
                tracing::warn!("cannot have the open connections tracked: {error:#}");
            }
        };

        track_open();
        let steps = program.steps(&Installed::nothing(), self.max_batch);
        let installed = self.apply_steps(steps).await?;
        // Again, for those that were opened meanwhile.
        track_open();

        Ok(installed)
    }

    /// Loads over whatever the table holds.
    async fn load_over_unknown(&mut self, program: &Program) -> Result<Installed, nft::Error> {
        let Some(listing) = self.nft.list_table().await else {
            return self.apply_steps(self.replacement(program)).await;
        };

        let steps = program.steps(&Installed::unknown(&listing), self.max_batch);
        let error = match self.apply_steps(steps).await {
            Err(error) if !error.is_timeout() => error,
            outcome => return outcome,
        };

        // Someone may have put something in the table that goes only with the table.
        let whole = self.replacement(program);
        if whole.prepare.is_empty() {
            self.apply_steps(whole).await
        } else {
            Err(error)
        }
    }

    async fn remove(&mut self) -> Result<(), nft::Error> {
        self.invalidate();
        self.program = None;

        self.apply(&[Batch::remove_table()]).await
    }

    /// The steps to `program` that assume nothing about the table.
    fn replacement(&self, program: &Program) -> Steps {
        program.steps(&Installed::unknown(&Value::Null), self.max_batch)
    }

    async fn apply_steps(&mut self, steps: Steps) -> Result<Installed, nft::Error> {
        let batches: Vec<Batch<'_>> = steps.batches().map(Batch::compiled).collect();
        self.apply(&batches).await?;
        Ok(steps.installed)
    }

    /// Gives `nft` each batch until one fails, and tells the watch that these changes are ours.
    async fn apply(&mut self, batches: &[Batch<'_>]) -> Result<(), nft::Error> {
        if let Some(watch) = &mut self.watch {
            watch.begin_own_change(batches.iter().map(|batch| batch.json().len()).sum());
        }

        let mut transactions = 0;
        let mut outcome = Ok(());
        for batch in batches {
            if !batch.only_adds_table() {
                transactions += 1;
            }

            outcome = self.nft.apply(batch).await;
            if outcome.is_err() {
                break;
            }
        }

        if let Some(watch) = &mut self.watch {
            watch.end_own_change(transactions);
        }

        outcome
    }

    /// The last check's result, if it is for these rules and still good. Any other is dropped too,
    /// since its steps start from what this load replaces.
    fn take_checked(&mut self, rules: &Arc<Rules>) -> Option<Checked> {
        let checked = self.checked.take()?;
        let is_fresh = checked.time.elapsed() < MAX_PROGRAM_AGE || self.local.bans.until.is_empty();

        (Arc::ptr_eq(&checked.rules, rules) && is_fresh).then_some(checked)
    }

    /// Takes what the kernel is known to hold, and forgets the checked steps that start from there.
    fn take_installed(&mut self) -> Option<Installed> {
        if let Some(checked) = &mut self.checked {
            checked.steps = None;
        }
        self.installed.take()
    }

    fn adjust_clock(&mut self, adjust: impl FnOnce(&mut SmcClock, Duration) -> bool) -> bool {
        let has_moved = self.local.adjust_clock(adjust);
        if has_moved {
            self.checked = None;
        }

        has_moved && self.local.bans.any_expires()
    }

    fn read_counters(&mut self) {
        if let Some(program) = &self.program {
            self.counters.read(program);
        }
    }
}

impl LoadError {
    /// Whether `nft` ran out of time, so that a try with more may succeed.
    pub(crate) fn is_timeout(&self) -> bool {
        matches!(self, Self::Nft(error) if error.is_timeout())
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Compile(flaw) => write!(formatter, "{flaw}"),
            Self::Nft(error) => write!(formatter, "{error}"),
        }
    }
}

impl std::error::Error for LoadError {}

impl From<Flaw> for LoadError {
    fn from(flaw: Flaw) -> Self {
        Self::Compile(flaw)
    }
}

impl From<nft::Error> for LoadError {
    fn from(error: nft::Error) -> Self {
        Self::Nft(error)
    }
}

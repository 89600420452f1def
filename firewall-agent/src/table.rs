//! Our table in the kernel: takes it from one program to the next, and counts its rules' hits.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use ruleset::{
    Ban, Counted, Host, Installed, Program, Steps, TABLE, USER_NAMESPACE_BATCH, compile,
};
use serde_json::{Value, json};

use crate::netlink::nftables::{self, Watch};
use crate::nft::Nft;
use crate::settings::Settings;
use crate::shelf::Rules;
use crate::state::{self, Bans, Route};

/// A change larger than this is not listened to as it goes in, which would slow it.
const LARGE: usize = 100_000;
/// A program counts its bans' timeouts from the moment that it was compiled.
const FRESH_FOR: Duration = Duration::from_secs(2);

pub(crate) struct Table {
    nft: Nft,
    max_batch: usize,
    /// What stays the same in every program.
    fixed: Host,
    route: Route,
    bans: Bans,
    /// None if it is not known what the kernel holds.
    installed: Option<Installed>,
    program: Option<Program>,
    checked: Option<Checked>,
    /// Each counter as it was last read.
    readings: BTreeMap<String, u64>,
    /// Packets that have been read and not yet handed on.
    counted: BTreeMap<String, (Counted, u64)>,
    pub(crate) watch: Option<Watch>,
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
        (fixed.failsafe_ssh, fixed.ssh_port) = (settings.failsafe_ssh.clone(), settings.ssh_port);
        fixed.log_group = Some(settings.nflog_group);
        let identity_map = std::fs::read_to_string("/proc/self/uid_map")
            .is_ok_and(|map| map.split_whitespace().eq(["0", "0", "4294967295"]));
        Ok(Self {
            nft: Nft { timeout: settings.nft_timeout.0 },
            max_batch: if identity_map { usize::MAX } else { USER_NAMESPACE_BATCH },
            fixed,
            route: state::read_or_default(&directory.join(Route::FILE))?,
            bans: state::read_or_default(&directory.join(Bans::FILE))?,
            installed: None,
            program: None,
            checked: None,
            readings: BTreeMap::new(),
            counted: BTreeMap::new(),
            watch: None,
        })
    }

    pub(crate) fn route(&self) -> &Route {
        &self.route
    }

    pub(crate) fn bans(&self) -> &Bans {
        &self.bans
    }

    /// These take effect with the next load.
    pub(crate) fn change(&mut self, change: impl FnOnce(&mut Route, &mut Bans)) {
        change(&mut self.route, &mut self.bans);
        self.checked = None;
    }

    pub(crate) fn program(&self) -> Option<&Program> {
        self.program.as_ref()
    }

    /// Someone else may have changed the table, so the next load replaces all of it.
    pub(crate) fn distrust(&mut self) {
        self.take_installed();
    }

    /// Asks the kernel whether it would take the rules, and changes nothing.
    pub(crate) async fn check(&mut self, rules: &Arc<Rules>) -> anyhow::Result<()> {
        let program = self.compile(rules)?;
        // The kernel cannot object to what it already holds, nor to a list's other addresses.
        let abridged = program.abridged();
        let mut steps = None;
        if self.program.as_ref().is_none_or(|loaded| loaded.abridged() != abridged) {
            // Without large lists, the very change that is to come can be tried.
            let installed = self.installed.as_ref().filter(|_| abridged == program);
            steps = installed.map(|installed| program.steps(installed, self.max_batch));
            steps.take_if(|steps| steps.rehearsal().is_none());
            if let Some(change) = steps.as_ref().and_then(Steps::rehearsal) {
                self.nft.check(change).await?;
            } else {
                // Where there are several batches, the later ones refer to what the first would create.
                let whole = self.replacement(&abridged);
                self.nft.check(whole.batches().next().unwrap_or_default()).await?;
            }
        }
        self.checked = Some(Checked { rules: rules.clone(), program, time: Instant::now(), steps });
        Ok(())
    }

    /// Makes these the kernel's rules, in one transaction. With none, removes the table.
    pub(crate) async fn load(&mut self, rules: Option<&Arc<Rules>>) -> anyhow::Result<()> {
        self.read_counters();
        let Some(rules) = rules else {
            let table = json!({"table": {"family": "inet", "name": TABLE}});
            self.distrust();
            self.program = None;
            return self
                .run(&[&json!({"nftables": [{"add": table}, {"delete": table}]}).to_string()])
                .await;
        };
        let (program, steps) = match self.checked.take_if(|last| Arc::ptr_eq(&last.rules, rules)) {
            Some(Checked { program, steps, time, .. })
                if time.elapsed() < FRESH_FOR || self.bans.until.is_empty() =>
            {
                (program, steps)
            }
            _ => (self.compile(rules)?, None),
        };
        let was_trusted = self.installed.is_some();
        let installed = match self.take_installed() {
            Some(installed) => {
                self.follow(steps.unwrap_or_else(|| program.steps(&installed, self.max_batch)))
                    .await?
            }
            None => self.load_anew(&program).await?,
        };
        if was_trusted {
            self.readings.retain(|name, _| program.counters().contains_key(name));
        } else {
            self.readings = nftables::counters().unwrap_or_default();
        }
        (self.installed, self.program) = (Some(installed), Some(program));
        Ok(())
    }

    /// Each rule's packets since this was last called.
    pub(crate) fn take_counts(&mut self) -> impl Iterator<Item = (Counted, u64)> + use<> {
        self.read_counters();
        std::mem::take(&mut self.counted).into_values()
    }

    /// Also forgets the steps that start from there.
    fn take_installed(&mut self) -> Option<Installed> {
        self.checked.iter_mut().for_each(|checked| checked.steps = None);
        self.installed.take()
    }

    fn compile(&self, rules: &Rules) -> anyhow::Result<Program> {
        let mut host = self.fixed.clone();
        Route { smc: host.smc, dns: host.dns, dhcp: host.dhcp, nodes: _ } = self.route.clone();
        host.bans = self
            .bans
            .until
            .iter()
            .map(|(&addresses, &expires)| Ban { addresses, expires })
            .collect();
        host.now = Timestamp::now();
        Ok(compile(&rules.set, &rules.lists, &host)?)
    }

    /// Loads over whatever the table holds.
    async fn load_anew(&mut self, program: &Program) -> anyhow::Result<Installed> {
        if !nftables::has_table().unwrap_or(true) {
            return self.follow(program.steps(&Installed::nothing(), self.max_batch)).await;
        }
        let listing = self.nft.run(&["-j", "-t", "list", "table", "inet", TABLE], "").await;
        let Some(listing) = listing.ok().and_then(|json| serde_json::from_slice(&json).ok()) else {
            return self.follow(self.replacement(program)).await;
        };
        match self.follow(program.steps(&Installed::unknown(&listing), self.max_batch)).await {
            // Someone may have put something in the table that goes only with the table.
            Err(error) => match self.replacement(program) {
                whole if whole.prepare.is_empty() => self.follow(whole).await,
                _ => Err(error),
            },
            installed => installed,
        }
    }

    fn replacement(&self, program: &Program) -> Steps {
        program.steps(&Installed::unknown(&Value::Null), self.max_batch)
    }

    async fn follow(&mut self, steps: Steps) -> anyhow::Result<Installed> {
        self.run(&steps.batches().collect::<Vec<_>>()).await?;
        Ok(steps.installed)
    }

    async fn run(&mut self, batches: &[&str]) -> anyhow::Result<()> {
        if let Some(watch) = &mut self.watch {
            watch.begin_own(batches.iter().map(|batch| batch.len()).sum::<usize>() > LARGE);
        }
        let (mut done, mut outcome) = (0, Ok(()));
        while done < batches.len() && outcome.is_ok() {
            outcome = self.nft.apply(batches[done]).await;
            done += 1;
        }
        if let Some(watch) = &mut self.watch {
            watch.end_own(done);
        }
        outcome
    }

    fn read_counters(&mut self) {
        let Some(program) = &self.program else { return };
        for (name, packets) in nftables::counters().unwrap_or_default() {
            let Some(rule) = program.counters().get(&name) else { continue };
            let before = self
                .readings
                .insert(name.clone(), packets)
                .filter(|&before| before <= packets)
                .unwrap_or(0);
            if packets > before {
                self.counted.entry(name).or_insert_with(|| (rule.clone(), 0)).1 += packets - before;
            }
        }
    }
}

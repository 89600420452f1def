//! What the host adds to a rule set to make a program: its lock-out guards and its bans.

use std::path::Path;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use ruleset::{Ban, Flaw, Host, Program};

use super::clock::SmcClock;
use crate::settings::Settings;
use crate::storage::rule_store::Rules;
use crate::storage::state::{self, Bans, Guards, SmcRoute};

/// What goes into a program beside its rules, and changes without a deployment.
pub(crate) struct LocalInputs {
    pub(crate) route: SmcRoute,
    pub(crate) guards: Guards,
    pub(crate) bans: Bans,
    pub(crate) clock: SmcClock,
    /// The part that comes from `agent.toml`, and so is the same in every program.
    configured: Host,
    started: Instant,
}

impl LocalInputs {
    /// Reads them as they were last saved.
    pub(super) fn read(directory: &Path, settings: &Settings) -> anyhow::Result<Self> {
        let mut configured = Host::default();
        configured.failsafe_ssh = settings.failsafe_ssh.clone();
        configured.ssh_port = settings.ssh_port;
        configured.log_group = Some(settings.nflog_group);

        let bans: Bans = state::read_or_default(&directory.join(Bans::FILE))?;

        Ok(Self {
            route: state::read_or_default(&directory.join(SmcRoute::FILE))?,
            guards: state::read_or_default(&directory.join(Guards::FILE))?,
            clock: SmcClock::new(Timestamp::now(), bans.skew),
            bans,
            configured,
            started: Instant::now(),
        })
    }

    /// The host as the compiler and the tracer see it, without its bans.
    pub(crate) fn host(&self) -> Host {
        let Self { route, guards, .. } = self;

        let mut host = self.configured.clone();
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

    pub(super) fn compile(&self, rules: &Rules) -> Result<Program, Flaw> {
        let ban = |(&addresses, expires): (_, &Option<Timestamp>)| Ban {
            addresses,
            expires: expires.map(|expiry| self.clock.since_start(expiry)),
        };

        let mut host = self.host();
        host.bans = self.bans.until.iter().map(ban).collect();
        host.now = Timestamp::UNIX_EPOCH + self.started.elapsed();

        ruleset::compile(&rules.set, &rules.lists, &host)
    }

    /// Calls `adjust` with the time since the start. Both return whether the clock has moved.
    pub(super) fn adjust_clock(
        &mut self,
        adjust: impl FnOnce(&mut SmcClock, Duration) -> bool,
    ) -> bool {
        let has_moved = adjust(&mut self.clock, self.started.elapsed());
        self.bans.skew = self.clock.skew();
        has_moved
    }
}

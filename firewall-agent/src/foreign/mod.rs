//! Other programs' firewalls: whose they are, what they refuse, and which ports they publish.
//!
//! It finds out by running their rules (`interpreter.rs`) on imagined packets (`probe.rs`).

mod interpreter;
mod probe;
mod registers;
mod summary;
mod tools;
mod xtables;

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::SocketAddr;

use ruleset::{Hook, State};

use self::interpreter::{Interpreter, Outcome};
pub(crate) use self::probe::Probe;
pub(crate) use self::tools::Tool;
use crate::netlink::INET;
use crate::netlink::rules::{self, Chain, Expression, TableId};

// The kernel's numbers for the hooks.
const PREROUTING: u32 = 0;
const INPUT: u32 = 1;
const FORWARD: u32 = 2;
const OUTPUT: u32 = 3;
const POSTROUTING: u32 = 4;

// The keys of `meta` for the interfaces' names.
const IN_NAME: u32 = 6;
const OUT_NAME: u32 = 7;

/// A chain's position in [`ForeignTables`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct ChainId(usize);

/// All of the host's netfilter rules but ours.
#[derive(Default, PartialEq)]
pub(crate) struct ForeignTables {
    chains: Vec<Chain>,
    /// Each chain's id, by its table and then by its name.
    ids: HashMap<TableId, HashMap<String, ChainId>>,
    /// The tables of iptables' legacy back end, whose rules only a raw socket can read.
    legacy: BTreeSet<String>,
}

impl ForeignTables {
    pub(crate) fn read() -> io::Result<Self> {
        let chains = rules::foreign()?;
        let mut ids: HashMap<_, HashMap<_, _>> = HashMap::new();
        for (index, chain) in chains.iter().enumerate() {
            let table = ids.entry(chain.table.clone()).or_default();
            table.insert(chain.name.clone(), ChainId(index));
        }

        Ok(Self {
            chains,
            ids,
            legacy: legacy_tables(),
        })
    }

    /// Whether a table of the legacy back end has come or gone, which nftables knows nothing of.
    pub(crate) fn legacy_has_changed(&self) -> bool {
        self.legacy != legacy_tables()
    }

    /// Whether the connection that `first` opens would certainly work, with connection tracking
    /// and without. Bypassing tracking must not also bypass another firewall's refusal.
    pub(crate) fn pass_untracked(&self, first: Probe<'_>) -> bool {
        let passes = |tracked: Probe<'_>| {
            let untracked = Probe {
                state: State::Untracked,
                ..tracked
            };
            let is_indifferent = |outcome: Outcome| !outcome.needs_tracking && !outcome.may_drop;

            self.pass(&untracked) && self.outcomes(&tracked).all(is_indifferent)
        };

        self.legacy.is_empty() && passes(first) && passes(first.reply())
    }

    /// Whether every chain on its way certainly lets the probe pass.
    pub(crate) fn pass(&self, probe: &Probe<'_>) -> bool {
        self.outcomes(probe).all(|outcome| !outcome.may_drop)
    }

    /// Where a DNAT sends the probe.
    fn destination(&self, probe: &Probe<'_>) -> Option<SocketAddr> {
        self.outcomes(probe).find_map(|outcome| outcome.sent_to)
    }

    fn outcomes<'a>(&'a self, probe: &'a Probe<'a>) -> impl Iterator<Item = Outcome> + 'a {
        self.outcomes_of(self.chain_ids(), probe)
    }

    /// The outcome of each of these chains that is on the probe's way.
    fn outcomes_of<'a>(
        &'a self,
        ids: impl Iterator<Item = ChainId> + 'a,
        probe: &'a Probe<'a>,
    ) -> impl Iterator<Item = Outcome> + 'a {
        let hooks: &[u32] = match probe.chain {
            Hook::Input => &[PREROUTING, INPUT],
            Hook::Output => &[OUTPUT, POSTROUTING],
            _ => &[PREROUTING, FORWARD, POSTROUTING],
        };

        let is_met = move |id: &ChainId| {
            let chain = self.chain(*id);
            [INET, probe.family()].contains(&chain.table.family)
                && chain.hook.is_some_and(|on| hooks.contains(&on))
        };

        let mut interpreter = Interpreter::new(self, probe);
        ids.filter(is_met).map(move |id| interpreter.base_chain(id))
    }

    fn chain(&self, id: ChainId) -> &Chain {
        &self.chains[id.0]
    }

    fn chain_ids(&self) -> impl Iterator<Item = ChainId> + use<> {
        (0..self.chains.len()).map(ChainId)
    }

    /// The chain that a jump from the chain `from` to this name leads to.
    fn jump_target(&self, from: ChainId, name: &str) -> Option<ChainId> {
        self.ids.get(&self.chain(from).table)?.get(name).copied()
    }

    fn expressions(&self) -> impl Iterator<Item = &Expression> {
        self.chains.iter().flat_map(|chain| &chain.rules).flatten()
    }
}

fn legacy_tables() -> BTreeSet<String> {
    let lists = ["ip_tables_names", "ip6_tables_names"]
        .map(|file| std::fs::read_to_string(format!("/proc/net/{file}")).unwrap_or_default());

    lists
        .iter()
        .flat_map(|list| list.lines())
        .map(str::to_owned)
        .collect()
}

//! The batches that take the kernel from one program to another.
//!
//! One batch switches over. A packet that is on its way just then goes on with the old rules, but
//! finds in each set what is there now. So what the new rules need is made beforehand, and what the
//! old ones need is removed afterwards. docs/compiler.md has the cases.

mod elements;
mod installed;
mod plan;

use super::Program;
use super::json::{self, Command};
pub use installed::Installed;
use installed::State;
use plan::Plan;

/// A safe `max_batch` inside a user namespace, where nft cannot enlarge its netlink buffer from
/// the kernel's default of 208 KiB. The machine's root can pass `usize::MAX`.
pub const USER_NAMESPACE_BATCH: usize = 200_000;

/// Documents for `nft -j -f -`, to run in order. If one fails, the kernel still holds one whole
/// program, and the next steps must start from [`Installed::unknown`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Steps {
    /// The batches before the switch, which change no verdict.
    pub prepare: Vec<String>,
    /// The one transaction that changes verdicts. `None` if the kernel already holds the program.
    pub switch: Option<String>,
    /// The batches after the switch. They remove what is no longer used, and the prefixes of a
    /// large list that others have replaced. They also set the policy `drop` on a new chain, whose
    /// last line has dropped since the switch.
    ///
    /// After an unknown state, the first one wakes the table in case it is dormant. The kernel
    /// refuses that in a transaction that adds a hook.
    pub cleanup: Vec<String>,
    /// What the kernel holds after them all.
    pub installed: Installed,
    /// `prepare` and `switch` together, if there are both and they fit in one batch.
    joined: Option<String>,
}

impl Steps {
    /// All the documents, in the order in which to run them.
    pub fn batches(&self) -> impl Iterator<Item = &str> {
        self.prepare
            .iter()
            .chain(&self.switch)
            .chain(&self.cleanup)
            .map(String::as_str)
    }

    /// Everything up to and including the switch, as one document for `nft --check`. `None` if that
    /// is too large for one batch, or there is nothing to do.
    pub fn rehearsal(&self) -> Option<&str> {
        if self.prepare.is_empty() {
            self.switch.as_deref()
        } else {
            self.joined.as_deref()
        }
    }
}

impl Program {
    /// The batches that take the kernel from `installed` to this program. `max_batch` is the most
    /// bytes of netlink that one batch may come to.
    pub fn steps(&self, installed: &Installed, max_batch: usize) -> Steps {
        let plan = self.plan(installed, max_batch);

        let mut switch = None;
        if !plan.switch.is_empty() {
            switch = Some(json::document(&plan.switch));
        }

        let mut joined = None;
        if !plan.prepare.is_empty() && bytes(&plan.prepare) + bytes(&plan.switch) <= max_batch {
            joined = Some(json::document(plan.prepare.iter().chain(&plan.switch)));
        }

        let mut cleanup = Vec::new();
        if plan.wakes {
            cleanup.push(json::document([&json::add_table()]));
        }
        cleanup.extend(batches(&plan.cleanup, max_batch));

        Steps {
            prepare: batches(&plan.prepare, max_batch),
            switch,
            cleanup,
            installed: Installed(State::Known {
                objects: self.objects.clone(),
                names: plan.names,
            }),
            joined,
        }
    }

    /// Changes the table in place if the switch then fits in one batch, and otherwise builds the
    /// program beside the old one.
    fn plan(&self, installed: &Installed, max_batch: usize) -> Plan<'_> {
        let start = || Plan::new(self, max_batch);

        match &installed.0 {
            State::Known { objects, names } => start()
                .in_place(objects, names)
                .unwrap_or_else(|| start().beside(objects, names)),
            State::Unknown(found) => {
                let whole = if found.is_empty() {
                    start().replace()
                } else {
                    start().rewrite(found)
                };
                whole.unwrap_or_else(|| start().beside_unknown(found))
            }
        }
    }
}

/// One document that replaces the whole table, whatever its size.
pub(super) fn replacement(program: &Program) -> String {
    let plan = Plan::new(program, usize::MAX).replace();
    json::document(plan.iter().flat_map(|plan| &plan.switch))
}

fn bytes(commands: &[Command]) -> usize {
    commands.iter().map(|command| command.bytes).sum()
}

/// Packs the commands into documents. A command that is larger than `max_batch` gets its own.
fn batches(commands: &[Command], max_batch: usize) -> Vec<String> {
    let mut batches = Vec::new();
    let mut start = 0;
    let mut total = 0;
    for (at, command) in commands.iter().enumerate() {
        if at > start && total + command.bytes > max_batch {
            batches.push(json::document(&commands[start..at]));
            start = at;
            total = 0;
        }
        total += command.bytes;
    }

    if start < commands.len() {
        batches.push(json::document(&commands[start..]));
    }

    batches
}

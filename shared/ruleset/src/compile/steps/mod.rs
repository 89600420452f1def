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
    /// These change no verdict.
    pub prepare: Vec<String>,
    /// The one transaction that does. `None` if the kernel already holds the program.
    pub switch: Option<String>,
    /// These remove what is no longer used, and a large list's prefixes that others have replaced.
    /// They give a new chain its policy, if its last line has done the same since the switch.
    /// After an unknown state, the first also wakes the table, should it be dormant: the kernel
    /// refuses that in a transaction that adds a hook.
    pub cleanup: Vec<String>,
    /// What the kernel holds after them all.
    pub installed: Installed,
    /// `prepare` and `switch` together, if there are both and they fit in one batch.
    joined: Option<String>,
}

impl Steps {
    pub fn batches(&self) -> impl Iterator<Item = &str> {
        self.prepare
            .iter()
            .chain(&self.switch)
            .chain(&self.cleanup)
            .map(String::as_str)
    }

    /// All up to the switch as one document for `nft --check`, unless that is too large.
    pub fn rehearsal(&self) -> Option<&str> {
        if self.prepare.is_empty() {
            self.switch.as_deref()
        } else {
            self.joined.as_deref()
        }
    }
}

impl Program {
    /// `max_batch` is the most bytes of netlink that one batch may come to.
    pub fn steps(&self, installed: &Installed, max_batch: usize) -> Steps {
        let start = || Plan::new(self, max_batch);
        let plan = match &installed.0 {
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
        };

        let Plan {
            prepare,
            switch,
            cleanup,
            wakes,
            names,
            ..
        } = plan;

        let can_join = !prepare.is_empty() && bytes(&prepare) + bytes(&switch) <= max_batch;
        let wake = wakes.then(|| json::document([&json::add_table()]));
        Steps {
            prepare: batches(&prepare, max_batch),
            switch: (!switch.is_empty()).then(|| json::document(&switch)),
            cleanup: wake
                .into_iter()
                .chain(batches(&cleanup, max_batch))
                .collect(),
            installed: Installed(State::Known {
                objects: self.objects.clone(),
                names,
            }),
            joined: can_join.then(|| json::document(prepare.iter().chain(&switch))),
        }
    }
}

pub(super) fn replacement(program: &Program) -> String {
    json::document(
        Plan::new(program, usize::MAX)
            .replace()
            .iter()
            .flat_map(|plan| &plan.switch),
    )
}

fn bytes(commands: &[Command]) -> usize {
    commands.iter().map(|command| command.bytes).sum()
}

fn batches(mut commands: &[Command], max_batch: usize) -> Vec<String> {
    let mut batches = Vec::new();
    while !commands.is_empty() {
        let mut total = 0;
        let fitting = commands.iter().take_while(|command| {
            total += command.bytes;
            total <= max_batch
        });

        let (batch, rest) = commands.split_at(fitting.count().max(1));
        batches.push(json::document(batch));
        commands = rest;
    }

    batches
}

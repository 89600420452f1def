//! Turns the kernel's running counters into each rule's packets since the last report.

use std::collections::BTreeMap;

use ruleset::{Counted, Program};

use crate::netlink::nf_tables;

/// Both maps are by the counter's name.
#[derive(Default)]
pub(super) struct Counters {
    /// Each counter as it was last read.
    readings: BTreeMap<String, u64>,
    /// Packets that have been read and not yet taken.
    pending: BTreeMap<String, (Counted, u64)>,
}

impl Counters {
    /// Adds what the counters of the loaded `program` have gained since they were last read.
    pub(super) fn read(&mut self, program: &Program) {
        for (name, packets) in nf_tables::counters().unwrap_or_default() {
            let Some(rule) = program.counters().get(&name) else {
                continue;
            };

            let gained = match self.readings.insert(name.clone(), packets) {
                Some(before) if before <= packets => packets - before,
                // The counter is new, or has been reset.
                _ => packets,
            };

            if gained > 0 {
                let (_, total) = self
                    .pending
                    .entry(name)
                    .or_insert_with(|| (rule.clone(), 0));
                *total += gained;
            }
        }
    }

    /// Forgets the readings of counters that `program` lacks.
    pub(super) fn keep_those_of(&mut self, program: &Program) {
        self.readings
            .retain(|name, _| program.counters().contains_key(name));
    }

    /// Counts on from what the kernel's counters say now.
    pub(super) fn rebase(&mut self) {
        self.readings = nf_tables::counters().unwrap_or_default();
    }

    pub(super) fn take(&mut self) -> impl Iterator<Item = (Counted, u64)> + use<> {
        std::mem::take(&mut self.pending).into_values()
    }
}

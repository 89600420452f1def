//! Proves the tests of a configuration: its `[[...test]]` tables.

mod proof;
mod published;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::report::{DraftFinding, Report};
use super::{Budget, FindingKind, HostClass};
use crate::analysis::pipeline::Pipeline;
use crate::analysis::sets::{Budgeted, PacketSets};
use crate::resolve::Test;
pub(super) use proof::test_packets;
use proof::{judge, note};
use published::judge_with_containers;

/// Reports each test of the class's hosts that does not hold. A test that several of them share is
/// judged once. If `pipelines` could not be built, every test is undecided.
pub(super) fn prove(
    sets: &mut PacketSets<'_>,
    budget: &mut Budget,
    class: &HostClass<'_>,
    pipelines: Budgeted<&[Pipeline]>,
    report: &mut Report<'_>,
) {
    let checkpoint = sets.diagrams.checkpoint();
    let mut proved: FxHashMap<*const Test, Option<DraftFinding>> = FxHashMap::default();
    let resolved = report.resolved;

    let judge = if class.rules.has_containers() {
        judge_with_containers
    } else {
        judge
    };

    for id in &class.ids {
        for test in &resolved.firewalls[*id].tests {
            let note = proved.entry(Arc::as_ptr(test)).or_insert_with(|| {
                let outcome = budget.spend(sets, |sets| judge(sets, pipelines?, test));
                sets.free_since(checkpoint);
                let why = "cannot be proved within the analysis's budget; make it narrower";
                outcome.unwrap_or_else(|_| Some(note(FindingKind::TestUndecided, test, why)))
            });
            if let Some(note) = note {
                report.add(&[id], note);
            }
        }
    }
}

//! Finds what is wrong with a configuration.
//!
//! Hosts that have the same rule set are analysed once. For each rule set, `assertions` proves its
//! hosts' tests, `exposure` looks for open sensitive ports, and `rules` for shadowed and redundant
//! rules. Then `peers` compares the hosts with each other, and `objects` looks at what needs no
//! packets. `report` collects the findings.

mod assertions;
mod exposure;
mod finding;
mod objects;
mod peers;

mod report;
mod rules;

use std::sync::Arc;

use jiff::Timestamp;
use rustc_hash::FxHashMap;

use super::pipeline::{ExpandedRules, Pipeline};
use super::sets::{Budgeted, PacketSets};
use crate::{Config, Hook, Resolved, RuleSet};
pub use finding::{Finding, FindingKind, Severity};
use report::{DraftFinding, Report};

/// The most steps for one piece of work, such as one test or the rules of one firewall.
const MAX_STEPS: usize = 150_000_000;

/// The most steps for all the tests of a configuration, and again for all its warnings.
const MAX_TOTAL_STEPS: usize = 2 * MAX_STEPS;

/// Each different rule set adds this to the totals.
const STEPS_PER_RULE_SET: usize = 50_000;

/// The firewalls that share one rule set.
struct HostClass<'a> {
    rules: &'a RuleSet,
    ids: Vec<&'a str>,
}

/// The steps that are left for one kind of work.
struct Budget(usize);

/// Proves a configuration's tests and looks for mistakes in it. Returns the findings, errors first.
///
/// `resolved` must have been resolved from `config`. Expiry times are judged from `now`.
///
/// Time and memory are bounded. A test that would take more is a [`FindingKind::TestUndecided`]
/// error, and any other search that is cut short is a [`FindingKind::OverBudget`] warning.
pub fn check(config: &Config, resolved: &Resolved, now: Timestamp) -> Vec<Finding> {
    let classes = classes(resolved);
    let total = MAX_TOTAL_STEPS + STEPS_PER_RULE_SET * classes.len();
    check_within(config, resolved, now, &classes, total)
}

/// `total` is the budget for the tests, again for the warnings, and again for comparing hosts.
fn check_within(
    config: &Config,
    resolved: &Resolved,
    now: Timestamp,
    classes: &[HostClass<'_>],
    total: usize,
) -> Vec<Finding> {
    let mut report = Report::new(config, resolved);
    let mut for_tests = Budget(total);
    let mut for_warnings = Budget(total);

    let Ok(mut sets) = PacketSets::new(&resolved.lists, now, MAX_STEPS) else {
        return vec![Finding::invalid("the analysis cannot start")];
    };

    let sets = &mut sets;
    let start = sets.diagrams.checkpoint();
    let mut useless_rules = rules::UselessRules::default();
    for class in classes {
        let has_tests = class
            .ids
            .iter()
            .any(|id| !resolved.firewalls[*id].tests.is_empty());

        let budget = if has_tests {
            &mut for_tests
        } else {
            &mut for_warnings
        };

        let pipelines = budget.spend(sets, |sets| pipelines(sets, class.rules));
        let pipelines = pipelines.as_deref().map_err(|over| *over);
        assertions::prove(sets, &mut for_tests, class, pipelines, &mut report);

        let exposed = pipelines.and_then(|pipelines| {
            for_warnings.spend(sets, |sets| {
                exposure::find(sets, class, pipelines, &mut report)
            })
        });

        let judged = pipelines.and_then(|pipelines| {
            for_warnings.spend(sets, |sets| {
                useless_rules.judge(sets, class, pipelines, &mut report)
            })
        });

        for (outcome, what) in [
            (exposed, "open ports"),
            (judged, "shadowed and redundant rules"),
        ] {
            if outcome.is_err() {
                report.add_for_all(&class.ids, DraftFinding::over_budget(what));
            }
        }

        sets.free_since(start);
    }

    useless_rules.report_shared(&mut report);

    let compared = Budget(total).spend(sets, |sets| peers::compare(sets, classes, &mut report));
    if compared.is_err() {
        report.add_for_all(&[], DraftFinding::over_budget("firewalls that disagree"));
    }

    let mut findings = report.finish();
    findings.extend(objects::findings(config, resolved));
    findings.sort_by_key(|finding| finding.severity);
    findings
}

fn classes(resolved: &Resolved) -> Vec<HostClass<'_>> {
    let mut classes = Vec::new();
    let mut places = FxHashMap::default();
    for (id, firewall) in &resolved.firewalls {
        let at = *places
            .entry(Arc::as_ptr(&firewall.rules))
            .or_insert(classes.len());
        if at == classes.len() {
            classes.push(HostClass {
                rules: &firewall.rules,
                ids: Vec::new(),
            });
        }
        classes[at].ids.push(id);
    }

    classes
}

/// The pipelines of the three main chains. Output comes first: that is where a rule in postrouting
/// is quickest shown to be of use.
fn pipelines(sets: &mut PacketSets<'_>, rules: &RuleSet) -> Budgeted<Vec<Pipeline>> {
    let layout = ExpandedRules::new(rules);
    let hooks = [Hook::Output, Hook::Input, Hook::Forward];
    hooks
        .into_iter()
        .map(|hook| layout.pipeline(sets, hook))
        .collect()
}

impl Budget {
    /// Runs `work` with up to `MAX_STEPS` of the steps that are left, and deducts those that it
    /// used.
    fn spend<'s, T>(
        &mut self,
        sets: &mut PacketSets<'s>,
        work: impl FnOnce(&mut PacketSets<'s>) -> Budgeted<T>,
    ) -> Budgeted<T> {
        let granted = self.0.min(MAX_STEPS);
        sets.diagrams.set_budget(granted);
        let outcome = work(sets);
        self.0 -= granted - sets.diagrams.set_budget(0);
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Folder;

    #[test]
    fn a_test_beyond_the_budget_is_an_error_and_the_rest_a_warning() {
        let source = "[[firewall.a.test]]\nservice = 'tcp/22'\nexpect = 'drop'";
        let config = Config::parse(&Folder::new([("a.toml", source)]).unwrap()).unwrap();
        let resolved = config.resolve(config.inventory()).unwrap();
        assert_eq!(check(&config, &resolved, Timestamp::UNIX_EPOCH), []);

        let findings = check_within(
            &config,
            &resolved,
            Timestamp::UNIX_EPOCH,
            &classes(&resolved),
            20,
        );

        let kinds: Vec<_> = findings
            .iter()
            .map(|finding| (finding.kind, finding.severity))
            .collect();

        let warning = (FindingKind::OverBudget, Severity::Warning);
        assert_eq!(
            kinds,
            [
                (FindingKind::TestUndecided, Severity::Error),
                warning,
                warning
            ]
        );

        assert!(
            findings
                .iter()
                .all(|finding| finding.message.contains("budget"))
        );
    }
}

//! Finds what is wrong with a configuration.

mod assertions;
mod exposure;
mod finding;
mod objects;
mod peers;
mod published;
mod report;
mod rules;

use std::sync::Arc;

use jiff::Timestamp;
use rustc_hash::FxHashMap;

use super::route::{Layout, Route};
use super::sets::{Budgeted, Space};
use crate::{Config, Hook, Resolved, RuleSet};
pub use finding::{Finding, FindingKind, Severity};
use report::{Note, Report};

/// The most steps for one piece of work, such as one test or the rules of one firewall.
const MAX_STEPS: usize = 150_000_000;

/// The most steps for all the tests of a configuration, and again for all its warnings.
const MAX_TOTAL_STEPS: usize = 2 * MAX_STEPS;

/// Each different rule set adds this to the totals.
const STEPS_PER_RULE_SET: usize = 50_000;

/// The firewalls that have the same rules.
struct Class<'a> {
    rules: &'a RuleSet,
    ids: Vec<&'a str>,
}

/// The steps that are left for one kind of work.
struct Allowance(usize);

/// Everything that is wrong with a configuration, errors first. It takes bounded time and memory:
/// what would take more is reported as undecided.
pub fn check(config: &Config, resolved: &Resolved, now: Timestamp) -> Vec<Finding> {
    let classes = classes(resolved);
    let total = MAX_TOTAL_STEPS + STEPS_PER_RULE_SET * classes.len();
    check_within(config, resolved, now, &classes, total)
}

fn check_within(
    config: &Config,
    resolved: &Resolved,
    now: Timestamp,
    classes: &[Class<'_>],
    total: usize,
) -> Vec<Finding> {
    let mut report = Report::new(config, resolved);
    let mut for_tests = Allowance(total);
    let mut for_warnings = Allowance(total);

    let Ok(mut space) = Space::new(&resolved.lists, now, MAX_STEPS) else {
        return vec![Finding::invalid("the analysis cannot start")];
    };

    let space = &mut space;
    let start = space.sets.mark();
    let mut fates = rules::Fates::default();
    for class in classes {
        let has_tests = class
            .ids
            .iter()
            .any(|id| !resolved.firewalls[*id].tests.is_empty());

        let allowance = if has_tests {
            &mut for_tests
        } else {
            &mut for_warnings
        };

        let routes = allowance.spend(space, |space| routes(space, class.rules));
        let routes = routes
            .as_ref()
            .map(|routes| &routes[..])
            .map_err(|over| *over);
        assertions::prove(space, &mut for_tests, class, routes, &mut report);

        let exposed = routes.and_then(|routes| {
            for_warnings.spend(space, |space| {
                exposure::find(space, class, routes, &mut report)
            })
        });

        let judged = routes.and_then(|routes| {
            for_warnings.spend(space, |space| {
                fates.judge(space, class, routes, &mut report)
            })
        });

        for (outcome, what) in [
            (exposed, "open ports"),
            (judged, "shadowed and redundant rules"),
        ] {
            if outcome.is_err() {
                report.add_for_all(&class.ids, Note::over_budget(what));
            }
        }

        space.tidy(start);
    }

    fates.report_shared(&mut report);

    if Allowance(total)
        .spend(space, |space| peers::compare(space, classes, &mut report))
        .is_err()
    {
        report.add_for_all(&[], Note::over_budget("firewalls that disagree"));
    }

    let mut findings = report.finish();
    findings.extend(objects::findings(config, resolved));
    findings.sort_by_key(|finding| finding.severity);
    findings
}

fn classes(resolved: &Resolved) -> Vec<Class<'_>> {
    let mut classes = Vec::new();
    let mut places = FxHashMap::default();
    for (id, firewall) in &resolved.firewalls {
        let at = *places
            .entry(Arc::as_ptr(&firewall.rules))
            .or_insert_with(|| {
                classes.push(Class {
                    rules: &firewall.rules,
                    ids: Vec::new(),
                });
                classes.len() - 1
            });
        classes[at].ids.push(id);
    }

    classes
}

/// Output comes first: a rule in postrouting is quickest shown to be of use there.
fn routes(space: &mut Space<'_>, rules: &RuleSet) -> Budgeted<Vec<Route>> {
    let layout = Layout::new(rules);
    let hooks = [Hook::Output, Hook::Input, Hook::Forward];
    hooks
        .into_iter()
        .map(|hook| layout.route(space, hook))
        .collect()
}

impl Allowance {
    fn spend<'s, T>(
        &mut self,
        space: &mut Space<'s>,
        work: impl FnOnce(&mut Space<'s>) -> Budgeted<T>,
    ) -> Budgeted<T> {
        let granted = self.0.min(MAX_STEPS);
        space.sets.allow(granted);
        let outcome = work(space);
        self.0 -= granted - space.sets.allow(0);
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

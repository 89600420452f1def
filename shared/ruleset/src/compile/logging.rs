//! How rules are logged: at which rate, with which prefix, and when they share a chain for it.

use super::Counted;
use super::ir::Statement;
use crate::model::{Action, CountKey, Limit, RejectWith, Rule, Unit};
use crate::{Origin, RuleSet};

/// The most that one rule logs, however hard it is hit.
const LOG_LIMIT: Limit = Limit {
    rate: 100,
    unit: Unit::Second,
    burst: 500,
    per: CountKey::RULE,
    over: false,
};

/// The lower limit for a rule that refuses and does not ask to be logged.
const SAMPLE_LIMIT: Limit = Limit {
    rate: 10,
    burst: 100,
    ..LOG_LIMIT
};

/// The most plain refusals that each get a chain for logging. More share one.
const MAX_SEPARATELY_LOGGED: usize = 250;

/// The names under which such rules are logged together.
const SHARED_DROPS: &str = "dropping rules";

const SHARED_REJECTS: &str = "rejecting rules";

/// The most characters of a rule's own prefix. The kernel takes 127 bytes, and ours go first.
const MAX_LOG_PREFIX: usize = 80;

/// Whether the rule set has so many plain refusals that they are logged together.
pub(super) fn is_shared(rules: &RuleSet) -> bool {
    rules.rules().filter(|rule| is_plain_refusal(rule)).count() > MAX_SEPARATELY_LOGGED
}

/// The built-in rule under whose name a plain refusal is logged, if they are logged together.
pub(super) fn shared_rule(rule: &Rule) -> Rule {
    let name = if rule.action == Action::Drop {
        SHARED_DROPS
    } else {
        SHARED_REJECTS
    };

    Rule::new(name, Origin::Builtin, Vec::new(), rule.action.clone())
}

/// The rate limit and the `log` statement of a rule. The prefix starts with `id`, the name of the
/// rule's counter, by which [`Program::logged_by`](super::Program::logged_by) finds it.
pub(super) fn statements(
    rule: &Rule,
    id: &str,
    counted: &Counted,
    group: Option<u16>,
) -> [Statement; 2] {
    let would = if counted.audit { "would-" } else { "" };
    let outcome = counted
        .verdict
        .map_or("match".into(), |verdict| verdict.to_string());
    let own = rule
        .log_prefix
        .as_deref()
        .map(log_prefix)
        .unwrap_or_default();
    let prefix = format!("{id} {would}{outcome} {own}");

    [
        Statement::Limit(log_limit(rule, counted.audit)),
        Statement::Log { prefix, group },
    ]
}

/// Whether it is a written rule that drops or rejects, and does nothing else.
pub(super) fn is_plain_refusal(rule: &Rule) -> bool {
    matches!(rule.action, Action::Drop | Action::Reject)
        && rule.origin != Origin::Builtin
        && !rule.log
        && rule.effects.is_empty()
        && rule.answer == RejectWith::default()
}

/// A refusal that nobody asked to see is logged at the lower rate.
fn log_limit(rule: &Rule, audit: bool) -> Limit {
    let is_expected = match rule.origin {
        Origin::Builtin => {
            ["invalid", "ended", SHARED_DROPS, SHARED_REJECTS].contains(&&*rule.name)
        }
        _ => !rule.log,
    };

    if is_expected && !audit {
        SAMPLE_LIMIT
    } else {
        LOG_LIMIT
    }
}

/// A rule's own prefix, without what nft would take for syntax or a variable.
fn log_prefix(text: &str) -> String {
    let is_plain = |c: char| (c == ' ' || c.is_ascii_graphic()) && !matches!(c, '"' | '\\' | '$');
    text.chars()
        .take(MAX_LOG_PREFIX)
        .map(|c| if is_plain(c) { c } else { '_' })
        .chain([' '])
        .collect()
}

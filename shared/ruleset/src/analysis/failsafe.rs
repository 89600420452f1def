//! Finds the rules that the agent's SSH failsafe overrides.

use ipnet::IpNet;
use jiff::Timestamp;

use super::pipeline::ExpandedRules;
use super::sets::{Budgeted, Field, PacketSets};
use crate::service::{Services, TCP};
use crate::{Hook, Lists, RuleSet};

/// The budget for one call.
const MAX_STEPS: usize = 20_000_000;

/// Returns the titles of the written rules and block lists that refuse, or may refuse, new SSH
/// connections from `sources` to the TCP port `port`. The failsafe accepts those regardless.
///
/// A rule set in audit mode refuses nothing, so it has none. If the budget runs out, the result
/// holds the titles found so far.
pub fn overridden_by_failsafe(
    rules: &RuleSet,
    lists: &Lists,
    sources: &[IpNet],
    port: u16,
    now: Timestamp,
) -> Vec<String> {
    let mut titles = Vec::new();
    if !sources.is_empty()
        && !rules.is_audit()
        && let Ok(mut sets) = PacketSets::new(lists, now, MAX_STEPS)
    {
        search(&mut sets, rules, sources, port, &mut titles).ok();
    }

    titles
}

/// Adds to `titles` as it goes, so that the caller keeps what was found before the budget ran out.
fn search(
    sets: &mut PacketSets<'_>,
    rules: &RuleSet,
    sources: &[IpNet],
    port: u16,
    titles: &mut Vec<String>,
) -> Budgeted<()> {
    let pipeline = ExpandedRules::new(rules).pipeline(sets, Hook::Input)?;
    let ssh = [
        sets.address_set(Field::From, &sources.iter().copied().collect())?,
        sets.services(&Services::of(TCP, port, port))?,
        sets.new_connections()?,
        sets.typical_properties(Hook::Input, pipeline.used_fields)?,
    ];
    let ssh = sets.diagrams.and_all(ssh)?;

    for (position, entry) in pipeline.entries() {
        if entry.is_default() || entry.is_builtin_step() || !entry.refuses() {
            continue;
        }

        if pipeline.reach(sets, position, ssh)?.found().is_some() {
            let title = entry.rule.title();
            if !titles.contains(&title) {
                titles.push(title);
            }
        }
    }

    Ok(())
}

//! The rules that the agent's failsafe overrules.

use ipnet::IpNet;
use jiff::Timestamp;

use super::pipeline::ExpandedRules;
use super::sets::{Budgeted, Field, PacketSets};
use crate::service::{Services, TCP};
use crate::{Hook, Lists, RuleSet};

const MAX_STEPS: usize = 20_000_000;

/// The titles of the written rules and block lists that would refuse SSH from `sources`, or may.
/// Beyond the budget, it gives those found so far.
pub fn overridden_by_failsafe(
    rules: &RuleSet,
    lists: &Lists,
    sources: &[IpNet],
    port: u16,
    now: Timestamp,
) -> Vec<String> {
    let mut titles = Vec::new();
    let mut search = || -> Budgeted<()> {
        let sets = &mut PacketSets::new(lists, now, MAX_STEPS)?;
        let pipeline = ExpandedRules::new(rules).pipeline(sets, Hook::Input)?;
        let ssh = [
            sets.address_set(Field::From, &sources.iter().copied().collect())?,
            sets.services(&Services::of(TCP, port, port))?,
            sets.new_connections()?,
            sets.typical_properties(Hook::Input, pipeline.used_fields)?,
        ];

        let ssh = sets.diagrams.and_all(ssh)?;
        for (position, entry) in pipeline.entries() {
            let is_chosen = !entry.is_default() && !entry.is_builtin_step();
            if is_chosen
                && entry.refuses()
                && pipeline.reach(sets, position, ssh)?.found().is_some()
            {
                titles.extend(Some(entry.rule.title()).filter(|title| !titles.contains(title)));
            }
        }

        Ok(())
    };

    if !sources.is_empty() && !rules.is_audit() {
        search().ok();
    }

    titles
}

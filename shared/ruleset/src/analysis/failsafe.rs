//! The rules that the agent's failsafe overrules.

use ipnet::IpNet;
use jiff::Timestamp;

use super::route::Layout;
use super::sets::{Budgeted, Field, Space};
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
        let space = &mut Space::new(lists, now, MAX_STEPS)?;
        let route = Layout::new(rules).route(space, Hook::Input)?;
        let ssh = [
            space.address_set(Field::From, &sources.iter().copied().collect())?,
            space.services(&Services::of(TCP, port, port))?,
            space.connections()?,
            space.plain(Hook::Input, route.tested)?,
        ];

        let ssh = space.sets.and_all(ssh)?;
        for (place, entry) in route.entries() {
            let is_chosen = !entry.is_default() && !entry.is_housekeeping();
            if is_chosen && entry.refuses() && route.reach(space, place, ssh)?.found().is_some() {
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

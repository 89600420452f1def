//! Which of some services a rule set is told to accept.

use jiff::Timestamp;

use super::route::Layout;
use super::sets::{Budgeted, Field, Levels, Set, Space};
use crate::model::containers::any_bridge;
use crate::service::Services;
use crate::{Hook, Lists, Origin, RuleSet};

const MAX_STEPS: usize = 20_000_000;

/// In words, those of `services` for which a written rule accepts new connections in `chain`, or
/// `None` if there are none. The traffic of containers is left out. Beyond the budget, it gives
/// those found so far.
pub fn accepted_among(
    rules: &RuleSet,
    lists: &Lists,
    chain: Hook,
    services: &[String],
    now: Timestamp,
) -> Option<String> {
    let services: Services = services
        .iter()
        .filter_map(|service| Services::parse(service).ok())
        .collect();

    if services.0.is_empty() {
        return None;
    }

    let space = &mut Space::new(lists, now, MAX_STEPS).ok()?;
    let mut accepted = Set::NONE;
    search(space, rules, chain, &services, &mut accepted).ok();

    if accepted.is_empty() {
        return None;
    }

    space.in_words(Field::Service, accepted).ok()
}

fn search(
    space: &mut Space<'_>,
    rules: &RuleSet,
    chain: Hook,
    services: &Services,
    accepted: &mut Set,
) -> Budgeted<()> {
    let route = Layout::new(rules).route(space, chain)?;
    let wanted = [
        space.services(services)?,
        space.connections()?,
        space.at_present()?,
    ];

    let mut wanted = space.sets.and_all(wanted)?;
    for side in [Field::In, Field::Out] {
        let containers = space.interfaces(side, &any_bridge())?;
        wanted = space.sets.minus(wanted, containers)?;
    }

    let written = route
        .accepting()
        .filter(|(_, entry)| entry.rule.origin != Origin::Builtin);
    for (place, _) in written {
        let won = route.stages[place.stage].won(space, place.entry, wanted)?;
        let services = space
            .sets
            .project(won, Set::ALL, Levels::of(&[Field::Service]))?;
        *accepted = space.sets.or(*accepted, services)?;
    }

    Ok(())
}

//! Finds which of some services a rule set accepts explicitly.

use jiff::Timestamp;

use super::pipeline::ExpandedRules;
use super::sets::{Budgeted, Field, FieldSet, PacketSets, Set};
use crate::model::containers::any_bridge;
use crate::service::Services;
use crate::{Hook, Lists, Origin, RuleSet};

/// The budget for one call.
const MAX_STEPS: usize = 20_000_000;

/// Describes those of `services` for which a written rule accepts new connections in `chain`, as in
/// "tcp/22, udp/53". Returns `None` if there are none.
///
/// A service is written as in a rule, and one that does not parse is ignored. Defaults and built-in
/// steps do not count, and the traffic of containers is left out. If the budget runs out, the
/// result covers the services found so far.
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

    let sets = &mut PacketSets::new(lists, now, MAX_STEPS).ok()?;
    let mut accepted = Set::NONE;
    search(sets, rules, chain, &services, &mut accepted).ok();

    if accepted.is_empty() {
        return None;
    }

    sets.describe(Field::Service, accepted).ok()
}

/// Adds to `accepted` as it goes, so that the caller keeps what was found before the budget ran
/// out.
fn search(
    sets: &mut PacketSets<'_>,
    rules: &RuleSet,
    chain: Hook,
    services: &Services,
    accepted: &mut Set,
) -> Budgeted<()> {
    let pipeline = ExpandedRules::new(rules).pipeline(sets, chain)?;
    let wanted = [
        sets.services(services)?,
        sets.new_connections()?,
        sets.at_present()?,
    ];

    let mut wanted = sets.diagrams.and_all(wanted)?;
    for side in [Field::In, Field::Out] {
        let containers = sets.interfaces(side, &any_bridge())?;
        wanted = sets.diagrams.minus(wanted, containers)?;
    }

    let written = pipeline
        .accepting_entries()
        .filter(|(_, entry)| entry.rule.origin != Origin::Builtin);
    for (position, _) in written {
        let first_matches =
            pipeline.stages[position.stage].first_matches(sets, position.entry, wanted)?;
        let services =
            sets.diagrams
                .project(first_matches, Set::ALL, FieldSet::of(&[Field::Service]))?;
        *accepted = sets.diagrams.or(*accepted, services)?;
    }

    Ok(())
}

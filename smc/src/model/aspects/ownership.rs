//! Stamps each entry's organisation before the access rules see it.

use protocol::{SMC, container as c};
use space::{Aspect, Context, Operation, Query, Result, Space};

use crate::model::containers::{self, Owner};

pub(super) struct Ownership;

impl Aspect for Ownership {
    fn before(&self, space: &Space, operation: &mut Operation) -> Result<()> {
        let Some(owned_by) = containers::find(&operation.container).and_then(|row| row.owner)
        else {
            return Ok(());
        };
        if !operation.kind.writes() || is_service_access(operation.context()) {
            return Ok(());
        }

        let caller = operation.context().principal();
        let own = caller.values("affiliation");
        for entry in &mut operation.entries {
            let registered = match &entry.key {
                Some(id) if owned_by == Owner::Firewall => owner(space, id)?,
                _ => None,
            };

            let Some(fields) = entry.value.as_object_mut() else {
                continue;
            };

            let claimed = own.iter().find(|organisation| {
                fields
                    .get("organisation")
                    .is_some_and(|claim| claim == *organisation)
            });

            fields.insert(
                "organisation".to_owned(),
                registered.or(claimed.or(own.first()).cloned()).into(),
            );
        }

        Ok(())
    }
}

/// The organisation of a registered firewall.
pub(super) fn owner(space: &Space, firewall: &str) -> Result<Option<String>> {
    let found = space.committed(c::FIREWALLS, &Query::key(firewall))?;
    Ok(found
        .first()
        .and_then(|entry| entry.value["organisation"].as_str())
        .map(str::to_owned))
}

/// Whether a service acts for itself: locally, or on a worker.
fn is_service_access(context: &Context) -> bool {
    context.is_system()
        || context.subject().has("trustedNode", "true") && context.subject().has("DA.role", SMC)
}

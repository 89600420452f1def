//! Stamps each written entry with its organisation, before the access rules see it.

use protocol::SMC;
use protocol::container::FIREWALLS;
use space::{Aspect, Attributes, Context, Entry, Operation, Query, Result, Space};

use crate::model::containers::{self, Owner};
use crate::model::ids::{FirewallId, OrganisationId};
use crate::model::json::to_json;

pub(super) struct Ownership;

impl Aspect for Ownership {
    fn before(&self, space: &Space, operation: &mut Operation) -> Result<()> {
        let Some(owner) = containers::find(&operation.container).and_then(|row| row.owner) else {
            return Ok(());
        };
        if !operation.kind.writes() || is_service_access(operation.context()) {
            return Ok(());
        }

        let caller = operation.context().principal();
        for entry in &mut operation.entries {
            let registered = match &entry.key {
                Some(id) if owner == Owner::Firewall => {
                    organisation_of_firewall(space, &FirewallId::new(id))?
                }
                _ => None,
            };
            let organisation = registered.or_else(|| writers_organisation(&caller, entry));

            if let Some(fields) = entry.value.as_object_mut() {
                fields.insert("organisation".to_owned(), to_json(organisation)?);
            }
        }

        Ok(())
    }
}

/// The organisation of a registered firewall.
pub(super) fn organisation_of_firewall(
    space: &Space,
    firewall: &FirewallId,
) -> Result<Option<OrganisationId>> {
    let found = space.committed(FIREWALLS, &Query::key(firewall.as_str()))?;
    let organisation = found
        .first()
        .and_then(|entry| entry.value["organisation"].as_str());

    Ok(organisation.map(OrganisationId::new))
}

/// The organisation that the entry claims, if the writer belongs to it, and else their first.
fn writers_organisation(writer: &Attributes, entry: &Entry) -> Option<OrganisationId> {
    let own = writer.values("affiliation");
    let claimed = own
        .iter()
        .find(|organisation| entry.value["organisation"] == **organisation);

    claimed.or(own.first()).map(OrganisationId::new)
}

/// Whether a service acts for itself, locally or on a worker, and not for a caller.
fn is_service_access(context: &Context) -> bool {
    let subject = context.subject();
    context.is_system() || (subject.has("trustedNode", "true") && subject.has("DA.role", SMC))
}

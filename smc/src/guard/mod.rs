//! The aspects around every operation: what no policy can allow, whose an entry is, and who did what.

mod audit;
mod database;
mod ownership;
mod reports;

use protocol::SMC;
use protocol::container::{AUDIT, KEYS, USERS, WORKERS};
use space::{Aspect, Context, Entries, Operation, OperationKind, Result, Space};

pub(crate) use self::audit::Audit;
pub(crate) use self::database::DatabasePath;
use crate::settings::Settings;
use crate::store::denied;

pub(crate) fn install(space: &Space, settings: &Settings) -> Audit {
    space.add_aspect(Seal);
    space.add_aspect(ownership::Ownership);
    space.add_aspect(reports::Reports::new(&settings.events));
    Audit::start(space)
}

/// Keeps secrets from every remote principal and the audit trail from their hands, whatever the policy says.
struct Seal;

impl Aspect for Seal {
    fn before(&self, _: &Space, operation: &mut Operation) -> Result<()> {
        let sealed = [AUDIT, KEYS, USERS, WORKERS].contains(&operation.container.as_str());
        if !sealed || operation.context().is_system() {
            return Ok(());
        }

        if operation.kind.writes() {
            return Err(denied(format!(
                "the policy does not permit this write to `{}`",
                operation.container
            )));
        }

        if operation.container != AUDIT || operation.kind == OperationKind::Take {
            // As under a policy that denies it, the container looks empty.
            operation.query = "query(limit 0)"
                .parse::<space::Query>()?
                .then(operation.query.clone());
        }

        Ok(())
    }
}

/// Whether a service acts for itself: locally, or on a worker.
fn is_a_services_own(context: &Context) -> bool {
    context.is_system()
        || context.subject().has("trustedNode", "true") && context.subject().has("DA.role", SMC)
}

fn keys(entries: &Entries) -> impl Iterator<Item = &str> {
    entries.iter().filter_map(|entry| entry.key.as_deref())
}

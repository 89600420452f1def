//! Keeps remote principals from secrets and from changing the audit trail.

use protocol::container::{AUDIT, KEYS, USERS, WORKERS};
use space::{Aspect, Operation, OperationKind, Result, Space};

use crate::model::errors::denied;

/// Keeps secrets from every remote principal and the audit trail from their hands, whatever the policy says.
pub(super) struct Seal;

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

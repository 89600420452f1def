//! Closes the sealed containers to all but the SMC itself, whatever the policy says.

use space::{Aspect, Operation, OperationKind, Query, Result, Space};

use crate::model::containers::{self, Sealing};
use crate::model::errors::denied;

/// Hides secrets from every remote principal, and keeps them from changing the audit trail.
pub(super) struct Seal;

impl Aspect for Seal {
    fn before(&self, _: &Space, operation: &mut Operation) -> Result<()> {
        let Some(sealing) = containers::find(&operation.container).and_then(|row| row.sealing)
        else {
            return Ok(());
        };
        if operation.context().is_system() {
            return Ok(());
        }

        if operation.kind.writes() {
            return Err(denied(format!(
                "the policy does not permit this write to `{}`",
                operation.container
            )));
        }

        if sealing == Sealing::Secret || operation.kind == OperationKind::Take {
            // As under a policy that denies it, the container looks empty.
            let nothing: Query = "query(limit 0)".parse()?;
            operation.query = nothing.then(operation.query.clone());
        }

        Ok(())
    }
}

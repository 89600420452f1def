//! Policy administration, as ordinary operations on `policyC` under the caller's own rights.

use crate::policy::{POLICY, Policy, SYSTEM_RULE};
use crate::{Error, ErrorKind, Handle, Query, Result, Timeout};

impl Handle {
    /// The rules that the caller may read, in order.
    pub async fn policy(&self) -> Result<Policy> {
        let entries = self.peek(POLICY, &Query::all(), Timeout::ZERO).await?;
        Policy::from_entries(entries.iter().map(|entry| &**entry))
    }

    /// Adds rules, or replaces them by id in their places: all or none.
    pub async fn load_policy(&self, policy: &Policy) -> Result<()> {
        self.put(POLICY, policy.entries()).await
    }

    /// Removes rules by id: all or none.
    pub async fn remove_rules(&self, ids: &[String]) -> Result<()> {
        if ids.iter().any(|id| id == SYSTEM_RULE) {
            let message =
                format!("`{SYSTEM_RULE}` cannot be removed: it keeps the local administrator in");
            return Err(Error::new(ErrorKind::Denied, message));
        }

        let transaction = self.begin(std::time::Duration::from_secs(60)).await?;
        let within = self.within(&transaction);
        for id in ids {
            let rule = Query::key(id).optional();
            let removed = within.take(POLICY, &rule, Timeout::ZERO).await?;
            if removed.is_empty() {
                return Err(Error::new(
                    ErrorKind::NotFound,
                    format!("there is no rule `{id}` that you may remove"),
                ));
            }
        }

        transaction.commit().await
    }
}

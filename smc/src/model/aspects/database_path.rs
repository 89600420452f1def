//! Refuses a ban that would cut the SMC off from its PostgreSQL, after which nobody could lift it.

use std::net::IpAddr;

use protocol::container::{BANS, FACTS};
use space::{Aspect, Error, Operation, Query, Result, Space};

use crate::model::ids::{FirewallId, OrganisationId};
use crate::model::records::{StoredBan, StoredFacts};
use crate::model::store;

/// The two ends of the SMC's connection to its database.
pub(crate) struct DatabasePathGuard {
    pub(crate) smc: IpAddr,
    pub(crate) database: IpAddr,
}

impl DatabasePathGuard {
    /// Refuses a ban of one end, if the other end is a firewall that would enforce it.
    fn check(&self, space: &Space, stored: &StoredBan) -> Result<()> {
        let address = stored.ban.address;
        for (banned, other_end) in [(self.smc, self.database), (self.database, self.smc)] {
            if address.contains(&banned)
                && let Some(id) = host_with(space, &stored.organisation(), other_end)?
            {
                return Err(Error::invalid(format!(
                    "on {id}, a ban of {address} would cut the SMC off from its database; leave {banned} out"
                )));
            }
        }

        Ok(())
    }
}

impl Aspect for DatabasePathGuard {
    fn before(&self, space: &Space, operation: &mut Operation) -> Result<()> {
        if operation.container != BANS || !operation.kind.writes() || self.smc == self.database {
            return Ok(());
        }

        for entry in &operation.entries {
            if let Ok(stored) = entry.decode::<StoredBan>()
                && !stored.lifted
            {
                self.check(space, &stored)?;
            }
        }

        Ok(())
    }
}

/// The organisation's firewall that has this address.
fn host_with(
    space: &Space,
    organisation: &OrganisationId,
    address: IpAddr,
) -> Result<Option<FirewallId>> {
    let entries = space.committed(FACTS, &Query::label(organisation.as_str()))?;
    let hosts: Vec<StoredFacts> = store::decode(&entries)?;

    let has_it = |host: &StoredFacts| {
        host.facts()
            .is_some_and(|facts| facts.addresses().any(|(_, own)| own == address))
    };

    Ok(hosts.into_iter().find(has_it).map(|host| host.id))
}

//! Refuses a ban that would come between the SMC and its PostgreSQL. Nobody could lift it again.

use std::net::IpAddr;

use protocol::container::{BANS, FACTS};
use space::{Aspect, Error, Operation, Query, Result, Space};

use crate::model::records::{StoredBan, StoredFacts};
use crate::model::store;

/// The two ends of the SMC's connection to its database.
pub(crate) struct DatabasePathGuard(pub(crate) [IpAddr; 2]);

impl Aspect for DatabasePathGuard {
    fn before(&self, space: &Space, operation: &mut Operation) -> Result<()> {
        let [smc, database] = self.0;
        if operation.container != BANS || !operation.kind.writes() || smc == database {
            return Ok(());
        }

        let bans = operation
            .entries
            .iter()
            .filter_map(|entry| entry.decode::<StoredBan>().ok());

        for StoredBan { ban, .. } in bans.filter(|stored| !stored.lifted) {
            for (banned, other_end) in [(smc, database), (database, smc)] {
                if ban.address.contains(&banned)
                    && let Some(id) = host_with(space, &ban.organisation, other_end)?
                {
                    return Err(Error::invalid(format!(
                        "on {id}, a ban of {} would cut the SMC off from its database; leave {banned} out",
                        ban.address
                    )));
                }
            }
        }

        Ok(())
    }
}

/// The organisation's firewall that has this address.
fn host_with(space: &Space, organisation: &str, address: IpAddr) -> Result<Option<String>> {
    let hosts: Vec<StoredFacts> =
        store::decode(&space.committed(FACTS, &Query::label(organisation))?)?;
    let has_it = |host: &StoredFacts| {
        host.facts()
            .is_some_and(|facts| facts.addresses().any(|(_, own)| own == address))
    };

    Ok(hosts.into_iter().find(has_it).map(|host| host.id))
}

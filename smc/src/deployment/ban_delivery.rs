//! Sends each host the changes to the bans that it lacks.

use std::sync::Arc;

use protocol::container::BANS;
use space::{Query, Space};

use super::agent_sender::Outgoing;
use super::fleet::Fleet;
use crate::model::ids::{FirewallId, OrganisationId};
use crate::model::records::StoredBan;

impl Fleet {
    /// Sends an organisation's changed bans to each of its hosts that is online.
    pub(super) fn bans_changed(&mut self, organisation: &OrganisationId) {
        self.bans.remove(organisation);

        let online: Vec<FirewallId> = self
            .hosts
            .iter()
            .filter(|(_, host)| host.presence.online && host.presence.organisation == *organisation)
            .map(|(id, _)| id.clone())
            .collect();

        for id in &online {
            self.send_bans(id);
        }
    }

    /// Sends a host the changes that it has neither stored nor been sent over this connection.
    pub(super) fn send_bans(&mut self, id: &FirewallId) {
        let Some(host) = self.hosts.get_mut(id) else {
            return;
        };
        let Some(sender) = &host.sender else { return };

        let bans = self
            .bans
            .entry(host.presence.organisation.clone())
            .or_insert_with_key(|organisation| load_bans(&self.space, organisation));

        let known = host.presence.ban_serial().max(host.bans_sent);
        let unsent = &bans[bans.partition_point(|ban| ban.serial <= known)..];
        let Some(last) = unsent.last() else { return };

        let is_queued = sender.send(Outgoing::Bans(unsent.to_vec()));
        if is_queued {
            host.bans_sent = last.serial;
        }
    }

    /// Notes that a host's own policy has refused the changes up to `last`.
    pub(super) fn bans_refused(&mut self, id: &FirewallId, last: &StoredBan) {
        let what = format!(
            "its own policy refuses {}'s change to the ban of {}",
            last.ban.author, last.ban.address
        );
        self.update_presence(id, |host| host.refused_ban = Some((last.serial, what)));
    }
}

/// An organisation's bans and liftings, in the order of their serial numbers.
fn load_bans(space: &Space, organisation: &OrganisationId) -> Vec<Arc<StoredBan>> {
    let own = Query::label(organisation.as_str());
    let entries = space.committed(BANS, &own).unwrap_or_default();

    let mut bans: Vec<Arc<StoredBan>> = entries
        .iter()
        .filter_map(|entry| entry.decode().ok().map(Arc::new))
        .collect();
    bans.sort_by_key(|ban| ban.serial);

    bans
}

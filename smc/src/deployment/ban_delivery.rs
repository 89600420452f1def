//! Sends each host the changes to the bans that it lacks.

use std::sync::Arc;

use space::Query;

use super::agent_sender::Outgoing;
use super::fleet::{Fleet, Host};
use crate::model::records::StoredBan;

impl Fleet {
    pub(super) fn bans_changed(&mut self, organisation: &str) {
        self.bans.remove(organisation);

        let own = self
            .hosts
            .iter()
            .filter(|(_, host)| host.presence.online && host.presence.organisation == organisation);

        own.map(|(id, _)| id.clone())
            .collect::<Vec<_>>()
            .iter()
            .for_each(|id| self.send_bans(id));
    }

    pub(super) fn send_bans(&mut self, id: &str) {
        let Some(Host {
            presence,
            sender: Some(sender),
            bans_sent,
            ..
        }) = self.hosts.get_mut(id)
        else {
            return;
        };

        let bans = self
            .bans
            .entry(presence.organisation.clone())
            .or_insert_with_key(|organisation| {
                let stored = self
                    .space
                    .committed(protocol::container::BANS, &Query::label(organisation))
                    .unwrap_or_default();

                let mut bans: Vec<Arc<StoredBan>> = stored
                    .iter()
                    .filter_map(|entry| entry.decode().ok().map(Arc::new))
                    .collect();
                bans.sort_by_key(|ban| ban.serial);

                bans
            });

        let known = presence.status.ban_serial.max(*bans_sent);
        let unsent = &bans[bans.partition_point(|ban| ban.serial <= known)..];
        if let Some(last) = unsent
            .last()
            .filter(|_| sender.send(Outgoing::Bans(unsent.to_vec())))
        {
            *bans_sent = last.serial;
        }
    }

    pub(super) fn bans_refused(&mut self, id: &str, last: &StoredBan) {
        let what = format!(
            "its own policy refuses {}'s change to the ban of {}",
            last.ban.author, last.ban.address
        );
        self.update_presence(id, |host| host.refused_ban = Some((last.serial, what)));
    }
}

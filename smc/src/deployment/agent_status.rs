//! Takes in the status that an agent reports, and tells the state machine where the host stands.

use std::mem;

use protocol::agent::{Proof, Status};
use protocol::event::shortened;
use protocol::rollout::Phase;

use super::fleet::Fleet;
use crate::model::ids::FirewallId;

/// The most items of each list in a status. This bounds what a compromised firewall can make us keep.
const MAX_LISTED: usize = 64;

/// The most address lists that a host may say it has.
const MAX_LISTS: usize = 4096;

impl Fleet {
    /// Acts on the status of a host that is connected.
    pub(super) fn handle_status(&mut self, id: &FirewallId, status: Status) {
        let mut status = bounded(status);

        // These parts change too often to store, and only the state machine needs them.
        let relayed = status.relayed.take();
        let proof = status.proof.take();
        let standing = mem::take(&mut status.standing);
        status.standing.confirmed = standing.confirmed;

        let deployed = self.hosts.get(id).and_then(|host| host.deployed.as_ref());
        let recorded = deployed.map(|deployed| deployed.version);

        self.set_online(id, true);
        self.update_presence(id, |host| {
            host.status = status;

            if standing.confirmed == recorded {
                host.problem = None;
            } else if let Some((tried, Phase::Failed(why))) = &standing.trial
                && Some(*tried) == recorded
            {
                host.problem = Some(why.clone());
            }
        });

        if let Some(relayed) = relayed {
            self.check_relayed(id, &relayed);
        }

        // The state machine gets the host's state, and its answer if it was asked to witness.
        self.rollouts.on_report(id.as_str(), standing, self.now());
        if let Some(Proof { serial, reached }) = proof {
            self.rollouts
                .witnessed(id.as_str(), serial, reached, self.now());
        }

        self.send_bans(id);
    }
}

/// Cuts each list and each text in a status to the size that we keep.
fn bounded(mut status: Status) -> Status {
    status.failsafe_ssh.truncate(MAX_LISTED);
    status.lists = status.lists.into_iter().take(MAX_LISTS).collect();

    bound_texts(&mut status.foreign_chains);
    bound_texts(&mut status.container_bridges);
    bound_texts(&mut status.troubles);
    if let Some(names) = &mut status.other_firewalls {
        bound_texts(names);
    }

    status.version = shortened(&status.version);
    status.drifted = status.drifted.as_deref().map(shortened);
    if let Some((_, Phase::Failed(why) | Phase::Reverting(why))) = &mut status.standing.trial {
        *why = shortened(why);
    }

    status
}

fn bound_texts(texts: &mut Vec<String>) {
    texts.truncate(MAX_LISTED);
    for text in texts {
        *text = shortened(text);
    }
}

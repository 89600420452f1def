//! What is known of each host, and what is sent to it.

use protocol::agent::{Proof, Report, Status};
use protocol::event::shortened;
use protocol::rollout::{Phase, Standing};

use super::fleet::Fleet;
use super::host_records::MAX_COUNTED_RULES;

const MAX_LISTED: usize = 64;
const MAX_LISTS: usize = 4096;

impl Fleet {
    pub(super) fn handle_report(
        &mut self,
        Report {
            source: id,
            status,
            hits,
        }: Report,
    ) {
        self.follow_connection(&id);
        let Some(host) = self.host(&id) else { return };
        match host.sender {
            Some(_) => self.handle_status(&id, status),
            None => host.early_status = Some(status),
        }

        if !hits.is_empty() {
            let unsaved = self.unsaved.hits.entry(id).or_default();
            for (rule, packets) in hits
                .into_iter()
                .filter(|(rule, _)| rule.len() <= 512)
                .take(MAX_COUNTED_RULES)
            {
                let sum = unsaved.entry(rule).or_default();
                *sum = sum.saturating_add(packets);
            }
        }
    }

    pub(super) fn handle_status(&mut self, id: &str, status: Status) {
        let mut status = bounded(status);
        let relayed = status.relayed.take();
        let proof = status.proof.take();
        let standing = std::mem::take(&mut status.standing);

        status.standing = Standing {
            confirmed: standing.confirmed,
            ..Standing::default()
        };

        let recorded = self
            .hosts
            .get(id)
            .and_then(|host| host.deployed.as_ref())
            .map(|deployed| deployed.version);

        self.set_online(id, true);

        self.update_presence(id, |host| {
            host.status = status;

            match &standing.trial {
                _ if standing.confirmed == recorded => host.problem = None,
                Some((tried, Phase::Failed(why))) if Some(*tried) == recorded => {
                    host.problem = Some(why.clone())
                }
                _ => {}
            }
        });

        if let Some(relayed) = relayed {
            self.check_relayed(id, &relayed);
        }

        self.rollouts.hear(id, standing, self.now());

        if let Some(Proof { serial, reached }) = proof {
            self.rollouts.witnessed(id, serial, reached, self.now());
        }

        self.send_bans(id);
    }
}

fn bounded(mut status: Status) -> Status {
    status.failsafe_ssh.truncate(MAX_LISTED);
    status.foreign_chains.truncate(MAX_LISTED);
    status.container_bridges.truncate(MAX_LISTED);
    status.troubles.truncate(MAX_LISTED);

    status
        .other_firewalls
        .iter_mut()
        .for_each(|names| names.truncate(MAX_LISTED));
    status.lists = status.lists.into_iter().take(MAX_LISTS).collect();

    let reason = match &mut status.standing.trial {
        Some((_, Phase::Failed(why) | Phase::Reverting(why))) => Some(why),
        _ => None,
    };

    let names = status
        .foreign_chains
        .iter_mut()
        .chain(&mut status.container_bridges);

    let names = names
        .chain(status.other_firewalls.iter_mut().flatten())
        .chain(&mut status.troubles);
    for text in names
        .chain(&mut status.drifted)
        .chain([&mut status.version])
        .chain(reason)
    {
        *text = shortened(text);
    }

    status
}

//! Turns a rollout's orders into messages for the agents.

use std::sync::Arc;

use protocol::event::shortened;
use protocol::rollout::Order;
use space::{Error, ErrorKind};

use super::agent_sender::Outgoing;
use super::fleet::{Fleet, Host};
use super::payloads::PayloadRequest;

impl Fleet {
    pub(super) fn send_order(&mut self, id: &str, order: Order) {
        let Some(Host {
            presence,
            deployed,
            tried_by,
            sender: Some(sender),
            ..
        }) = self.hosts.get(id)
        else {
            return;
        };

        let recorded_by = || {
            deployed
                .as_ref()
                .map(|deployed| Arc::new(deployed.by.clone()))
        };

        let is_recorded = deployed
            .as_ref()
            .is_some_and(|deployed| deployed.version == order.version());
        let Some(by) = tried_by
            .clone()
            .filter(|_| !is_recorded)
            .or_else(recorded_by)
        else {
            return;
        };

        let payload = order.brings_rules().then(|| PayloadRequest {
            organisation: presence.organisation.clone(),
            rules: order.version().rules,
            recorded: deployed.as_ref().and_then(|deployed| {
                if is_recorded {
                    Some(deployed.previous?.0)
                } else {
                    Some(deployed.version.rules)
                }
            }),
            held: presence.status.lists.clone(),
        });

        sender.send(Outgoing::Order { order, by, payload });
    }

    pub(super) fn handle_undelivered(&mut self, id: &str, order: Order, error: &Error) {
        let why = match error.kind() {
            ErrorKind::Denied => "its own policy refuses settings from this admin".to_owned(),
            _ => shortened(&error.to_string()),
        };

        if matches!(order, Order::CatchUp { .. }) {
            self.update_presence(id, |host| host.problem = Some(why.clone()));
        }

        self.rollouts.undelivered(id, order, &why, self.now());
    }
}

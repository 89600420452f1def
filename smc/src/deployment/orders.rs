//! Hands the state machine's orders to the agents' senders: on whose behalf, and with which rules.

use std::sync::Arc;

use protocol::event::shortened;
use protocol::rollout::Order;
use space::{Attributes, Error, ErrorKind};

use super::agent_sender::Outgoing;
use super::fleet::{Fleet, Host};
use super::payloads::PayloadRequest;
use crate::model::ids::FirewallId;

impl Fleet {
    /// Sends an order, if the host is connected. The state machine repeats one that is lost.
    pub(super) fn send_order(&mut self, id: &FirewallId, order: Order) {
        let Some(host) = self.hosts.get(id) else {
            return;
        };
        let (Some(sender), Some(by)) = (&host.sender, host.admin_for(order)) else {
            return;
        };

        let payload = host.payload_for(order);
        sender.send(Outgoing::Order { order, by, payload });
    }

    /// Tells the state machine that an order could not be written to the agent.
    pub(super) fn handle_undelivered(&mut self, id: &FirewallId, order: Order, error: &Error) {
        let why = match error.kind() {
            ErrorKind::Denied => "its own policy refuses settings from this admin".to_owned(),
            _ => shortened(&error.to_string()),
        };

        if matches!(order, Order::CatchUp { .. }) {
            self.update_presence(id, |host| host.problem = Some(why.clone()));
        }

        self.rollouts
            .undelivered(id.as_str(), order, &why, self.now());
    }
}

impl Host {
    /// The admin on whose behalf an order goes: whoever deployed the version that it is about.
    fn admin_for(&self, order: Order) -> Option<Arc<Attributes>> {
        match &self.last_deployer {
            Some(admin) if !self.has_recorded(order) => Some(admin.clone()),
            _ => Some(Arc::new(self.deployed.as_ref()?.by.clone())),
        }
    }

    /// What must go with an order. `None` if it brings no rules.
    fn payload_for(&self, order: Order) -> Option<PayloadRequest> {
        if !order.brings_rules() {
            return None;
        }

        let base_rules = match &self.deployed {
            // It is catching up with its recorded outcome, from the rules before that.
            Some(deployed) if self.has_recorded(order) => deployed.previous.map(|(rules, _)| rules),
            Some(deployed) => Some(deployed.version.rules),
            None => None,
        };

        Some(PayloadRequest {
            organisation: self.presence.organisation.clone(),
            rules: order.version().rules,
            recorded: base_rules,
            held: self.presence.status.lists.clone(),
        })
    }

    /// Whether an order is about the version that is already the host's recorded outcome.
    fn has_recorded(&self, order: Order) -> bool {
        self.deployed
            .as_ref()
            .is_some_and(|deployed| deployed.version == order.version())
    }
}

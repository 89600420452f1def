//! Reads what the SMC writes into `settingsC`: a deployment's orders, bans, and requests for a
//! proof.

use protocol::agent::{BANS_TYPE, Bans, PROOF_TYPE, Payload, ProofRequest, SETTINGS_TYPE};
use protocol::event::{Kind, Severity};
use protocol::rollout::{Order, Phase};
use serde::Deserialize;
use serde_json::Value;
use space::Entry;

use super::Daemon;

/// The rules that an order has brought, until they are staged.
pub(super) struct IncomingRules {
    pub(super) payload: serde_json::Result<Payload>,
    /// The deployment's outcome is recorded already, so the SMC can no longer abort it.
    pub(super) is_catching_up: bool,
}

impl Daemon {
    pub(super) fn receive_settings(&mut self, entry: &Entry) {
        match entry.type_name.as_str() {
            SETTINGS_TYPE if let Ok(order) = Order::deserialize(&entry.value["order"]) => {
                self.receive_order(order, &entry.value["payload"]);
            }
            BANS_TYPE if let Ok(bans) = entry.decode() => self.receive_bans(&bans),
            PROOF_TYPE if let Ok(ProofRequest { serial }) = entry.decode() => {
                self.proofs.start_witness(
                    serial,
                    &self.client,
                    self.table.local().route.smc.clone(),
                );
            }
            other => {
                let message =
                    format!("cannot read settings of the type `{other}`; upgrade the agent");
                self.events.raise(Kind::Error, Severity::Error, &message);
            }
        }
    }

    /// Hands the order to the state machine, whose actions `deployment.rs` carries out next. The
    /// payload is read apart from the order, so that rules which this release cannot read fail
    /// staging.
    fn receive_order(&mut self, order: Order, payload: &Value) {
        self.rollout.obey(order, self.started.elapsed());

        let is_to_be_staged =
            self.rollout.standing().trial == Some((order.version(), Phase::Checking));
        if is_to_be_staged && order.brings_rules() {
            self.incoming = Some(IncomingRules {
                payload: Payload::deserialize(payload),
                is_catching_up: matches!(order, Order::CatchUp { .. }),
            });
        }
    }

    fn receive_bans(&mut self, bans: &Bans) {
        self.table
            .change(|local| local.bans.apply(&bans.changes, bans.sent));
        self.table.set_smc_time(bans.sent);
        self.reload_bans();
    }
}

//! Keeps a deployment to a gateway from cutting off the hosts and admins behind it.
//!
//! When a gateway stages new rules, it reports the connections to our port that it forwards. Only
//! we know which of them belong to peers. A stranger's connection must not hold up the deployment.

use std::net::{IpAddr, SocketAddr};

use protocol::FIREWALL;
use protocol::agent::{Cut, Relayed};
use space::Attributes;

use super::agent_sender::Outgoing;
use super::fleet::Fleet;
use crate::model::ids::{DeploymentKey, FirewallId, OrganisationId, ProofSerial};

/// A host, admin or worker that is connected now.
struct Peer {
    attributes: Attributes,
    address: SocketAddr,
}

/// Where peers stand in relation to one gateway.
struct Gateway<'a> {
    relayed: &'a Relayed,
    /// The addresses that the gateway's own connections come from.
    own_addresses: Vec<IpAddr>,
    /// The most certain of the cuts that it reports.
    worst_cut: Option<Cut>,
}

impl Fleet {
    /// Aborts the deployment if a gateway's staged rules would cut a peer off. Otherwise the hosts
    /// behind the gateway become witnesses, which must prove that they still reach us.
    pub(super) fn check_relayed(&mut self, id: &FirewallId, relayed: &Relayed) {
        let Some(host) = self.hosts.get(id) else {
            return;
        };
        if self.rollouts.staging(id.as_str()) != Some(relayed.version) {
            return;
        }

        let organisation = &host.presence.organisation;
        let (own, others): (Vec<Peer>, Vec<Peer>) = self
            .space
            .connected()
            .into_iter()
            .map(|(attributes, address)| Peer {
                attributes,
                address,
            })
            .partition(|peer| peer.id() == id.as_str());
        let gateway = Gateway {
            relayed,
            own_addresses: own.iter().map(|peer| peer.address.ip()).collect(),
            worst_cut: relayed.cut.values().min().copied(),
        };

        let mut witnesses = Vec::new();
        for peer in &others {
            let can_witness = self.can_witness(peer);
            if let Some(cut) = gateway.cut_of(peer, can_witness) {
                let why = self.describe_cut(cut, &peer.name_for(organisation));
                self.rollouts
                    .refuse(id.as_str(), relayed.version, &why, self.now());
                return;
            }

            if can_witness && (gateway.forwards(peer) || gateway.may_hide(peer)) {
                let name = peer.name_for(organisation);
                let why =
                    format!("{id}: under its new rules {name} cannot open a connection to the SMC");
                witnesses.push((peer.id().to_owned(), why));
            }
        }

        self.rollouts.add_witnesses(id.as_str(), witnesses);
    }

    /// Asks a witness for a proof: on behalf of the admin who deploys, unless the witness is
    /// another organisation's.
    pub(super) fn request_proof(
        &mut self,
        deployment: &DeploymentKey,
        witness: &FirewallId,
        serial: ProofSerial,
    ) {
        let Some(stored) = self.running.get(deployment) else {
            return;
        };
        let Some(host) = self.hosts.get(witness) else {
            return;
        };
        let Some(sender) = &host.sender else { return };

        let by = if host.presence.organisation == stored.organisation() {
            Some(stored.by.clone())
        } else {
            None
        };
        sender.send(Outgoing::Proof { serial, by });
    }

    fn describe_cut(&self, how: Cut, peer: &str) -> String {
        let advice = format!(
            "accept udp/{} to the SMC, and its replies, in the chain forward",
            self.port
        );

        match how {
            Cut::Refused => format!("the new rules would cut {peer} off from the SMC; {advice}"),
            Cut::Expires => format!(
                "the new rules would cut {peer} off from the SMC when one of them expires; \
                 {advice}, with no expiry"
            ),
            Cut::Possible => format!(
                "the new rules may cut {peer} off from the SMC; {advice} on any interface, keep \
                 its NAT and tracking as they are, or deploy while it is not connected"
            ),
        }
    }

    /// Whether the peer is a firewall whose agent is new enough to give proofs.
    fn can_witness(&self, peer: &Peer) -> bool {
        if !peer.attributes.has("role", FIREWALL) {
            return false;
        }

        let host = self.hosts.get(&FirewallId::new(peer.id()));
        host.is_some_and(|host| host.presence.reports_facts())
    }
}

impl Gateway<'_> {
    fn forwards(&self, peer: &Peer) -> bool {
        self.relayed.sources.contains(&peer.address.ip())
    }

    /// Whether the peer may be behind the gateway without our seeing so. Beyond a further NAT, all
    /// whom the gateway forwards come from the same address as it does.
    fn may_hide(&self, peer: &Peer) -> bool {
        self.own_addresses.contains(&peer.address.ip()) && !self.forwards(peer)
    }

    /// How the staged rules would cut the peer off, if they would.
    fn cut_of(&self, peer: &Peer, can_witness: bool) -> Option<Cut> {
        match self.relayed.cut.get(&peer.address).copied() {
            // A witness's proof will settle whatever is in doubt.
            Some(Cut::Possible) | None if can_witness => None,
            None if self.may_hide(peer) => self.worst_cut,
            reported => reported,
        }
    }
}

impl Peer {
    fn id(&self) -> &str {
        self.attributes.user_id().unwrap_or_default()
    }

    /// Names the peer, if it belongs to this organisation. No other may learn who it is.
    fn name_for(&self, organisation: &OrganisationId) -> String {
        if self.attributes.has("affiliation", organisation.as_str()) {
            format!("{} ({})", self.id(), self.address.ip())
        } else {
            "a host or admin of another organisation".to_owned()
        }
    }
}

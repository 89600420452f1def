//! Keeps a deployment to a gateway from cutting off the hosts and admins behind it.
//!
//! As it stages, a gateway reports the connections to our port that it forwards. Only we know which
//! of them are peers', and not a stranger's who could otherwise hold up the deployment.

use std::net::{IpAddr, SocketAddr};

use protocol::FIREWALL;
use protocol::agent::{Cut, Relayed};
use space::Attributes;

use super::agent_sender::Outgoing;
use super::fleet::Fleet;

/// Someone who is connected now.
struct Peer {
    attributes: Attributes,
    address: SocketAddr,
}

impl Fleet {
    /// Aborts the deployment if the gateway's new rules refuse a peer, and else names its witnesses.
    pub(super) fn check_relayed(&mut self, gateway: &str, relayed: &Relayed) {
        let Some(host) = self.hosts.get(gateway) else {
            return;
        };

        if self.rollouts.staging(gateway) != Some(relayed.version) {
            return;
        }

        let organisation = host.presence.organisation.clone();
        let connected = self.space.connected().into_iter();
        let (own, others): (Vec<Peer>, Vec<Peer>) = connected
            .map(|(attributes, address)| Peer {
                attributes,
                address,
            })
            .partition(|peer| peer.id() == gateway);

        // Behind a further NAT, those whom it forwards all come from the address that it does.
        let shared: Vec<IpAddr> = own.iter().map(|peer| peer.address.ip()).collect();
        let may_be_hidden = |peer: &Peer| {
            shared.contains(&peer.address.ip()) && !relayed.sources.contains(&peer.address.ip())
        };

        // A host that can witness settles for itself whatever is in doubt.
        let worst = relayed.cut.values().min().copied();
        let cut_of = |peer: &Peer| {
            let own = relayed.cut.get(&peer.address).copied();
            match self.can_witness(peer) {
                true => own.filter(|how| *how != Cut::Possible),
                false => own.or(worst.filter(|_| may_be_hidden(peer))),
            }
        };

        if let Some((peer, how)) = others.iter().find_map(|peer| Some((peer, cut_of(peer)?))) {
            let why = self.explain(how, &peer.name_for(&organisation));
            return self
                .rollouts
                .refuse(gateway, relayed.version, &why, self.now());
        }

        let is_behind =
            |peer: &&Peer| relayed.sources.contains(&peer.address.ip()) || may_be_hidden(peer);
        let witnesses = others
            .iter()
            .filter(is_behind)
            .filter(|peer| self.can_witness(peer));

        let with_reason = |peer: &Peer| {
            let name = peer.name_for(&organisation);
            let why = format!(
                "{gateway}: under its new rules {name} cannot open a connection to the SMC"
            );
            (peer.id().to_owned(), why)
        };

        let witnesses = witnesses.map(with_reason).collect();
        self.rollouts.add_witnesses(gateway, witnesses);
    }

    /// Asks on behalf of the admin who deploys, unless the witness is another organisation's.
    pub(super) fn request_proof(&mut self, deployment: &str, witness: &str, serial: u64) {
        let (Some(stored), Some(host)) = (self.running.get(deployment), self.hosts.get(witness))
        else {
            return;
        };

        let is_theirs = host.presence.organisation == stored.deployment.organisation;
        let by = is_theirs.then(|| stored.by.clone());
        if let Some(sender) = &host.sender {
            sender.send(Outgoing::Proof { serial, by });
        }
    }

    fn explain(&self, how: Cut, peer: &str) -> String {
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

    fn can_witness(&self, peer: &Peer) -> bool {
        peer.attributes.has("role", FIREWALL)
            && self
                .hosts
                .get(peer.id())
                .is_some_and(|host| host.presence.reports_facts())
    }
}

impl Peer {
    fn id(&self) -> &str {
        self.attributes.user_id().unwrap_or_default()
    }

    /// As much as that organisation may know of it.
    fn name_for(&self, organisation: &str) -> String {
        match self.attributes.has("affiliation", organisation) {
            true => format!("{} ({})", self.id(), self.address.ip()),
            false => "a host or admin of another organisation".to_owned(),
        }
    }
}

//! Packets on a host that runs containers, where any port may be a published one.

use crate::Containers;
use crate::interface::{Interfaces, LOOPBACK};
use crate::model::Property;
use crate::model::containers::EXAMPLE_BRIDGE;
use crate::service::WITH_PORTS;
use crate::{Hook, Packet};

/// Whether a packet is for a port that a container publishes.
pub(super) enum Publishing {
    /// It has nothing to do with a published port.
    Unrelated,
    /// It is for a published port, and is forwarded in this form.
    Published(Packet),
    /// It is forwarded in this form if a container publishes its port.
    MayBePublished(Packet),
}

impl Packet {
    pub(super) fn publishing(&self) -> Publishing {
        let is_local = self.chain == Hook::Output
            || self.from.is_loopback()
            || self.in_interface.as_deref() == Some(LOOPBACK);
        if is_local || self.translated_to.is_some() || !WITH_PORTS.contains(&self.protocol) {
            return Publishing::Unrelated;
        }

        let mut forwarded = self.clone();
        forwarded.chain = Hook::Forward;
        forwarded
            .out_interface
            .get_or_insert_with(|| EXAMPLE_BRIDGE.to_owned());
        forwarded.properties.insert(Property::Dnat, Some(1));

        match self.properties.get(&Property::Dnat) {
            Some(Some(1)) => Publishing::Published(forwarded),
            None if self.chain == Hook::Input => Publishing::MayBePublished(forwarded),
            _ => Publishing::Unrelated,
        }
    }

    /// Whether it comes from one of the containers' `bridges`. A packet for the host or for a
    /// published port comes from outside, unless it says otherwise.
    pub(super) fn is_from_containers(&self, bridges: &Interfaces) -> Option<bool> {
        let is_for_the_host =
            self.chain == Hook::Input || self.properties.get(&Property::Dnat) == Some(&Some(1));

        match self.in_interface.as_deref() {
            Some(name) => Some(is_among(bridges, name)),
            None if is_for_the_host && self.translated_to.is_none() => Some(false),
            None => None,
        }
    }

    pub(super) fn is_to_containers(&self, bridges: &Interfaces) -> Option<bool> {
        self.out_interface
            .as_deref()
            .map(|name| is_among(bridges, name))
    }
}

/// Whether the interface is a containers' bridge. Fitting a pattern is not enough: `br-lan` fits
/// the one for Docker's networks, and no host takes it for one.
fn is_among(bridges: &Interfaces, name: &str) -> bool {
    let is_listed = bridges.patterns().iter().any(|pattern| pattern == name);

    is_listed || bridges.contains(name) && Containers::is_usual_bridge(name)
}

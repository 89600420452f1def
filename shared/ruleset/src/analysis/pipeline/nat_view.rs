//! How rules see a packet after address translation.

use std::net::IpAddr;

use crate::model::{NatOptions, Translation};
use crate::{Hook, RuleSet};

/// The addresses and ports that rules see for a class of packets, after the translations so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NatView {
    /// The main chain that the packet is bound for.
    pub(crate) chain: Hook,
    pub(super) from: Address,
    pub(super) to: Address,
    pub(super) port: Port,
    pub(super) sport: Port,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Address {
    Original,
    Known(IpAddr),
    /// The loopback address of the packet's family.
    Localhost,
    /// One of the host's own, chosen at run time.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Port {
    Original,
    Known(u16),
    Unknown,
}

impl NatView {
    /// The view of a packet that has not been translated.
    pub(crate) fn new(chain: Hook) -> Self {
        let address = Address::Original;
        let port = Port::Original;
        Self {
            chain,
            from: address,
            to: address,
            port,
            sport: port,
        }
    }

    /// The view after one more translation. A DNAT or a redirect can change the main chain too.
    pub(super) fn translated(self, how: Translation, mapping: NatOptions, rules: &RuleSet) -> Self {
        let arrives = self.chain != Hook::Output;
        let port_or_same = |port: Option<u16>| port.map_or(self.port, Port::Known);
        match how {
            Translation::Masquerade => Self {
                from: Address::Unknown,
                sport: Port::Unknown,
                ..self
            },
            Translation::Snat { address, port } => {
                let sport = match port {
                    Some(port) if !mapping.random => Port::Known(port),
                    _ => Port::Unknown,
                };
                Self {
                    from: Address::Known(address),
                    sport,
                    ..self
                }
            }
            Translation::Dnat { address, port } => {
                let chain = if arrives {
                    rules.chain_for(address)
                } else {
                    self.chain
                };

                Self {
                    chain,
                    to: Address::Known(address),
                    port: port_or_same(port),
                    ..self
                }
            }
            Translation::Redirect { port } if arrives => Self {
                chain: Hook::Input,
                to: Address::Unknown,
                port: port_or_same(port),
                ..self
            },
            Translation::Redirect { port } => Self {
                to: Address::Localhost,
                port: port_or_same(port),
                ..self
            },
        }
    }
}

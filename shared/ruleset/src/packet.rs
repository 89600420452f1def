//! One packet, as `trace` takes it and as findings give their examples.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::address::Family;
use crate::error::{keyword, quoted};
use crate::model::Property;
use crate::service::{Services, WITH_PORTS, family_of, service_name};
use crate::{Flaw, Hook, State};

const ABSENT: &str = "absent";

/// A packet as it reaches the firewall, before any translation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "SerializedPacket", try_from = "SerializedPacket")]
#[non_exhaustive]
pub struct Packet {
    /// The main chain that it meets: `Input`, `Forward` or `Output`. A translation can move it
    /// between the first two.
    pub chain: Hook,
    /// The source address.
    pub from: IpAddr,
    /// The destination address, in the same family.
    pub to: IpAddr,
    /// The IP protocol number, such as 6 for TCP.
    pub protocol: u8,
    /// The destination port. For ICMP, `type << 8 | code`.
    pub port: u16,
    /// The source port. `None` is unknown.
    pub sport: Option<u16>,
    /// The interface that it came in on. `None` is unknown, but not the loopback unless an address
    /// is a loopback address.
    pub in_interface: Option<String>,
    /// The interface that it leaves by. `None` is as for `in_interface`.
    pub out_interface: Option<String>,
    /// Its state in connection tracking.
    pub state: State,
    /// What the kernel has made of the destination, where that is known from connection tracking.
    /// It takes the place of the rule set's own NAT, and `chain` is then taken as it is.
    pub translated_to: Option<SocketAddr>,
    /// When it arrives, which decides the rules that have expired.
    pub time: Timestamp,
    /// What else is stated of the packet as it arrives. `None` says that it lacks the property.
    pub(crate) properties: BTreeMap<Property, Option<u64>>,
    /// Whether it opened a connection that already exists. Its marks, which other programs may have
    /// set, and its use of IPsec are then unknown.
    pub(crate) is_open_connection: bool,
}

impl Packet {
    /// The first packet of a connection, with unknown interfaces and source port.
    pub fn new(
        chain: Hook,
        from: IpAddr,
        to: IpAddr,
        protocol: u8,
        port: u16,
        time: Timestamp,
    ) -> Self {
        Self {
            chain,
            from,
            to,
            protocol,
            port,
            sport: None,
            in_interface: None,
            out_interface: None,
            state: State::New,
            translated_to: None,
            time,
            properties: BTreeMap::new(),
            is_open_connection: false,
        }
    }

    /// The first packet of a connection that is open, whose destination the kernel made
    /// `translated_to`. Nothing is assumed of its marks, nor of IPsec.
    pub fn of_connection(
        chain: Hook,
        protocol: u8,
        from: SocketAddr,
        to: SocketAddr,
        translated_to: SocketAddr,
        time: Timestamp,
    ) -> Self {
        Self {
            sport: Some(from.port()),
            translated_to: Some(translated_to),
            is_open_connection: true,
            ..Self::new(chain, from.ip(), to.ip(), protocol, to.port(), time)
        }
    }

    /// States a property by its key in a rule, as in `("tcp_flags", "syn ack")` or `("user", "0")`.
    /// The value `absent` says that the packet lacks it.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), Flaw> {
        let property = keyword("property", key, &Property::NAMES)?;
        let value = match value {
            ABSENT => None,
            _ => Some(property.parse_value(value)?),
        };

        self.properties.insert(property, value);
        Ok(())
    }

    /// The properties that are stated, as [`Packet::set`] takes them.
    pub fn properties(&self) -> impl Iterator<Item = (&'static str, String)> {
        self.properties.iter().map(|(property, value)| {
            (
                property.key(),
                value.map_or(ABSENT.into(), |value| property.value_name(value)),
            )
        })
    }

    /// As [`Packet::new`], with a service such as `tcp/22`, `icmp/echo-request` or `gre`.
    pub fn to_service(
        chain: Hook,
        from: IpAddr,
        to: IpAddr,
        service: &str,
        time: Timestamp,
    ) -> Result<Self, Flaw> {
        if !Hook::MAIN.contains(&chain) {
            return Err(Flaw::new("a packet's chain is input, forward or output"));
        }

        if Family::of(from) != Family::of(to) {
            return Err(Flaw::new(format!(
                "{from} and {to} are of different families"
            )));
        }

        let mut protocols = Services::parse(service)?.by_protocol();
        protocols
            .retain(|(protocol, _)| family_of(*protocol).is_none_or(|only| only == Family::of(to)));

        let single = match &protocols[..] {
            [(protocol, ports)] => ports.iter().next().map(|ports| (*protocol, ports)),
            _ => None,
        };

        let is_one = |&(protocol, (first, last)): &(u8, (u16, u16))| match family_of(protocol) {
            Some(_) => first >> 8 == last >> 8,
            None => first == last || !WITH_PORTS.contains(&protocol),
        };

        let (protocol, (port, _)) = single.filter(is_one).ok_or_else(|| {
            Flaw::new(format!(
                "{} is not the service of one packet to {to}",
                quoted(service)
            ))
            .help("give one port or type, such as tcp/22 or icmp/echo-request")
        })?;

        Ok(Self::new(chain, from, to, protocol, port, time))
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            chain, from, to, ..
        } = self;
        write!(
            formatter,
            "{chain} {} from {from} to {to}",
            service_name(self.protocol, self.port)
        )?;

        if let Some(sport) = self.sport {
            write!(formatter, " sport {sport}")?;
        }
        if let Some(name) = &self.in_interface {
            write!(formatter, " in {}", text::printable(name))?;
        }
        if let Some(name) = &self.out_interface {
            write!(formatter, " out {}", text::printable(name))?;
        }
        for (key, value) in self.properties() {
            write!(formatter, " {key} {value}")?;
        }

        match self.state {
            State::New => Ok(()),
            state => write!(formatter, " state {state}"),
        }
    }
}

/// A packet in JSON, with the names of `trace`'s options.
#[derive(Serialize, Deserialize)]
struct SerializedPacket {
    chain: Hook,
    from: IpAddr,
    to: IpAddr,
    service: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    sport: Option<u16>,
    #[serde(rename = "in", skip_serializing_if = "Option::is_none")]
    in_interface: Option<String>,
    #[serde(rename = "out", skip_serializing_if = "Option::is_none")]
    out_interface: Option<String>,
    state: State,
    #[serde(skip_serializing_if = "Option::is_none")]
    translated_to: Option<SocketAddr>,
    at: Timestamp,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    with: BTreeMap<String, String>,
}

impl From<Packet> for SerializedPacket {
    fn from(packet: Packet) -> Self {
        let with = packet
            .properties()
            .map(|(key, value)| (key.into(), value))
            .collect();

        Self {
            chain: packet.chain,
            from: packet.from,
            to: packet.to,
            service: service_name(packet.protocol, packet.port),
            sport: packet.sport,
            in_interface: packet.in_interface,
            out_interface: packet.out_interface,
            state: packet.state,
            translated_to: packet.translated_to,
            at: packet.time,
            with,
        }
    }
}

impl TryFrom<SerializedPacket> for Packet {
    type Error = Flaw;

    fn try_from(serialized: SerializedPacket) -> Result<Self, Flaw> {
        let SerializedPacket {
            chain,
            from,
            to,
            at,
            ..
        } = serialized;
        let mut packet = Self::to_service(chain, from, to, &serialized.service, at)?;

        packet.sport = serialized.sport;
        packet.in_interface = serialized.in_interface;
        packet.out_interface = serialized.out_interface;
        packet.state = serialized.state;
        packet.translated_to = serialized.translated_to;
        for (key, value) in &serialized.with {
            packet.set(key, value)?;
        }

        Ok(packet)
    }
}

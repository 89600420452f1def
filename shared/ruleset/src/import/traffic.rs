//! The tests that one written rule can hold.

use std::collections::{BTreeMap, BTreeSet};

use crate::address::{AddressSet, Family};
use crate::error::quoted;
use crate::interface::{Interfaces, parse_pattern};
use crate::model::{Property, Recent, Side, Test};
use crate::ranges::Ranges;
use crate::service::{Ports, Services, WITH_PORTS, service_number};
use crate::{ENDED_MARK, Flaw, State};

/// The default matches everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Traffic {
    pub(super) family: Option<Family>,
    pub(super) from: Selection<Addresses>,
    pub(super) to: Selection<Addresses>,
    pub(super) service: Option<Services>,
    pub(super) sport: Option<Ports>,
    pub(super) original_port: Option<Ports>,
    pub(super) original_to: Option<AddressSet>,
    pub(super) in_interface: Selection<Interfaces>,
    pub(super) out_interface: Selection<Interfaces>,
    pub(super) state: Option<BTreeSet<State>>,
    pub(super) properties: BTreeMap<Property, Test>,
    /// Each with whether the address must be listed.
    pub(super) recent: Vec<(Recent, bool)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Selection<T> {
    /// `None` is any.
    pub(super) only: Option<T>,
    pub(super) except: Vec<T>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Addresses {
    Literal(AddressSet),
    Object(String),
}

impl<T> Default for Selection<T> {
    fn default() -> Self {
        Self {
            only: None,
            except: Vec::new(),
        }
    }
}

impl<T: Clone> Selection<T> {
    fn new(value: T, wanted: bool) -> Self {
        match wanted {
            true => Self {
                only: Some(value),
                except: Vec::new(),
            },
            false => Self {
                only: None,
                except: vec![value],
            },
        }
    }

    fn and(&self, other: &Self, both: impl Fn(&T, &T) -> Option<T>) -> Option<Self> {
        let only = match (&self.only, &other.only) {
            (Some(a), Some(b)) => Some(both(a, b)?),
            (a, b) => a.clone().or(b.clone()),
        };

        Some(Self {
            only,
            except: [&self.except[..], &other.except].concat(),
        })
    }
}

impl Selection<Interfaces> {
    /// Whether it matches the interface with this name.
    pub(super) fn has(&self, name: &str) -> bool {
        self.only.as_ref().is_none_or(|only| only.contains(name))
            && !self.except.iter().any(|except| except.contains(name))
    }
}

impl Traffic {
    pub(super) fn nothing() -> Self {
        Self::service(Services::default())
    }

    pub(super) fn family(family: Family) -> Self {
        Self {
            family: Some(family),
            ..Self::default()
        }
    }

    pub(super) fn service(service: Services) -> Self {
        Self {
            service: Some(service).filter(|service| *service != Services::all()),
            ..Self::default()
        }
    }

    pub(super) fn protocols(protocols: &Ranges<u64>) -> Self {
        let numbers: Vec<u8> = (0..=255)
            .filter(|&number| protocols.contains(number.into()))
            .collect();
        Self::service(Services::protocols(&numbers))
    }

    /// Of any protocol that has ports.
    pub(super) fn ports(side: Side, ports: &Ranges<u64>) -> Self {
        let ports = as_ports(ports);
        if side == Side::From {
            return Self {
                sport: Some(ports),
                ..Self::default()
            };
        }

        let of = |protocol| {
            ports
                .0
                .iter()
                .map(move |(first, last)| Services::of(protocol, first, last))
        };

        Self::service(WITH_PORTS.into_iter().flat_map(of).collect())
    }

    pub(super) fn icmp(family: Family, kinds: &Ranges<u64>, codes: &Ranges<u64>) -> Self {
        let protocol = family.pick(crate::service::ICMPV4, crate::service::ICMPV6);
        let kinds = (0..256_u16).filter(|&kind| kinds.contains(kind.into()));
        let ranges = kinds.flat_map(|kind| {
            let number =
                move |code: u64| service_number(protocol, kind << 8 | code.min(255) as u16);
            codes
                .iter()
                .filter(|(first, _)| *first < 256)
                .map(move |(a, b)| (number(a), number(b)))
        });

        Self {
            family: Some(family),
            ..Self::service(Services(ranges.collect()))
        }
    }

    pub(super) fn address(side: Side, addresses: Addresses, wanted: bool) -> Self {
        match side {
            Side::From => Self {
                from: Selection::new(addresses, wanted),
                ..Self::default()
            },
            Side::To => Self {
                to: Selection::new(addresses, wanted),
                ..Self::default()
            },
        }
    }

    /// `From` is the interface that a packet comes in on.
    pub(super) fn interface(side: Side, names: &[String], wanted: bool) -> Result<Self, Flaw> {
        let parse = |name: &String| match name.eq_ignore_ascii_case("any") {
            true => Err(Flaw::new(format!(
                "an interface cannot be called {}",
                quoted(name)
            ))),
            false => parse_pattern(name),
        };

        let names = Interfaces::new(names.iter().map(parse).collect::<Result<_, _>>()?);
        Ok(match side {
            _ if names.is_all() && wanted => Self::default(),
            Side::From => Self {
                in_interface: Selection::new(names, wanted),
                ..Self::default()
            },
            Side::To => Self {
                out_interface: Selection::new(names, wanted),
                ..Self::default()
            },
        })
    }

    pub(super) fn states(holds: impl Fn(State) -> bool) -> Self {
        let states = State::NAMES
            .into_iter()
            .map(|(_, state)| state)
            .filter(|&state| holds(state));

        Self {
            state: Some(states.collect()),
            ..Self::default()
        }
    }

    pub(super) fn test(test: Test) -> Self {
        Self {
            properties: [(test.property, test)].into(),
            ..Self::default()
        }
    }

    pub(super) fn property(
        property: Property,
        mask: u64,
        values: &Ranges<u64>,
    ) -> Result<Self, Flaw> {
        let ours = u64::from(ENDED_MARK);
        let mut ends = values
            .iter()
            .chain(values.complement().iter().collect::<Vec<_>>());

        if property == Property::ConnectionMark && ends.any(|(a, b)| a == b && a & mask & ours != 0)
        {
            return Err(Flaw::new(format!(
                "the bit {ours:#x} of a connection's mark is Spacewall's own"
            )));
        }

        Ok(Self::test(Test::new(property, mask, values)))
    }

    pub(super) fn flag(property: Property, is_set: bool) -> Self {
        Self::test(Test::equal(property, is_set.into()))
    }

    pub(super) fn recent(recent: Recent, wanted: bool) -> Self {
        Self {
            recent: vec![(recent, wanted)],
            ..Self::default()
        }
    }

    /// `None` if one rule cannot say both.
    pub(super) fn and(&self, other: &Self) -> Option<Self> {
        if self.family.zip(other.family).is_some_and(|(a, b)| a != b) {
            return Some(Self::nothing());
        }

        let addresses = |a: &Addresses, b: &Addresses| match (a, b) {
            (Addresses::Literal(a), Addresses::Literal(b)) => {
                Some(Addresses::Literal(a.intersection(b)))
            }
            _ => (a == b).then(|| a.clone()),
        };

        let interfaces = |a: &Interfaces, b: &Interfaces| {
            let within = |these: &Interfaces, those: &Interfaces| -> Vec<String> {
                these
                    .patterns()
                    .iter()
                    .filter(|name| those.contains(name))
                    .cloned()
                    .collect()
            };

            Some(Interfaces::new([within(a, b), within(b, a)].concat()))
        };

        let ports = |a: &Ports, b: &Ports| Ports(a.0.intersection(&b.0));
        let mut properties = self.properties.clone();
        for (&property, test) in &other.properties {
            let both = match properties.get(&property) {
                None => test.clone(),
                Some(own) if property == Property::TcpFlags => {
                    Test::of_flags(|flags| own.holds(flags) && test.holds(flags))
                }
                Some(own) if own.mask == test.mask => {
                    Test::new(property, own.mask, &own.values.intersection(&test.values))
                }
                Some(_) => return None,
            };

            properties.insert(property, both);
        }

        Some(Self {
            family: self.family.or(other.family),
            from: self.from.and(&other.from, addresses)?,
            to: self.to.and(&other.to, addresses)?,
            service: both(&self.service, &other.service, |a, b| {
                Services(a.0.intersection(&b.0))
            }),
            sport: both(&self.sport, &other.sport, ports),
            original_port: both(&self.original_port, &other.original_port, ports),
            original_to: both(
                &self.original_to,
                &other.original_to,
                AddressSet::intersection,
            ),
            in_interface: self.in_interface.and(&other.in_interface, interfaces)?,
            out_interface: self.out_interface.and(&other.out_interface, interfaces)?,
            state: both(&self.state, &other.state, |a, b| a & b),
            properties,
            recent: [&self.recent[..], &other.recent].concat(),
        })
    }

    /// As [`Traffic::and`], for tests that come from one element of a set.
    pub(super) fn with(&self, other: &Self) -> Result<Self, Flaw> {
        self.and(other)
            .ok_or_else(|| Flaw::new("it tests one field twice in a way that does not combine"))
    }

    /// Whether it plainly matches nothing.
    pub(super) fn is_empty(&self) -> bool {
        let no_interface = |selection: &Selection<Interfaces>| {
            let is_out =
                |name: &String| selection.except.iter().any(|except| except.contains(name));
            selection
                .only
                .as_ref()
                .is_some_and(|only| only.patterns().iter().all(is_out))
        };

        self.service
            .as_ref()
            .is_some_and(|service| service.0.is_empty())
            || self.state.as_ref().is_some_and(BTreeSet::is_empty)
            || no_interface(&self.in_interface)
            || no_interface(&self.out_interface)
    }

    /// Whether the rule's other tests already keep out the other family.
    pub(super) fn implies(&self, family: Family, objects: &BTreeMap<String, AddressSet>) -> bool {
        let is_within = |selection: &Selection<Addresses>| {
            let set = selection.only.as_ref().and_then(|only| match only {
                Addresses::Literal(set) => Some(set),
                Addresses::Object(name) => objects.get(name),
            });
            set.is_some_and(|set| set.ranges().all(|range| range.family == family))
        };

        is_within(&self.from)
            || is_within(&self.to)
            || family == Family::Ipv6 && self.properties.contains_key(&Property::NextHeader)
    }
}

pub(super) fn as_ports(numbers: &Ranges<u64>) -> Ports {
    let numbers = numbers.iter().filter(|(first, _)| *first <= 0xffff);
    Ports(
        numbers
            .map(|(first, last)| (first as u16, last.min(0xffff) as u16))
            .collect(),
    )
}

fn both<T: Clone>(a: &Option<T>, b: &Option<T>, meet: impl Fn(&T, &T) -> T) -> Option<T> {
    match (a, b) {
        (Some(a), Some(b)) => Some(meet(a, b)),
        _ => a.clone().or(b.clone()),
    }
}

//! The matches that one rule of a configuration can hold.

use std::collections::{BTreeMap, BTreeSet};

use crate::address::{AddressSet, Family};
use crate::error::quoted;
use crate::interface::{Interfaces, parse_pattern};
use crate::model::{Property, PropertyMatch, Recent, Side};
use crate::ranges::Ranges;
use crate::service::{Ports, Services, WITH_PORTS, service_number};
use crate::{ENDED_MARK, Flaw, State};

/// The matches of one rule, all of which a packet must pass. The default matches everything.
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
    pub(super) properties: BTreeMap<Property, PropertyMatch>,
    /// Each with whether the address must be listed.
    pub(super) recent: Vec<(Recent, bool)>,
}

/// The values of `only` that are in none of `except`.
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
    /// Only `value`, or everything else if `wanted` is false.
    pub(super) fn new(value: T, wanted: bool) -> Self {
        if wanted {
            Self {
                only: Some(value),
                except: Vec::new(),
            }
        } else {
            Self {
                only: None,
                except: vec![value],
            }
        }
    }

    /// The values in both selections, or `None` if `both` cannot intersect their `only`s.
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

    /// Matches these source or destination ports, in any protocol that has ports.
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

    /// Matches the interfaces `names`, or all others if `wanted` is false. `Side::From` is the
    /// interface that a packet comes in on.
    pub(super) fn interface(side: Side, names: &[String], wanted: bool) -> Result<Self, Flaw> {
        let parse = |name: &String| {
            if name.eq_ignore_ascii_case("any") {
                let message = format!("an interface cannot be called {}", quoted(name));
                return Err(Flaw::new(message));
            }
            parse_pattern(name)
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

    /// Matches the connections whose destination before NAT is in `set`, or is not if `wanted` is
    /// false.
    pub(super) fn original_to(set: AddressSet, wanted: bool) -> Self {
        let set = if wanted {
            set
        } else {
            AddressSet::all().without(&set)
        };

        Self {
            original_to: Some(set),
            ..Self::default()
        }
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

    pub(super) fn test(test: PropertyMatch) -> Self {
        Self {
            properties: [(test.property, test)].into(),
            ..Self::default()
        }
    }

    /// Matches a property whose bits under `mask` are one of `values`. It refuses to single out a
    /// connection mark that has the bit which Spacewall uses itself.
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

        Ok(Self::test(PropertyMatch::new(property, mask, values)))
    }

    pub(super) fn flag(property: Property, is_set: bool) -> Self {
        Self::test(PropertyMatch::equal(property, is_set.into()))
    }

    /// The recent lists, each with whether the address must be in it or absent.
    pub(super) fn recent(recent: Recent, wanted: bool) -> Self {
        Self {
            recent: vec![(recent, wanted)],
            ..Self::default()
        }
    }

    /// The packets that pass both, or `None` if one rule cannot say that.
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
            properties: self.both_properties(other)?,
            recent: [&self.recent[..], &other.recent].concat(),
        })
    }

    /// `None` if the two match one property under different masks.
    fn both_properties(&self, other: &Self) -> Option<BTreeMap<Property, PropertyMatch>> {
        let mut properties = self.properties.clone();
        for (&property, test) in &other.properties {
            let both = match properties.get(&property) {
                None => test.clone(),
                Some(own) if property == Property::TcpFlags => {
                    PropertyMatch::of_flags(|flags| own.holds(flags) && test.holds(flags))
                }
                Some(own) if own.mask == test.mask => {
                    PropertyMatch::new(property, own.mask, &own.values.intersection(&test.values))
                }
                Some(_) => return None,
            };

            properties.insert(property, both);
        }

        Some(properties)
    }

    /// As [`Traffic::and`], with the reason for a gap in place of `None`.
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

    /// Whether the rule's other matches already keep out the other family.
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

/// Intersects two matches, of which `None` matches everything.
fn both<T: Clone>(a: &Option<T>, b: &Option<T>, meet: impl Fn(&T, &T) -> T) -> Option<T> {
    match (a, b) {
        (Some(a), Some(b)) => Some(meet(a, b)),
        _ => a.clone().or(b.clone()),
    }
}

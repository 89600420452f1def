//! Turns a rule's matches into statements.
//!
//! One line in the kernel cannot say "or" across families, protocols or sets, so a rule becomes
//! several alternatives. No packet matches two of them, so counters, limits and jumps act once.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::alternative::{Alternative, product, protocols};
use super::ir::{
    Elements, Field, Line, Object, Objects, Operator, Prefixes, Set, Statement, Value, states,
};
use super::{intervals, meters, properties};
use crate::address::{AddressSet, Family};
use crate::interface::Interfaces;
use crate::model::{Addresses, Match, NatOptions, Side, State, Translation, missing_list};
use crate::ranges::Ranges;
use crate::service::{Ports, Services, WITH_PORTS, family_of, icmp_parts};
use crate::{Digest, Flaw, Lists};

/// The most lines that one rule may become.
const MAX_ALTERNATIVES: usize = 20_000;

/// The most sets that a line looks in to exclude a list. A line has room for 128 expressions, and
/// each look-up takes three.
const MAX_EXCLUDED_LENGTHS: usize = 16;

/// For each excluded list and family, the interval set that holds its rarest prefix lengths.
pub(super) type RareLengthSets = HashMap<(Digest, Family), Value>;

/// Turns matches into alternatives, and adds the sets that they need to `objects`.
pub(super) struct Lowering<'a> {
    pub(super) lists: &'a Lists,
    pub(super) objects: &'a mut Objects,
    pub(super) rare_length_sets: &'a mut RareLengthSets,
}

impl Lowering<'_> {
    pub(super) fn alternatives(&mut self, matches: &[Match]) -> Result<Vec<Alternative>, Flaw> {
        let mut all = vec![Alternative::any()];
        for rule_match in matches {
            let choices = self.lower(rule_match, true)?;
            if all.len() * choices.len() > MAX_ALTERNATIVES {
                return Err(Flaw::new(format!(
                    "it would take more than {MAX_ALTERNATIVES} rules in the kernel"
                ))
                .help("split it with a jump, and test one list in each chain"));
            }

            all = product(&all, &choices);
        }

        Ok(all)
    }

    /// The alternatives in which the match holds or, if it is not `wanted`, fails.
    fn lower(&mut self, rule_match: &Match, wanted: bool) -> Result<Vec<Alternative>, Flaw> {
        Ok(match rule_match {
            Match::Not(inner) => self.lower(inner, !wanted)?,
            Match::Family(family) => {
                let families = Family::BOTH
                    .into_iter()
                    .filter(|other| (other == family) == wanted);
                families
                    .map(|family| Alternative::in_family(family, Vec::new()))
                    .collect()
            }
            Match::From(addresses) => self.addresses(addresses, Side::From, wanted)?,
            Match::To(addresses) => self.addresses(addresses, Side::To, wanted)?,
            Match::Service(set) if wanted => services(set),
            Match::Service(set) => services(&set.complement()),
            Match::Sport(set) => ports(Field::SPORT, set, wanted),
            Match::OriginalPort(set) => original_ports(set, wanted),
            Match::OriginalTo(set) => original_destinations(set),
            Match::Property(statement) => properties::alternatives(statement),
            Match::Recent(recent) => {
                let line = |family| {
                    let (set, key) = meters::recent_set(recent, family, self.objects);
                    let statement = Statement::Match(key, operator(wanted), Value::InSet(set));
                    Alternative::in_family(family, vec![statement])
                };
                Family::BOTH.map(line).into()
            }
            Match::In(set) => interfaces(Field::Meta("iifname"), set, wanted),
            Match::Out(set) => interfaces(Field::Meta("oifname"), set, wanted),
            Match::State(set) => {
                let all = State::NAMES.map(|(_, state)| state).into_iter();
                states(all.filter(|state| set.contains(state) == wanted))
                    .map(Alternative::of)
                    .into_iter()
                    .collect()
            }
        })
    }

    fn addresses(
        &mut self,
        addresses: &Addresses,
        side: Side,
        wanted: bool,
    ) -> Result<Vec<Alternative>, Flaw> {
        let mut choices = Vec::new();
        for family in Family::BOTH {
            let field = Field::address(family, side);
            let set = addresses.set(self.lists)?;
            if set.has_whole(family) {
                if wanted {
                    choices.push(Alternative::in_family(family, Vec::new()));
                }
                continue;
            }

            let lookups = match addresses {
                Addresses::Ranges(set) => address_values(set, family)
                    .map(|value| (field, value))
                    .into_iter()
                    .collect(),
                Addresses::List { name, digest } => {
                    self.list_sets(name, *digest, family, &field, wanted)?
                }
            };

            let statements = lookups
                .into_iter()
                .map(|(field, value)| Statement::Match(field, operator(wanted), value));
            if wanted {
                choices.extend(
                    statements.map(|statement| Alternative::in_family(family, vec![statement])),
                );
            } else {
                choices.push(Alternative::in_family(family, statements.collect()));
            }
        }

        Ok(choices)
    }

    /// Adds a list's sets, and returns each with the field to look up in it.
    ///
    /// There is a hash set for each prefix length. While one large interval set exists, nft takes
    /// seconds for any change to any set.
    fn list_sets(
        &mut self,
        name: &str,
        digest: Digest,
        family: Family,
        field: &Field,
        wanted: bool,
    ) -> Result<Vec<(Field, Value)>, Flaw> {
        let list = self.lists.get(&digest).ok_or_else(|| missing_list(name))?;
        let stem = format!(
            "list_{}_{}",
            Digest::of([name]).short(),
            family.pick("v4", "v6")
        );

        let mut lengths: Vec<_> = list
            .by_length()?
            .range((family, 0)..=(family, 128))
            .collect();

        let mut lookups = Vec::new();
        if !wanted && lengths.len() > MAX_EXCLUDED_LENGTHS {
            // The rarest lengths share one interval set.
            lengths.sort_by_key(|(_, firsts)| std::cmp::Reverse(firsts.len()));
            let rare = lengths.split_off(MAX_EXCLUDED_LENGTHS - 1);
            let set = self
                .rare_length_sets
                .entry((digest, family))
                .or_insert_with(|| intervals::named(field, prefix_values(&rare), self.objects));

            lookups.push((field.clone(), set.clone()));
        }

        // By length, so that the rules stay as they are when the list changes a little.
        lengths.sort_by_key(|(key, _)| std::cmp::Reverse(**key));

        for (&(_, length), firsts) in lengths {
            let host_bits = family.bits() - u32::from(length);

            let key = if host_bits == 0 {
                field.clone()
            } else {
                field.clone().without_host_bits(family, host_bits)
            };

            let name = format!("{stem}_{length}");
            let prefixes = Prefixes {
                family,
                length,
                firsts: firsts.clone(),
                list: list.clone(),
            };

            let set = Set::of_addresses(family, Elements::Addresses(prefixes));
            self.objects.insert(name.clone(), Object::Set(set));
            lookups.push((key, Value::InSet(name)));
        }

        Ok(lookups)
    }
}

/// A family and a prefix length, with the first addresses of a list's prefixes that have them.
type LengthGroup<'a> = (&'a (Family, u8), &'a Arc<[u128]>);

fn prefix_values(groups: &[LengthGroup<'_>]) -> Vec<Value> {
    let mut prefixes = Vec::new();
    for &(&(family, length), firsts) in groups {
        for &first in firsts.iter() {
            prefixes.push(Value::Prefix(family.address(first), length));
        }
    }

    prefixes
}

fn operator(wanted: bool) -> Operator {
    if wanted {
        Operator::Is
    } else {
        Operator::IsNot
    }
}

/// The set's ranges in one family, to be written in the line. `None` if it has none.
pub(super) fn address_values(set: &AddressSet, family: Family) -> Option<Value> {
    let values: Vec<Value> = set.of_family(family).map(Value::from).collect();
    (!values.is_empty()).then(|| Value::any_of(values))
}

fn port_values(ports: &Ranges<u16>) -> Value {
    Value::any_of(
        ports
            .iter()
            .map(|(first, last)| Value::numbers(first, last)),
    )
}

fn services(services: &Services) -> Vec<Alternative> {
    let mut choices = Vec::new();

    // Protocols that have the same ports share a line.
    let mut by_ports = BTreeMap::<Ranges<u16>, Vec<u8>>::new();
    for (protocol, ports) in services.by_protocol() {
        match family_of(protocol) {
            Some(family) if !ports.is_all() => choices.extend(icmp(protocol, family, &ports)),
            _ => by_ports.entry(ports).or_default().push(protocol),
        }
    }

    for (ports, numbers) in by_ports {
        let mut choice = Alternative::in_protocols(protocols(numbers));
        if !ports.is_all() {
            choice.statements.push(Field::DPORT.is(port_values(&ports)));
        }
        choices.push(choice);
    }

    choices
}

/// One alternative for each range of codes. `messages` are numbers `type << 8 | code`.
fn icmp(protocol: u8, family: Family, messages: &Ranges<u16>) -> Vec<Alternative> {
    let mut types_by_codes = BTreeMap::<(u16, u16), Vec<Value>>::new();
    for (first, last) in messages.iter() {
        for (types, codes) in icmp_parts(first, last) {
            types_by_codes
                .entry(codes)
                .or_default()
                .push(Value::numbers(types.0, types.1));
        }
    }

    let header = |field| Field::Header(family.pick("icmp", "icmpv6"), field);
    let mut choices = Vec::new();
    for (codes, types) in types_by_codes {
        let mut statements = vec![header("type").is(Value::any_of(types))];
        if codes != (0, 0xff) {
            statements.push(header("code").is(Value::numbers(codes.0, codes.1)));
        }

        choices.push(Alternative {
            family: Some(family),
            protocols: Ranges::one(protocol),
            statements,
        });
    }

    choices
}

fn original_destinations(set: &AddressSet) -> Vec<Alternative> {
    let mut choices = Vec::new();
    for family in Family::BOTH {
        if let Some(addresses) = address_values(set, family) {
            let is_among = Field::original_destination(family).is(addresses);
            choices.push(Alternative::in_family(family, vec![is_among]));
        }
    }

    choices
}

fn ports(field: Field, ports: &Ports, wanted: bool) -> Vec<Alternative> {
    let ports = if wanted {
        ports.0.clone()
    } else {
        ports.0.complement()
    };

    let mut choices = Vec::new();
    if !ports.is_empty() {
        choices.push(Alternative {
            protocols: protocols(WITH_PORTS),
            ..Alternative::of(field.is(port_values(&ports)))
        });
    }
    if !wanted {
        choices.push(Alternative::in_protocols(
            protocols(WITH_PORTS).complement(),
        ));
    }

    choices
}

fn original_ports(set: &Ports, wanted: bool) -> Vec<Alternative> {
    let mut choices = ports(Field::Original("proto-dst"), set, wanted);

    // A packet with no connection has no original port, and fails every match of one.
    if !wanted && let Some(is_untracked) = states([State::Invalid, State::Untracked]) {
        choices.push(Alternative {
            protocols: protocols(WITH_PORTS),
            ..Alternative::of(is_untracked)
        });
    }

    choices
}

fn interfaces(field: Field, interfaces: &Interfaces, wanted: bool) -> Vec<Alternative> {
    if interfaces.is_all() {
        return if wanted {
            vec![Alternative::any()]
        } else {
            Vec::new()
        };
    }

    let (prefixes, names): (Vec<&String>, Vec<&String>) = interfaces
        .patterns()
        .iter()
        .partition(|name| name.ends_with('*'));

    let value = |name: &String| Value::Interface(name.clone());
    let mut values = Vec::new();
    if !names.is_empty() {
        values.push(Value::any_of(names.into_iter().map(value)));
    }
    values.extend(prefixes.into_iter().map(value));

    let statements = values
        .into_iter()
        .map(|value| Statement::Match(field.clone(), operator(wanted), value));

    if wanted {
        statements.map(Alternative::of).collect()
    } else {
        vec![Alternative {
            statements: statements.collect(),
            ..Alternative::any()
        }]
    }
}

/// The match that a translation needs before it. nft translates a port only after a match of the
/// protocol on the same line.
pub(super) fn protocol_guard(translation: Translation, mapping: NatOptions) -> Line {
    let (_, _, port) = translation.parts();
    if port.is_some() || mapping.source_ports.is_some() {
        Alternative::with_ports().into_line()
    } else {
        Vec::new()
    }
}

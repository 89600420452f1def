//! Reads `ipset save`, and translates the matches that iptables rules make on its sets.
//!
//! A set of plain addresses becomes an address object, and what rules add to it a recent list. Any
//! other set is written out in the rules that use it.

use std::collections::HashMap;
use std::sync::Arc;

use super::parsed::{Location, Parsed, Step, unsupported};
use super::traffic::{Addresses, Traffic};
use super::{Dump, keywords};
use crate::address::{AddressRange, AddressSet, Family};
use crate::error::{Flaw, quoted};
use crate::model::{Property, PropertyMatch, Recent, Side, parse_bits};
use crate::ranges::{Ranges, low_bits};

/// The ipsets of all dumps, and the other things that iptables rules share by name.
#[derive(Default)]
pub(super) struct Sets {
    sets: HashMap<String, Set>,
    /// The names of recent lists and shared limits in the result, by their kind and own name.
    names: HashMap<(NameKind, String), String>,
}

/// The things that iptables rules share by name. Two of different kinds may have the same name.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum NameKind {
    /// What rules add to a set.
    Added,
    Recent,
    Limit(Family),
}

/// An entry of a set.
struct Member<T> {
    value: T,
    /// Whether it is a `nomatch`.
    is_exception: bool,
}

struct Set {
    location: Location,
    /// `ip`, `net`, `port`, `mac`, `iface` or `set` for each part of an entry.
    parts: Vec<String>,
    netmask: Option<u32>,
    timeout: Option<u32>,
    is_bitmap: bool,
    /// Its entries, unless it holds only addresses.
    entries: Vec<Member<String>>,
    /// Its object, if it holds only addresses.
    object: Option<String>,
    /// Whether rules add to it.
    is_dynamic: bool,
}

impl Sets {
    pub(super) fn read(&mut self, dump: &Dump, parsed: &mut Parsed) {
        let file: Arc<str> = dump.name.as_str().into();
        let mut addresses = HashMap::<String, Vec<Member<AddressRange>>>::new();
        let mut created = Vec::new();
        for (line, number) in dump.text.lines().map(str::trim).zip(1..) {
            let location = Location::new(&file, number, line, Vec::new());
            let words = keywords::words(line).unwrap_or_else(|| vec![line.into()]);
            let words: Vec<&str> = words
                .iter()
                .map(String::as_str)
                .filter(|word| !matches!(*word, "-exist" | "-!"))
                .collect();

            let is_empty = |name| {
                self.sets.get(name).is_none_or(|set| set.entries.is_empty())
                    && !addresses.contains_key(name)
            };

            match words[..] {
                [] | ["COMMIT"] => {}
                ["flush" | "destroy", name] if is_empty(name) => {}
                ["create" | "-N", name, kind, ref options @ ..] => {
                    match Set::new(location.clone(), kind, options) {
                        Ok(set) => {
                            created.push(name.to_owned());
                            self.sets.insert(name.into(), set);
                        }
                        Err(flaw) => parsed.gap(&location, flaw),
                    }
                }
                ["add" | "-A", name, entry, ref options @ ..] => {
                    match self.add(name, entry, options, &location, parsed) {
                        Ok(Some(member)) => addresses.entry(name.into()).or_default().push(member),
                        Ok(None) => {}
                        Err(flaw) => parsed.gap(&location, flaw),
                    }
                }
                _ => parsed.gap(
                    &location,
                    "expected `create` or `add`, as `ipset save` writes them",
                ),
            }
        }

        // A list of sets comes after its members.
        created.sort_by_key(|name| self.sets[name].parts == ["set"]);
        for name in created {
            self.make_object(&name, addresses.remove(&name).unwrap_or_default(), parsed);
        }
    }

    /// Makes an object of the set `name`, if it holds just `addresses`, or lists only such sets.
    fn make_object(
        &mut self,
        name: &str,
        addresses: Vec<Member<AddressRange>>,
        parsed: &mut Parsed,
    ) {
        let set = &self.sets[name];
        let contents = if set.parts[0] == "set" {
            let object = |member: &Member<String>| {
                parsed
                    .objects
                    .get(self.sets.get(&member.value)?.object.as_ref()?)
            };
            let objects: Option<Vec<_>> = set.entries.iter().map(object).collect();
            objects.map(|sets| sets.into_iter().flat_map(AddressSet::ranges).collect())
        } else if set.holds_addresses() {
            Some(most_specific(addresses))
        } else {
            None
        };

        if let Some(contents) = contents
            && let Some(set) = self.sets.get_mut(name)
        {
            let object = parsed.claim(name);
            parsed.objects.insert(object.clone(), contents);
            set.object = Some(object);
        }
    }

    /// Reads an `add` line. Returns the entry if the set holds only addresses, and otherwise keeps
    /// it.
    fn add(
        &mut self,
        name: &str,
        entry: &str,
        options: &[&str],
        location: &Location,
        parsed: &mut Parsed,
    ) -> Result<Option<Member<AddressRange>>, Flaw> {
        let set = self
            .sets
            .get_mut(name)
            .ok_or_else(|| Flaw::new(format!("the set {} is not created", quoted(name))))?;

        if option(options, "timeout").map_or(set.timeout.is_some(), |seconds| seconds != "0") {
            parsed.note(
                location,
                format!("the entries of the set {} no longer time out", quoted(name)),
            );
        }

        let is_exception = options.contains(&"nomatch");
        if !set.holds_addresses() {
            set.entries.push(Member {
                value: entry.into(),
                is_exception,
            });
            return Ok(None);
        }

        let mut range = keywords::addresses(entry, location, parsed)?;
        if let Some(length) = set.netmask {
            let host_bits = low_bits(range.family.bits().saturating_sub(length));
            range.first &= !host_bits;
            range.last |= host_bits;
        }

        Ok(Some(Member {
            value: range,
            is_exception,
        }))
    }

    /// Marks the sets that the iptables rules in `text` add to.
    pub(super) fn mark_dynamic_sets(&mut self, text: &str) {
        let words = text.split_whitespace();
        for (option, name) in words.clone().zip(words.skip(1)) {
            if option == "--add-set"
                && let Some(set) = self.sets.get_mut(name)
            {
                set.is_dynamic = true;
            }
        }
    }

    /// The name in the result of a recent list or a shared limit, the same in all files.
    pub(super) fn name(&mut self, kind: NameKind, name: &str, parsed: &mut Parsed) -> String {
        self.names
            .entry((kind, name.into()))
            .or_insert_with(|| parsed.claim(name))
            .clone()
    }

    /// The recent list that stands for what rules add to a set.
    pub(super) fn added(
        &mut self,
        name: &str,
        side: Side,
        parsed: &mut Parsed,
    ) -> Result<Recent, Flaw> {
        let set = self.get(name)?;
        if !set.holds_addresses() || set.netmask.is_some() {
            return Err(unsupported(
                "adding to a set that is not of single addresses",
            ));
        }

        let seconds = set.timeout;
        Ok(Recent {
            list: self.name(NameKind::Added, &format!("{name}-added"), parsed),
            side,
            seconds,
            hits: 1,
        })
    }

    /// Translates `--match-set NAME SIDES`, or its negation if `wanted` is false.
    pub(super) fn match_set(
        &mut self,
        name: &str,
        sides: &[Side],
        wanted: bool,
        family: Family,
        parsed: &mut Parsed,
    ) -> Result<Step, Flaw> {
        let set = self.get(name)?;
        if sides.len() < set.parts.len() {
            return Err(Flaw::new(format!(
                "the set {} needs {} directions",
                quoted(name),
                set.parts.len()
            )));
        }

        if let Some(object) = set.object.clone() {
            let listed =
                |wanted| Traffic::address(sides[0], Addresses::Object(object.clone()), wanted);
            if !set.is_dynamic {
                return Ok(listed(wanted).into());
            }

            if parsed.objects.get(&object).is_none_or(AddressSet::is_empty) {
                parsed.objects.remove(&object);
                return Ok(Traffic::recent(self.added(name, sides[0], parsed)?, wanted).into());
            }

            let added = Traffic::recent(self.added(name, sides[0], parsed)?, wanted)
                .with(&listed(false))?;
            return Ok(if wanted {
                Step::one_of(vec![listed(true), added], true)
            } else {
                added.into()
            });
        }

        let entry = |member: &Member<String>| {
            if member.is_exception {
                return Err(unsupported("`nomatch` in a set of several parts"));
            }
            let mut parts = set.parts.iter().zip(member.value.split(',')).zip(sides);
            parts.try_fold(Traffic::default(), |all, ((kind, text), side)| {
                all.with(&part(kind, text, *side, family, set, parsed)?)
            })
        };

        Ok(Step::one_of(
            set.entries.iter().map(entry).collect::<Result<_, _>>()?,
            wanted,
        ))
    }

    fn get(&self, name: &str) -> Result<&Set, Flaw> {
        self.sets.get(name).ok_or_else(|| {
            Flaw::new(format!("the set {} is unknown", quoted(name)))
                .help("import the output of `ipset save` with this file")
        })
    }
}

impl Set {
    fn new(location: Location, kind: &str, options: &[&str]) -> Result<Self, Flaw> {
        let parts = kind
            .split_once(':')
            .map_or(kind, |(_, parts)| parts)
            .split(',');

        let number = |name| {
            option(options, name)
                .map(|text| parse_bits(text, u32::MAX.into()).map(|number| number as u32))
                .transpose()
        };

        if option(options, "bitmask").is_some() {
            return Err(unsupported("a set with a bitmask"));
        }

        Ok(Self {
            location,
            parts: parts.map(str::to_ascii_lowercase).collect(),
            netmask: number("netmask")?,
            timeout: number("timeout")?.filter(|&seconds| seconds > 0),
            is_bitmap: kind.starts_with("bitmap:"),
            entries: Vec::new(),
            object: None,
            is_dynamic: false,
        })
    }

    fn holds_addresses(&self) -> bool {
        self.parts == ["ip"] || self.parts == ["net"]
    }
}

fn option<'a>(options: &[&'a str], name: &str) -> Option<&'a str> {
    options
        .windows(2)
        .find(|pair| pair[0] == name)
        .map(|pair| pair[1])
}

/// The addresses of a set, in which the narrowest entry that holds an address decides.
fn most_specific(mut members: Vec<Member<AddressRange>>) -> AddressSet {
    members.sort_by_key(|member| {
        let size = member.value.last - member.value.first;
        std::cmp::Reverse((size, member.is_exception))
    });

    let mut set = AddressSet::default();
    for run in members.chunk_by(|a, b| a.is_exception == b.is_exception) {
        let ranges: AddressSet = run.iter().map(|member| member.value).collect();
        set = if run[0].is_exception {
            set.without(&ranges)
        } else {
            set.union(&ranges)
        };
    }

    set
}

/// The match for one part of an entry of `set`, such as the port in `10.0.0.1,tcp:22`.
fn part(
    kind: &str,
    text: &str,
    side: Side,
    family: Family,
    set: &Set,
    parsed: &mut Parsed,
) -> Result<Traffic, Flaw> {
    match kind {
        "ip" | "net" => {
            let range = keywords::addresses(text, &set.location, parsed)?;
            let addresses = Addresses::Literal([range].into_iter().collect());
            Ok(Traffic::address(side, addresses, true))
        }
        "iface" => Traffic::interface(side, &[text.into()], true),
        "mac" if side == Side::From => PropertyMatch::parse(Property::Mac, text).map(Traffic::test),
        "port" => {
            let (protocols, ports) = match text.split_once(':') {
                Some((protocol, ports)) => (Ranges::one(keywords::protocol(protocol)?), ports),
                // A bitmap of ports has no protocols.
                None if set.is_bitmap => ([(6, 6), (17, 17)].into_iter().collect(), text),
                None => (Ranges::one(6), text),
            };

            if protocols.contains(1) || protocols.contains(58) {
                let (kind, code) = keywords::icmp(ports, family)?;
                return Ok(Traffic::icmp(
                    family,
                    &Ranges::one(kind),
                    &Ranges::one(code.unwrap_or(0)),
                ));
            }

            let (first, last) = keywords::port(ports)
                .map(|port| (port, port))
                .or_else(|flaw| {
                    let (first, last) = ports.split_once('-').ok_or(flaw)?;
                    Ok((keywords::port(first)?, keywords::port(last)?))
                })?;

            let has_ports = crate::service::WITH_PORTS
                .iter()
                .any(|&number| protocols.contains(number.into()));
            let ports = if has_ports {
                Traffic::ports(side, &[(first, last)].into_iter().collect())
            } else {
                Traffic::default()
            };

            Traffic::protocols(&protocols).with(&ports)
        }
        _ => Err(unsupported(format!("this set of {}", quoted(kind)))),
    }
}

//! `ipset save`, and the tests that rules make of its sets.

use std::collections::HashMap;
use std::sync::Arc;

use super::parsed::{Location, Parsed, Step, unsupported};
use super::traffic::{Addresses, Traffic};
use super::{Dump, names};
use crate::address::{AddressRange, AddressSet, Family};
use crate::error::{Flaw, quoted};
use crate::model::{Property, Recent, Side, Test, parse_bits};
use crate::ranges::{Ranges, low_bits};

#[derive(Default)]
pub(super) struct Sets {
    sets: HashMap<String, Set>,
    /// The names of recent lists and shared limits in the result, by their kind and own name.
    names: HashMap<(&'static str, String), String>,
}

struct Set {
    location: Location,
    /// `ip`, `net`, `port`, `mac`, `iface` or `set` for each part of an entry.
    parts: Vec<String>,
    netmask: Option<u32>,
    timeout: Option<u32>,
    /// With whether it is a `nomatch`.
    entries: Vec<(String, bool)>,
    /// Its object, if it holds only addresses.
    object: Option<String>,
    /// Rules add to it.
    is_dynamic: bool,
}

impl Sets {
    pub(super) fn read(&mut self, dump: &Dump, parsed: &mut Parsed) {
        let file: Arc<str> = dump.name.as_str().into();
        let mut addresses = HashMap::<String, Vec<(AddressRange, bool)>>::new();
        let mut created = Vec::new();
        for (line, number) in dump.text.lines().map(str::trim).zip(1..) {
            let location = Location::new(&file, number, line, Vec::new());
            let words = names::words(line).unwrap_or_else(|| vec![line.into()]);
            let words: Vec<&str> = words
                .iter()
                .map(String::as_str)
                .filter(|word| !matches!(*word, "-exist" | "-!"))
                .collect();

            let outcome = match words[..] {
                [] | ["COMMIT"] => Ok(()),
                ["flush" | "destroy", name]
                    if self.sets.get(name).is_none_or(|set| set.entries.is_empty())
                        && !addresses.contains_key(name) =>
                {
                    Ok(())
                }
                ["create" | "-N", name, kind, ref options @ ..] => {
                    Set::new(location.clone(), kind, options).map(|set| {
                        created.push(name.to_owned());
                        self.sets.insert(name.into(), set);
                    })
                }
                ["add" | "-A", name, entry, ref options @ ..] => self
                    .add(name, entry, options, &location, parsed)
                    .map(|address| {
                        address.into_iter().for_each(|entry| {
                            addresses.entry(name.into()).or_default().push(entry)
                        });
                    }),
                _ => Err(Flaw::new(
                    "expected `create` or `add`, as `ipset save` writes them",
                )),
            };

            outcome.unwrap_or_else(|flaw| parsed.gap(&location, flaw));
        }

        // A list of sets comes after its members.
        created.sort_by_key(|name| self.sets[name].parts == ["set"]);

        for name in created {
            let set = &self.sets[&name];
            let members = set
                .entries
                .iter()
                .map(|(member, _)| parsed.objects.get(self.sets.get(member)?.object.as_ref()?));

            let contents = match set.parts[0].as_str() {
                "set" => members
                    .collect::<Option<Vec<_>>>()
                    .map(|sets| sets.into_iter().flat_map(AddressSet::ranges).collect()),
                _ => set
                    .holds_addresses()
                    .then(|| most_specific(addresses.remove(&name).unwrap_or_default())),
            };

            if let Some((contents, set)) = contents.zip(self.sets.get_mut(&name)) {
                let object = parsed.claim(&name);
                parsed.objects.insert(object.clone(), contents);
                set.object = Some(object);
            }
        }
    }

    /// Returns the entry if the set is one of addresses.
    fn add(
        &mut self,
        name: &str,
        entry: &str,
        options: &[&str],
        location: &Location,
        parsed: &mut Parsed,
    ) -> Result<Option<(AddressRange, bool)>, Flaw> {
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
            set.entries.push((entry.into(), is_exception));
            return Ok(None);
        }

        let mut range = names::addresses(entry, location, parsed)?;
        if let Some(length) = set.netmask {
            let host_bits = low_bits(range.family.bits().saturating_sub(length));
            range.first &= !host_bits;
            range.last |= host_bits;
        }

        Ok(Some((range, is_exception)))
    }

    /// Notes the sets that the rules in `text` add to.
    pub(super) fn mark_dynamic_sets(&mut self, text: &str) {
        let words = text.split_whitespace();
        for (_, name) in words
            .clone()
            .zip(words.skip(1))
            .filter(|(option, _)| *option == "--add-set")
        {
            self.sets
                .get_mut(name)
                .into_iter()
                .for_each(|set| set.is_dynamic = true);
        }
    }

    /// The name in the result of a recent list or a shared limit, the same in all files.
    pub(super) fn name(&mut self, kind: &'static str, name: &str, parsed: &mut Parsed) -> String {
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
            list: self.name("set", &format!("{name}-added"), parsed),
            side,
            seconds,
            hits: 1,
        })
    }

    /// `--match-set`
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

        let entry = |(entry, is_exception): &(String, bool)| {
            if *is_exception {
                return Err(unsupported("`nomatch` in a set of several parts"));
            }
            let mut parts = set.parts.iter().zip(entry.split(',')).zip(sides);
            parts.try_fold(Traffic::default(), |all, ((kind, text), side)| {
                all.with(&part(kind, text, *side, family, &set.location, parsed)?)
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

/// The narrowest entry that holds an address decides.
fn most_specific(mut entries: Vec<(AddressRange, bool)>) -> AddressSet {
    let size =
        |(range, is_exception): &(AddressRange, bool)| (range.last - range.first, *is_exception);
    entries.sort_by_key(|entry| std::cmp::Reverse(size(entry)));

    entries
        .chunk_by(|a, b| a.1 == b.1)
        .fold(AddressSet::default(), |set, run| {
            let ranges: AddressSet = run.iter().map(|(range, _)| *range).collect();
            if run[0].1 {
                set.without(&ranges)
            } else {
                set.union(&ranges)
            }
        })
}

fn part(
    kind: &str,
    text: &str,
    side: Side,
    family: Family,
    location: &Location,
    parsed: &mut Parsed,
) -> Result<Traffic, Flaw> {
    match kind {
        "ip" | "net" => {
            let set = [names::addresses(text, location, parsed)?]
                .into_iter()
                .collect();
            Ok(Traffic::address(side, Addresses::Literal(set), true))
        }
        "iface" => Traffic::interface(side, &[text.into()], true),
        "mac" if side == Side::From => Test::parse(Property::Mac, text).map(Traffic::test),
        "port" => {
            let (protocols, ports) = match text.split_once(':') {
                Some((protocol, ports)) => (Ranges::one(names::protocol(protocol)?), ports),
                // A bitmap of ports has no protocols.
                None if location.text.contains("bitmap:") => {
                    ([(6, 6), (17, 17)].into_iter().collect(), text)
                }
                None => (Ranges::one(6), text),
            };

            if protocols.contains(1) || protocols.contains(58) {
                let (kind, code) = names::icmp(ports, family)?;
                return Ok(Traffic::icmp(
                    family,
                    &Ranges::one(kind),
                    &Ranges::one(code.unwrap_or(0)),
                ));
            }

            let (first, last) = names::port(ports)
                .map(|port| (port, port))
                .or_else(|flaw| {
                    let (first, last) = ports.split_once('-').ok_or(flaw)?;
                    Ok((names::port(first)?, names::port(last)?))
                })?;

            let has_ports = crate::service::WITH_PORTS
                .iter()
                .any(|&number| protocols.contains(number.into()));
            let ports =
                has_ports.then(|| Traffic::ports(side, &[(first, last)].into_iter().collect()));

            Traffic::protocols(&protocols).with(&ports.unwrap_or_default())
        }
        _ => Err(unsupported(format!("this set of {}", quoted(kind)))),
    }
}

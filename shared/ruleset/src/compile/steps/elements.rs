//! The commands that fill a set, or take it from one content to another.

use jiff::Timestamp;

use crate::compile::ir::{Elements, Expiries, Prefixes, Set, Value, seconds_left};
use crate::compile::json::{self, Command, Element, ElementChange};
use crate::compile::keywords::ObjectKind;
use crate::compile::names::KernelNames;

/// The most bytes of elements in one command. Netlink gives their length in 16 bits.
const ELEMENT_BYTES: usize = 32_000;

/// Makes the commands for the elements of one set of the new program.
pub(super) struct SetWriter<'a> {
    pub(super) name: &'a str,
    pub(super) set: &'a Set,
    pub(super) names: &'a KernelNames,
    pub(super) now: Timestamp,
}

/// Commands that change an object, by when they run.
#[derive(Default)]
pub(super) struct Edits {
    pub(super) in_switch: Vec<Command>,
    pub(super) afterwards: Vec<Command>,
}

impl<'a> SetWriter<'a> {
    /// Adds all the elements to an empty set.
    pub(super) fn fill(&self) -> Vec<Command> {
        match &self.set.elements {
            Elements::Addresses(prefixes) => {
                self.add(addresses(prefixes, prefixes.firsts.iter().copied()))
            }
            Elements::Expiring { until, .. } => self.add(
                until
                    .iter()
                    .map(|(value, expiry)| self.element(value, *expiry)),
            ),
            Elements::Fixed(values) | Elements::Ranges(values) => {
                self.add(values.iter().map(|value| self.element(value, None)))
            }
            Elements::Verdicts(pairs) => self.add(
                pairs
                    .iter()
                    .map(|(key, jump)| Element::verdict(self.names, key, jump)),
            ),
            Elements::Dynamic { .. } | Elements::Counts => Vec::new(),
        }
    }

    /// Empties the set and fills it again.
    pub(super) fn refill(&self) -> Vec<Command> {
        let mut commands = vec![json::flush(&ObjectKind::Set, self.names.of(self.name))];
        commands.extend(self.fill());
        commands
    }

    /// Takes the set from the contents of `old` to its own.
    pub(super) fn edit(&self, old: &'a Set) -> Edits {
        let in_switch = match (&old.elements, &self.set.elements) {
            (Elements::Addresses(old), Elements::Addresses(new)) => {
                return self.edit_list(old, new);
            }
            (
                Elements::Expiring {
                    until: old,
                    are_ranges: false,
                },
                Elements::Expiring { until: new, .. },
            ) => self.edit_expiring(old, new),
            // nft deletes from an interval set unreliably.
            _ => self.refill(),
        };

        Edits {
            in_switch,
            afterwards: Vec::new(),
        }
    }

    fn edit_list(&self, old: &Prefixes, new: &Prefixes) -> Edits {
        // Addresses that stay in the list have moved to the set for another prefix length. A packet
        // may have passed that set already, so they stay in this one until after the switch.
        let (moved, gone): (Vec<u128>, Vec<u128>) =
            only_in(old, new).partition(|&first| new.list_overlaps(first));

        let mut in_switch = self.delete(addresses(new, gone));
        in_switch.extend(self.add(addresses(new, only_in(new, old))));

        Edits {
            in_switch,
            afterwards: self.delete(addresses(new, moved)),
        }
    }

    fn edit_expiring(&self, old: &'a Expiries, new: &'a Expiries) -> Vec<Command> {
        let gone = old
            .iter()
            .filter(|(value, expiry)| new.get(value) != Some(expiry))
            .map(|(value, _)| self.element(value, None));
        let added = new
            .iter()
            .filter(|(value, expiry)| old.get(value) != Some(expiry))
            .map(|(value, expiry)| self.element(value, *expiry));

        // The kernel may have expired an element already, and deleting nothing is an error.
        let mut commands = self.add(gone.clone());
        commands.extend(self.delete(gone));
        commands.extend(self.add(added));
        commands
    }

    fn element(&self, value: &'a Value, expiry: Option<Timestamp>) -> Element<'a> {
        let timeout = expiry.map(|expiry| seconds_left(expiry, self.now));
        Element::value(self.names, value, timeout)
    }

    fn add(&self, elements: impl Iterator<Item = Element<'a>>) -> Vec<Command> {
        self.commands(ElementChange::Add, elements)
    }

    fn delete(&self, elements: impl Iterator<Item = Element<'a>>) -> Vec<Command> {
        self.commands(ElementChange::Delete, elements)
    }

    /// As many commands as the elements need. Only one command's elements are held at a time.
    fn commands(
        &self,
        change: ElementChange,
        mut elements: impl Iterator<Item = Element<'a>>,
    ) -> Vec<Command> {
        let name = self.names.of(self.name);
        let bytes_each = element_bytes(self.set);

        let mut commands = Vec::new();
        let mut chunk = Vec::new();
        loop {
            chunk.extend(elements.by_ref().take(ELEMENT_BYTES / bytes_each));
            if chunk.is_empty() {
                return commands;
            }

            commands.push(json::change_elements(change, name, &chunk, bytes_each));
            chunk.clear();
        }
    }
}

fn addresses<'a>(
    prefixes: &Prefixes,
    firsts: impl IntoIterator<Item = u128>,
) -> impl Iterator<Item = Element<'a>> {
    let family = prefixes.family;
    firsts
        .into_iter()
        .map(move |first| Element::Address(family.address(first)))
}

/// The first addresses that are in `these` and not in `those`. Both are sorted.
fn only_in<'a>(these: &'a Prefixes, those: &'a Prefixes) -> impl Iterator<Item = u128> + 'a {
    let mut those = those.firsts.iter().copied().peekable();
    these.firsts.iter().copied().filter(move |number| {
        while those.next_if(|other| other < number).is_some() {}
        those.peek() != Some(number)
    })
}

/// An upper estimate of one element's size in netlink.
pub(super) fn element_bytes(set: &Set) -> usize {
    match &set.elements {
        Elements::Addresses(prefixes) => prefixes.family.pick(16, 28),
        Elements::Expiring {
            are_ranges: true, ..
        }
        | Elements::Ranges(_)
        | Elements::Verdicts(_) => 96,
        Elements::Expiring { .. }
        | Elements::Dynamic { .. }
        | Elements::Counts
        | Elements::Fixed(_) => 40,
    }
}

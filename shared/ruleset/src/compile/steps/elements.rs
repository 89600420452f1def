//! The commands that fill a set, or take it from one content to another.

use jiff::Timestamp;

use crate::address::Family;
use crate::compile::ir::{Elements, Prefixes, Set, Value, seconds_left};
use crate::compile::json::{self, Command, Names};

/// Netlink counts the bytes of a list of elements in 16 bits.
const ELEMENT_BYTES: usize = 32_000;

/// A set of the new program.
pub(super) struct Filling<'a> {
    pub(super) name: &'a str,
    pub(super) set: &'a Set,
    pub(super) names: &'a Names,
    pub(super) now: Timestamp,
}

#[derive(Default)]
pub(super) struct Edits {
    pub(super) in_switch: Vec<Command>,
    pub(super) afterwards: Vec<Command>,
}

impl Filling<'_> {
    pub(super) fn fill(&self) -> Vec<Command> {
        let elements: Vec<String> = match &self.set.elements {
            Elements::Addresses(Prefixes { family, firsts, .. }) => {
                addresses(*family, firsts.iter().copied())
            }
            Elements::Expiring { until, .. } => until
                .iter()
                .map(|(value, expiry)| self.expiring(value, *expiry))
                .collect(),
            Elements::Fixed(values) | Elements::Ranges(values) => values
                .iter()
                .map(|value| json::element(value, None))
                .collect(),
            Elements::Verdicts(pairs) => pairs
                .iter()
                .map(|(key, jump)| self.names.map_element(key, jump))
                .collect(),
            Elements::Dynamic { .. } | Elements::Counts => Vec::new(),
        };

        self.commands(&[("add", &elements)])
    }

    pub(super) fn refill(&self) -> Vec<Command> {
        let flush = json::named("flush", "set", self.names.of(self.name));
        [flush].into_iter().chain(self.fill()).collect()
    }

    pub(super) fn edit(&self, old: &Set) -> Edits {
        match (&old.elements, &self.set.elements) {
            (Elements::Addresses(old), Elements::Addresses(new)) => {
                // Another set now has these addresses, and a packet may have passed that one.
                let (replaced, gone): (Vec<u128>, Vec<u128>) =
                    only_in(old, new).partition(|&first| new.list_meets(first));
                let [replaced, gone, added] = [replaced, gone, only_in(new, old).collect()]
                    .map(|firsts| addresses(new.family, firsts));

                Edits {
                    in_switch: self.commands(&[("delete", &gone), ("add", &added)]),
                    afterwards: self.commands(&[("delete", &replaced)]),
                }
            }
            (
                Elements::Expiring {
                    until: old,
                    are_ranges: false,
                },
                Elements::Expiring { until: new, .. },
            ) => {
                let gone = old
                    .iter()
                    .filter(|(value, expiry)| new.get(value) != Some(expiry));
                let added = new
                    .iter()
                    .filter(|(value, expiry)| old.get(value) != Some(expiry));
                let gone: Vec<String> = gone.map(|(value, _)| json::element(value, None)).collect();
                let added: Vec<String> = added
                    .map(|(value, expiry)| self.expiring(value, *expiry))
                    .collect();

                // The kernel may have expired an element already, and deleting nothing is an error.
                let changes = [("add", &gone[..]), ("delete", &gone), ("add", &added)];
                Edits {
                    in_switch: self.commands(&changes),
                    ..Edits::default()
                }
            }
            // nft deletes from an interval set unreliably.
            _ => Edits {
                in_switch: self.refill(),
                ..Edits::default()
            },
        }
    }

    fn expiring(&self, value: &Value, expiry: Option<Timestamp>) -> String {
        json::element(value, expiry.map(|expiry| seconds_left(expiry, self.now)))
    }

    /// Each change is a verb with its elements.
    fn commands(&self, changes: &[(&str, &[String])]) -> Vec<Command> {
        let name = self.names.of(self.name);
        let each = element_bytes(self.set);
        let mut commands = Vec::new();
        for (verb, elements) in changes {
            let chunks = elements.chunks(ELEMENT_BYTES / each);
            commands.extend(chunks.map(|chunk| json::elements(verb, name, chunk, each)));
        }

        commands
    }
}

fn addresses(family: Family, numbers: impl IntoIterator<Item = u128>) -> Vec<String> {
    numbers
        .into_iter()
        .map(|number| format!("\"{}\"", family.address(number)))
        .collect()
}

fn only_in<'a>(these: &'a Prefixes, those: &'a Prefixes) -> impl Iterator<Item = u128> + 'a {
    let mut those = those.firsts.iter().copied().peekable();
    these.firsts.iter().copied().filter(move |number| {
        while those.next_if(|other| other < number).is_some() {}
        those.peek() != Some(number)
    })
}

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

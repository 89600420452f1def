//! The batches that take the kernel from one program to another.
//!
//! A change that fits in one batch is made in place. A larger one is built beside the old program
//! under other names, where no packet reaches it, and one small batch then switches over.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::Value as Json;

use super::ir::{Chain, Elements, Line, Object, Objects, Set, Statement, Value, seconds_left};
use super::json::{self, Command, Names};
use super::{Program, TABLE};

/// A safe `max_batch` inside a user namespace, where nft cannot enlarge its netlink buffer from
/// the kernel's default of 208 KiB. The machine's root can pass `usize::MAX`.
pub const USER_NAMESPACE_BATCH: usize = 200_000;

/// Netlink counts the bytes of a list of elements in 16 bits.
const ELEMENT_BYTES: usize = 32_000;

/// What the kernel holds.
#[derive(Clone, Debug)]
pub struct Installed(State);

#[derive(Clone, Debug)]
enum State {
    Known { objects: Arc<Objects>, names: Names },
    Unknown(Vec<Found>),
}

/// An object in a table that cannot be trusted.
#[derive(Clone, Debug)]
struct Found {
    kind: String,
    name: String,
    has_hook: bool,
}

/// Documents for `nft -j -f -`, to run in order. If one fails, the kernel still holds one whole
/// program, and the next steps must start from [`Installed::unknown`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Steps {
    /// These change no verdict.
    pub prepare: Vec<String>,
    /// The one transaction that does. `None` if the kernel already holds the program.
    pub switch: Option<String>,
    /// These remove what is no longer used. After an unknown state, the first also wakes the table,
    /// should it be dormant: the kernel refuses that in a transaction that adds a hook.
    pub cleanup: Vec<String>,
    /// What the kernel holds after them all.
    pub installed: Installed,
}

impl Steps {
    pub fn batches(&self) -> impl Iterator<Item = &str> {
        self.prepare.iter().chain(&self.switch).chain(&self.cleanup).map(String::as_str)
    }
}

impl Installed {
    /// A table that is absent, or that someone may have changed.
    ///
    /// `listing` is the output of `nft -j -t list table inet spacewall`, or null if there is no
    /// such table. It is needed only when the program is larger than `max_batch`: a smaller one
    /// replaces the table whole.
    pub fn unknown(listing: &Json) -> Self {
        let entries = listing["nftables"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Json::as_object)
            .flatten();
        let ours =
            entries.filter(|(_, fields)| fields["family"] == "inet" && fields["table"] == TABLE);
        let found = ours.filter_map(|(kind, fields)| {
            let name = fields["name"].as_str()?.to_owned();
            Some(Found {
                kind: kind.clone(),
                name,
                has_hook: kind == "chain" && !fields["hook"].is_null(),
            })
        });
        Self(State::Unknown(found.collect()))
    }
}

impl Program {
    /// `max_batch` is the most bytes of netlink that one batch may come to.
    pub fn steps(&self, installed: &Installed, max_batch: usize) -> Steps {
        let mut plan = Plan::new(self);
        match &installed.0 {
            State::Known { objects, names } => {
                if !plan.in_place(objects, names, max_batch) {
                    plan = Plan::new(self);
                    plan.beside(objects, names, max_batch);
                }
            }
            State::Unknown(found) => {
                if !plan.replace(max_batch) {
                    plan = Plan::new(self);
                    plan.beside_unknown(found);
                }
            }
        }
        let wake = plan.wakes.then(|| json::document([&json::table("add")]));
        Steps {
            prepare: batches(&plan.prepare, max_batch),
            switch: (!plan.switch.is_empty()).then(|| json::document(&plan.switch)),
            cleanup: wake.into_iter().chain(batches(&plan.cleanup, max_batch)).collect(),
            installed: Installed(State::Known { objects: self.objects.clone(), names: plan.names }),
        }
    }
}

pub(super) fn replacement(program: &Program) -> String {
    let mut plan = Plan::new(program);
    plan.replace(usize::MAX);
    json::document(&plan.switch)
}

struct Plan<'a> {
    objects: &'a Objects,
    now: Timestamp,
    names: Names,
    prepare: Vec<Command>,
    switch: Vec<Command>,
    cleanup: Vec<Command>,
    wakes: bool,
    /// Sets of limits that are still to be declared.
    meters: HashSet<String>,
}

type Entry<'a> = (&'a String, &'a Object);

impl<'a> Plan<'a> {
    fn new(program: &'a Program) -> Self {
        let (names, prepare, switch, cleanup, meters) = Default::default();
        Self {
            objects: &program.objects,
            now: program.now,
            names,
            prepare,
            switch,
            cleanup,
            wakes: false,
            meters,
        }
    }

    /// Returns whether it fits in one batch.
    fn replace(&mut self, max_batch: usize) -> bool {
        if least_bytes(self.objects.iter()) > max_batch {
            return false;
        }
        self.switch = ["add", "delete", "add"].map(json::table).into();
        let commands = self.create(&self.objects.iter().collect::<Vec<_>>());
        self.switch.extend(commands);
        bytes(&self.switch) <= max_batch
    }

    /// Returns whether it fits in one batch.
    fn in_place(&mut self, old: &Objects, old_names: &Names, max_batch: usize) -> bool {
        let (kept, added): (Vec<Entry<'_>>, Vec<Entry<'_>>) =
            self.objects.iter().partition(|(name, _)| old.contains_key(*name));
        if least_bytes(added.iter().copied()) > max_batch {
            return false;
        }
        self.names.0 = old_names
            .0
            .iter()
            .filter(|(name, _)| self.objects.contains_key(*name))
            .map(|(a, b)| (a.clone(), b.clone()))
            .collect();
        self.switch = self.create(&added);
        for (name, object) in kept.into_iter().filter(|(name, object)| old[*name] != **object) {
            let commands = self.update(name, &old[name], object);
            self.switch.extend(commands);
        }
        let gone = old.iter().filter(|(name, _)| !self.objects.contains_key(*name));
        self.switch
            .extend(remove(gone.map(|(name, object)| (json::kind(object), old_names.of(name)))));
        bytes(&self.switch) <= max_batch
    }

    fn beside(&mut self, old: &Objects, old_names: &Names, max_batch: usize) {
        let mut room = max_batch / 4;
        let (mut fresh, mut reused) = (Vec::new(), HashSet::new());
        for (name, object) in self.objects {
            let Some(before) = old.get(name) else {
                fresh.push((name, object));
                continue;
            };
            self.names.rename(name, old_names.of(name));
            let changes = match object {
                // It may refer to what gets another name.
                Object::Chain(Chain { base: None, .. })
                | Object::Set(Set { elements: Elements::Verdicts(_), .. }) => None,
                Object::Set(_) if before != object => {
                    Some(self.update(name, before, object)).filter(|changes| bytes(changes) <= room)
                }
                _ => Some(Vec::new()),
            };
            match changes {
                Some(changes) => {
                    room -= bytes(&changes);
                    self.switch.extend(changes);
                    reused.insert(name);
                }
                None => fresh.push((name, object)),
            }
        }
        self.stage(&fresh, &old.keys().map(|name| old_names.of(name)).collect());
        for (name, object) in
            self.objects.iter().filter(|(name, object)| has_hook(object) && reused.contains(name))
        {
            let commands = self.update(name, &old[name], object);
            self.switch.extend(commands);
        }
        let (hooked, rest): (Vec<Entry<'_>>, Vec<Entry<'_>>) = old
            .iter()
            .filter(|(name, _)| !reused.contains(name))
            .partition(|(_, object)| has_hook(object));
        for (gone, commands) in [(hooked, &mut self.switch), (rest, &mut self.cleanup)] {
            commands.extend(remove(
                gone.into_iter().map(|(name, object)| (json::kind(object), old_names.of(name))),
            ));
        }
    }

    fn beside_unknown(&mut self, found: &[Found]) {
        self.wakes = !found.is_empty();
        if !self.wakes {
            self.prepare.push(json::table("add"));
        }
        // A counter is good whatever was done to it, and must keep its name.
        let is_ours = |found: &&Found| {
            found.kind == "counter" && self.objects.get(&found.name) == Some(&Object::Counter)
        };
        let (hooked, rest): (Vec<&Found>, Vec<&Found>) =
            found.iter().filter(|found| !is_ours(found)).partition(|found| found.has_hook);
        self.switch = remove(hooked.iter().map(|found| (found.kind.as_str(), found.name.as_str())));
        self.cleanup = remove(rest.iter().map(|found| (found.kind.as_str(), found.name.as_str())));
        self.stage(
            &self.objects.iter().collect::<Vec<_>>(),
            &rest.iter().map(|found| found.name.as_str()).collect(),
        );
    }

    /// Creates objects under names that are not `taken`: those with a hook in the switch, the
    /// others beforehand.
    fn stage(&mut self, fresh: &[Entry<'_>], taken: &HashSet<&str>) {
        for (name, _) in fresh.iter().filter(|(_, object)| **object != Object::Counter) {
            let mut names = (0..)
                .map(|copy| if copy == 0 { (*name).clone() } else { format!("{name}.{copy}") });
            let free = names.find(|name| !taken.contains(name.as_str())).unwrap_or_default();
            self.names.rename(name, &free);
        }
        let (hooked, rest): (Vec<Entry<'_>>, Vec<Entry<'_>>) =
            fresh.iter().partition(|(_, object)| has_hook(object));
        let commands = self.create(&rest);
        self.prepare.extend(commands);
        let commands = self.create(&hooked);
        self.switch.extend(commands);
    }

    fn create(&mut self, objects: &[Entry<'_>]) -> Vec<Command> {
        let mut commands = Vec::new();
        for &(name, object) in objects {
            match object {
                Object::Set(Set {
                    elements: Elements::Dynamic { has_limits: true, .. } | Elements::Counts,
                    ..
                }) => {
                    self.meters.insert(name.clone());
                }
                _ => commands.push(json::declare(self.names.of(name), object)),
            }
        }
        for (name, object) in objects {
            match object {
                Object::Set(set) => commands.extend(self.fill(name, set)),
                Object::Chain(chain) => {
                    commands.extend(chain.lines.iter().map(|line| self.rule(name, line)))
                }
                Object::Counter | Object::Limit(_) | Object::Helper { .. } => {}
            }
        }
        commands
    }

    /// nft 1.0.6 has no flag `dynamic` in JSON. It sets the flag itself only if a set is declared
    /// in the same batch as a rule that fills it, so the two go as one command.
    fn rule(&mut self, chain: &str, line: &Line) -> Command {
        let mut command = self.names.rule(chain, line);
        for statement in line {
            if let Statement::Update { set, .. } = statement
                && self.meters.remove(set)
            {
                let Command { json, bytes } = json::declare(self.names.of(set), &self.objects[set]);
                command = Command {
                    json: format!("{json},\n{}", command.json),
                    bytes: bytes + command.bytes,
                };
            }
        }
        command
    }

    fn fill(&self, name: &str, set: &Set) -> Vec<Command> {
        let elements: Vec<String> = match &set.elements {
            Elements::Addresses(family, numbers) => {
                numbers.iter().map(|&number| format!("\"{}\"", family.address(number))).collect()
            }
            Elements::Expiring { until, .. } => {
                until.iter().map(|(value, expiry)| self.expiring(value, *expiry)).collect()
            }
            Elements::Fixed(values) => {
                values.iter().map(|value| json::element(value, None)).collect()
            }
            Elements::Verdicts(pairs) => {
                pairs.iter().map(|(key, jump)| self.names.map_element(key, jump)).collect()
            }
            Elements::Dynamic { .. } | Elements::Counts => Vec::new(),
        };
        self.elements("add", name, set, &elements)
    }

    fn expiring(&self, value: &Value, expiry: Option<Timestamp>) -> String {
        json::element(value, expiry.map(|expiry| seconds_left(expiry, self.now)))
    }

    fn elements(&self, verb: &str, name: &str, set: &Set, elements: &[String]) -> Vec<Command> {
        let each = element_bytes(set);
        elements
            .chunks(ELEMENT_BYTES / each)
            .map(|chunk| json::elements(verb, self.names.of(name), chunk, each))
            .collect()
    }

    fn update(&mut self, name: &str, old: &Object, new: &Object) -> Vec<Command> {
        let flush = json::named("flush", json::kind(new), self.names.of(name));
        match (old, new) {
            (Object::Set(old), Object::Set(new)) => self
                .change_elements(name, old, new)
                .unwrap_or_else(|| [flush].into_iter().chain(self.fill(name, new)).collect()),
            (Object::Chain(old), Object::Chain(chain)) => {
                let policy =
                    (old.base != chain.base).then(|| json::declare(self.names.of(name), new));
                let lines = chain.lines.iter().map(|line| self.rule(name, line));
                [flush].into_iter().chain(policy).chain(lines).collect()
            }
            // The name of anything else changes with it.
            _ => Vec::new(),
        }
    }

    /// `None` for an interval set, which is refilled: nft deletes from one unreliably.
    fn change_elements(&self, name: &str, old: &Set, new: &Set) -> Option<Vec<Command>> {
        let (gone, added): (Vec<String>, Vec<String>) = match (&old.elements, &new.elements) {
            (Elements::Addresses(family, old), Elements::Addresses(_, new)) => {
                let only_in = |these: &[u128], those: &[u128]| {
                    let mut those = those.iter().peekable();
                    let is_missing = |number: &&u128| {
                        while those.next_if(|other| other < number).is_some() {}
                        those.peek() != Some(number)
                    };
                    these
                        .iter()
                        .filter(is_missing)
                        .map(|&number| format!("\"{}\"", family.address(number)))
                        .collect()
                };
                (only_in(old, new), only_in(new, old))
            }
            (
                Elements::Expiring { until: old, are_ranges: false },
                Elements::Expiring { until: new, .. },
            ) => {
                let gone = old.iter().filter(|(value, expiry)| new.get(value) != Some(expiry));
                let added = new.iter().filter(|(value, expiry)| old.get(value) != Some(expiry));
                (
                    gone.map(|(value, _)| json::element(value, None)).collect(),
                    added.map(|(value, expiry)| self.expiring(value, *expiry)).collect(),
                )
            }
            _ => return None,
        };
        // The kernel may have expired an element already, and deleting nothing is an error.
        let may_be_gone =
            if matches!(new.elements, Elements::Expiring { .. }) { &gone[..] } else { &[] };
        let changes = [("add", may_be_gone), ("delete", &gone), ("add", &added)];
        Some(
            changes
                .into_iter()
                .flat_map(|(verb, elements)| self.elements(verb, name, new, elements))
                .collect(),
        )
    }
}

impl Names {
    fn rename(&mut self, name: &str, to: &str) {
        if name == to {
            self.0.remove(name)
        } else {
            self.0.insert(name.into(), to.into())
        };
    }
}

/// Removes objects, given by kind and name, each after all that can refer to it.
fn remove<'a>(objects: impl Iterator<Item = (&'a str, &'a str)>) -> Vec<Command> {
    let rank =
        |kind: &str| ["map", "set", "chain"].iter().position(|first| *first == kind).unwrap_or(3);
    let objects: BTreeSet<(usize, &str, &str)> =
        objects.map(|(kind, name)| (rank(kind), kind, name)).collect();
    let referring = objects.iter().filter(|(_, kind, _)| matches!(*kind, "map" | "chain"));
    let flushes = referring.map(|(_, kind, name)| json::named("flush", kind, name));
    flushes.chain(objects.iter().map(|(_, kind, name)| json::named("delete", kind, name))).collect()
}

fn has_hook(object: &Object) -> bool {
    matches!(object, Object::Chain(Chain { base: Some(_), .. }))
}

fn element_bytes(set: &Set) -> usize {
    match set.elements {
        Elements::Addresses(family, _) => family.pick(16, 28),
        Elements::Expiring { are_ranges: true, .. } | Elements::Verdicts(_) => 96,
        Elements::Expiring { .. }
        | Elements::Dynamic { .. }
        | Elements::Counts
        | Elements::Fixed(_) => 40,
    }
}

/// Spares us writing out a large program only to find that it is too large.
fn least_bytes<'a>(objects: impl Iterator<Item = Entry<'a>>) -> usize {
    let sizes = objects.map(|(_, object)| match object {
        Object::Set(set @ Set { elements: Elements::Addresses(_, numbers), .. }) => {
            numbers.len() * element_bytes(set)
        }
        Object::Chain(chain) => 224 * chain.lines.len(),
        _ => 0,
    });
    sizes.sum()
}

fn bytes(commands: &[Command]) -> usize {
    commands.iter().map(|command| command.bytes).sum()
}

fn batches(mut commands: &[Command], max_batch: usize) -> Vec<String> {
    let mut batches = Vec::new();
    while !commands.is_empty() {
        let mut total = 0;
        let fitting = commands.iter().take_while(|command| {
            total += command.bytes;
            total <= max_batch
        });
        let (batch, rest) = commands.split_at(fitting.count().max(1));
        batches.push(json::document(batch));
        commands = rest;
    }
    batches
}

//! Decides what is done before the switch, in it and after it.
//!
//! A change that fits in one batch is made in place. A larger one is built beside the old program
//! under other names, where no packet reaches it.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};

use jiff::Timestamp;

use super::bytes;
use super::elements::{Edits, SetWriter, element_bytes};
use super::installed::KernelObject;
use crate::compile::Program;
use crate::compile::ir::{
    BaseChain, Chain, Elements, Line, Object, Objects, Set, Statement, Value,
};
use crate::compile::json::{self, Command, RULE_BYTES};
use crate::compile::keywords::ObjectKind;
use crate::compile::names::KernelNames;

/// The most ranges in a list that gets new sets when it changes, so that every packet sees it
/// change together with the rules. A larger one is edited, which costs only its difference.
const SMALL_LIST: usize = 1_000;

/// The commands for each of the three steps, as they are gathered.
pub(super) struct Plan<'a> {
    objects: &'a Objects,
    now: Timestamp,
    max_batch: usize,
    pub(super) names: KernelNames,
    pub(super) prepare: Vec<Command>,
    pub(super) switch: Vec<Command>,
    pub(super) cleanup: Vec<Command>,
    /// Whether the cleanup starts by waking the table, which may be dormant.
    pub(super) wakes: bool,
    /// Sets of limits or counts that are to be declared with the first rule that uses them.
    meters: HashSet<String>,
}

type Entry<'a> = (&'a String, &'a Object);

/// The ways of planning. Those that return an `Option` give `None` if their switch would not fit in
/// one batch.
impl<'a> Plan<'a> {
    pub(super) fn new(program: &'a Program, max_batch: usize) -> Self {
        Self {
            objects: &program.objects,
            now: program.now,
            max_batch,
            names: KernelNames::default(),
            prepare: Vec::new(),
            switch: Vec::new(),
            cleanup: Vec::new(),
            wakes: false,
            meters: HashSet::new(),
        }
    }

    /// Deletes the table and creates it anew, all in the switch.
    pub(super) fn replace(mut self) -> Option<Self> {
        let all = self.if_may_fit(self.objects.iter())?;

        // Deleting a table that is not there is an error, so it is added first.
        self.switch = vec![json::add_table(), json::delete_table(), json::add_table()];
        let commands = self.creation(&all);
        self.switch.extend(commands);

        self.if_switch_fits()
    }

    /// Replaces all that was found in a table of unknown contents. It keeps the sets that packets
    /// fill, and refills the interval sets. Gives `None` too if the table has a map.
    pub(super) fn rewrite(mut self, found: &[KernelObject]) -> Option<Self> {
        if found.iter().any(KernelObject::is_map) {
            return None;
        }

        let (found, wanted) = self.without_state(found);
        let all = self.if_may_fit(wanted.into_iter())?;
        let (kept, gone): (Vec<&KernelObject>, Vec<&KernelObject>) =
            found.into_iter().partition(|found| {
                found.kind == ObjectKind::Set
                    && self.objects.get(&found.name).is_some_and(has_intervals)
            });
        let kept: HashSet<&String> = kept.into_iter().map(|found| &found.name).collect();
        let (kept, fresh): (Vec<Entry<'_>>, Vec<Entry<'_>>) =
            all.into_iter().partition(|(name, _)| kept.contains(name));

        self.switch = remove(gone);

        for (name, object) in kept {
            let Object::Set(set) = object else { continue };
            // This fails if the set is of another kind than it should be.
            self.switch.push(json::declare(name, object));
            self.switch.extend(self.set_writer(name, set).refill());
        }

        self.create(fresh, has_intervals);
        self.wakes = true;
        self.if_switch_fits()
    }

    /// Changes only the objects that differ from the `old` program.
    pub(super) fn in_place(mut self, old: &Objects, old_names: &KernelNames) -> Option<Self> {
        let added = self
            .objects
            .iter()
            .filter(|(name, _)| !old.contains_key(*name));
        let mut fresh = self.if_may_fit(added)?;

        if old.is_empty() {
            self.prepare.push(json::add_table());
        }
        self.names = old_names.restricted_to(self.objects);

        let is_changed =
            |&(name, object): &Entry<'_>| old.get(name).is_some_and(|old| old != object);
        let (renewed, edited): (Vec<Entry<'_>>, Vec<Entry<'_>>) = self
            .objects
            .iter()
            .filter(is_changed)
            .partition(|(_, object)| is_small_list(object));

        let flushed = self.delete_sets(&renewed, old, old_names);
        fresh.extend(renewed);
        self.create(fresh, has_intervals);

        let edited: BTreeSet<&String> = edited
            .iter()
            .map(|(name, _)| *name)
            .chain(flushed)
            .collect();
        for name in edited {
            if let Some(object) = self.objects.get(name) {
                let edits = self.edit(name, &old[name], object);
                self.add_edits(edits);
            }
        }

        let gone = old
            .iter()
            .filter(|(name, _)| !self.objects.contains_key(*name));
        let gone = in_kernel(gone, old_names);
        if gone.iter().any(KernelObject::is_map) {
            self.unhook_and_remove(&gone);
        } else {
            self.switch.extend(remove(&gone));
        }

        self.if_switch_fits()
    }

    /// Deletes sets in the switch. A set can go only when no rule looks in it, so this first
    /// flushes the chains that do, and returns their names.
    fn delete_sets<'o>(
        &mut self,
        sets: &[Entry<'_>],
        old: &'o Objects,
        old_names: &KernelNames,
    ) -> Vec<&'o String> {
        let names: HashSet<&str> = sets.iter().map(|(name, _)| name.as_str()).collect();

        let mut flushed = Vec::new();
        for (name, object) in old {
            if looks_in(object, &names) {
                self.switch
                    .push(json::flush(&ObjectKind::Chain, old_names.of(name)));
                flushed.push(name);
            }
        }

        for (name, _) in sets {
            self.switch
                .push(json::delete(&ObjectKind::Set, old_names.of(name)));
        }

        flushed
    }

    /// Builds the program beside the `old` one, so that the switch only rewrites the base chains
    /// and makes small edits to sets.
    pub(super) fn beside(mut self, old: &Objects, old_names: &KernelNames) -> Self {
        if old.is_empty() {
            self.prepare.push(json::add_table());
        }

        // Edits to sets may take this much of the switch. The rest is for the base chains.
        let mut room = self.max_batch / 4;
        let mut fresh = Vec::new();
        let mut reused = HashSet::new();
        for (name, object) in self.objects {
            let Some(before) = old.get(name) else {
                fresh.push((name, object));
                continue;
            };

            self.names.set(name, old_names.of(name));
            match self.edits_to_reuse(name, before, object, room) {
                Some(edits) => {
                    room -= bytes(&edits.in_switch);
                    self.add_edits(edits);
                    reused.insert(name);
                }
                None => fresh.push((name, object)),
            }
        }

        let taken = old.keys().map(|name| old_names.of(name)).collect();
        self.stage(fresh, &taken);

        for (name, object) in self.objects {
            if object.has_hook() && reused.contains(name) {
                let edits = self.edit(name, &old[name], object);
                self.add_edits(edits);
            }
        }

        let gone = old.iter().filter(|(name, _)| !reused.contains(name));
        self.unhook_and_remove(&in_kernel(gone, old_names));

        self
    }

    /// The edits, of at most `room` bytes, with which a program that is built beside the old one
    /// can keep an old object. `None` if it needs a new one. Base chains are edited later.
    fn edits_to_reuse(
        &mut self,
        name: &str,
        old: &Object,
        new: &Object,
        room: usize,
    ) -> Option<Edits> {
        match new {
            // These may refer to an object that gets another name.
            Object::Chain(Chain { base: None, .. }) => None,
            Object::Set(_) if new.kind() == ObjectKind::Map => None,
            Object::Set(_) if old != new => {
                if is_small_list(new) {
                    return None;
                }

                let edits = self.edit(name, old, new);
                (bytes(&edits.in_switch) + bytes(&edits.afterwards) <= room).then_some(edits)
            }
            _ => Some(Edits::default()),
        }
    }

    /// Builds the program beside the unknown contents of a table.
    pub(super) fn beside_unknown(mut self, found: &[KernelObject]) -> Self {
        self.wakes = !found.is_empty();
        if found.is_empty() {
            self.prepare.push(json::add_table());
        }

        let (found, wanted) = self.without_state(found);

        // A counter is good whatever was done to it, and must keep its name.
        let is_ours = |found: &&KernelObject| {
            found.kind == ObjectKind::Counter
                && self.objects.get(&found.name) == Some(&Object::Counter)
        };
        let gone: Vec<KernelObject> = found
            .into_iter()
            .filter(|found| !is_ours(found))
            .cloned()
            .collect();
        self.unhook_and_remove(&gone);

        let taken = gone
            .iter()
            .filter(|found| !found.has_hook)
            .map(|found| found.name.as_str());
        self.stage(wanted, &taken.collect());

        self
    }
}

/// The parts that the ways of planning share.
impl<'a> Plan<'a> {
    /// What was found and what is wanted, less the sets whose elements must outlast a repair.
    fn without_state<'f>(
        &self,
        found: &'f [KernelObject],
    ) -> (Vec<&'f KernelObject>, Vec<Entry<'a>>) {
        let (kept, others): (Vec<&KernelObject>, Vec<&KernelObject>) = found
            .iter()
            .partition(|found| found.holds_state_for(self.objects));
        let kept: HashSet<&String> = kept.into_iter().map(|found| &found.name).collect();

        let wanted = self.objects.iter().filter(|(name, _)| !kept.contains(name));

        (others, wanted.collect())
    }

    /// The objects, unless even a low estimate of their size exceeds one batch. This spares us
    /// rendering a large program only to find that it is too large.
    fn if_may_fit(&self, objects: impl Iterator<Item = Entry<'a>>) -> Option<Vec<Entry<'a>>> {
        let least_bytes = |(_, object): &Entry<'_>| match object {
            Object::Set(
                set @ Set {
                    elements: Elements::Addresses(prefixes),
                    ..
                },
            ) => prefixes.firsts.len() * element_bytes(set),
            Object::Chain(chain) => RULE_BYTES * chain.lines.len(),
            _ => 0,
        };

        let objects: Vec<Entry<'a>> = objects.collect();
        (objects.iter().map(least_bytes).sum::<usize>() <= self.max_batch).then_some(objects)
    }

    fn if_switch_fits(self) -> Option<Self> {
        (bytes(&self.switch) <= self.max_batch).then_some(self)
    }

    fn add_edits(&mut self, edits: Edits) {
        self.switch.extend(edits.in_switch);
        self.cleanup.extend(edits.afterwards);
    }

    /// Removes the base chains in the switch, and the other objects afterwards.
    fn unhook_and_remove(&mut self, gone: &[KernelObject]) {
        self.switch
            .extend(remove(gone.iter().filter(|found| found.has_hook)));
        self.cleanup
            .extend(remove(gone.iter().filter(|found| !found.has_hook)));
    }

    /// Creates objects under names that are not `taken`. All but the base chains come before the
    /// switch.
    fn stage(&mut self, fresh: Vec<Entry<'_>>, taken: &HashSet<&str>) {
        for &(name, object) in &fresh {
            if *object == Object::Counter {
                continue;
            }

            let mut free = name.clone();
            let mut copy = 0;
            while taken.contains(free.as_str()) {
                copy += 1;
                free = format!("{name}.{copy}");
            }
            self.names.set(name, &free);
        }

        self.create(fresh, |object| !object.has_hook());
    }

    /// Creates objects, either before the switch or in it.
    fn create(&mut self, objects: Vec<Entry<'_>>, goes_beforehand: fn(&Object) -> bool) {
        let (early, rest): (Vec<Entry<'_>>, Vec<Entry<'_>>) = objects
            .into_iter()
            .partition(|(_, object)| goes_beforehand(object));
        let commands = self.creation(&early);
        self.prepare.extend(commands);

        let rest: Vec<(&String, Cow<'_, Object>)> = rest
            .into_iter()
            .map(|(name, object)| (name, self.defer_policy(name, object)))
            .collect();
        let rest: Vec<Entry<'_>> = rest
            .iter()
            .map(|(name, object)| (*name, &**object))
            .collect();
        let commands = self.creation(&rest);
        self.switch.extend(commands);
    }

    /// The object as the switch creates it. A new base chain gets the policy `drop` only in the
    /// cleanup, since a packet that found the chain still empty would meet it.
    fn defer_policy<'o>(&mut self, name: &str, object: &'o Object) -> Cow<'o, Object> {
        let Object::Chain(Chain {
            base: Some(base),
            lines,
        }) = object
        else {
            return Cow::Borrowed(object);
        };
        if !base.drops || base.needs_policy {
            return Cow::Borrowed(object);
        }

        self.cleanup
            .push(json::declare(self.names.of(name), object));

        Cow::Owned(Object::Chain(Chain {
            base: Some(BaseChain {
                drops: false,
                ..*base
            }),
            lines: lines.clone(),
        }))
    }

    /// The commands that declare the objects and then fill them.
    fn creation(&mut self, objects: &[Entry<'_>]) -> Vec<Command> {
        let mut commands = Vec::new();
        for &(name, object) in objects {
            if is_meter(object) {
                self.meters.insert(name.clone());
            } else {
                commands.push(json::declare(self.names.of(name), object));
            }
        }

        for (name, object) in objects {
            match object {
                Object::Set(set) => commands.extend(self.set_writer(name, set).fill()),
                Object::Chain(chain) => {
                    commands.extend(chain.lines.iter().map(|line| self.rule(name, line)))
                }
                Object::Counter | Object::Limit(_) | Object::Helper { .. } => {}
            }
        }

        commands
    }

    /// Adds a rule, after declaring any meter that it is the first to use.
    ///
    /// nft 1.0.6 has no flag `dynamic` in JSON. It sets the flag itself only if a set is declared
    /// in the same batch as a rule that fills it, so the two go as one command.
    fn rule(&mut self, chain: &str, line: &Line) -> Command {
        let mut command = json::add_rule(&self.names, chain, line);
        for statement in line {
            if let Statement::Update { set, .. } = statement
                && self.meters.remove(set)
            {
                let declaration = json::declare(self.names.of(set), &self.objects[set]);
                command = declaration.followed_by(command);
            }
        }

        command
    }

    fn set_writer<'b>(&'b self, name: &'b str, set: &'b Set) -> SetWriter<'b> {
        SetWriter {
            name,
            set,
            names: &self.names,
            now: self.now,
        }
    }

    fn edit(&mut self, name: &str, old: &Object, new: &Object) -> Edits {
        match (old, new) {
            (Object::Set(old), Object::Set(new)) => self.set_writer(name, new).edit(old),
            (Object::Chain(old), Object::Chain(chain)) => {
                let mut in_switch = vec![json::flush(&ObjectKind::Chain, self.names.of(name))];
                if old.base != chain.base {
                    in_switch.push(json::declare(self.names.of(name), new));
                }
                for line in &chain.lines {
                    in_switch.push(self.rule(name, line));
                }

                Edits {
                    in_switch,
                    ..Edits::default()
                }
            }
            // Any other object gets a new name when it changes.
            _ => Edits::default(),
        }
    }
}

fn in_kernel<'a>(
    objects: impl Iterator<Item = Entry<'a>>,
    names: &KernelNames,
) -> Vec<KernelObject> {
    objects
        .map(|(name, object)| KernelObject::known(names.of(name), object))
        .collect()
}

/// Removes objects, each after all that can refer to it.
fn remove<'a>(objects: impl IntoIterator<Item = &'a KernelObject>) -> Vec<Command> {
    let objects: BTreeSet<(&ObjectKind, &str)> = objects
        .into_iter()
        .map(|found| (&found.kind, found.name.as_str()))
        .collect();

    let mut commands = Vec::new();
    for &(kind, name) in &objects {
        if matches!(kind, ObjectKind::Map | ObjectKind::Chain) {
            commands.push(json::flush(kind, name));
        }
    }
    for (kind, name) in objects {
        commands.push(json::delete(kind, name));
    }

    commands
}

/// Whether it is a set whose elements each hold a limit or a count of connections.
fn is_meter(object: &Object) -> bool {
    let Object::Set(set) = object else {
        return false;
    };

    matches!(
        set.elements,
        Elements::Dynamic {
            has_limits: true,
            ..
        } | Elements::Counts
    )
}

fn has_intervals(object: &Object) -> bool {
    matches!(object, Object::Set(set) if set.flags().contains(&"interval"))
}

fn is_small_list(object: &Object) -> bool {
    let Object::Set(Set {
        elements: Elements::Addresses(prefixes),
        ..
    }) = object
    else {
        return false;
    };

    prefixes.list.len() <= SMALL_LIST
}

fn looks_in(object: &Object, sets: &HashSet<&str>) -> bool {
    let Object::Chain(chain) = object else {
        return false;
    };
    let is_look_up = |statement: &Statement| match statement {
        Statement::Match(.., Value::InSet(set)) => sets.contains(set.as_str()),
        _ => false,
    };

    !sets.is_empty() && chain.lines.iter().flatten().any(is_look_up)
}

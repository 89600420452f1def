//! The sets, maps, limits and helpers that the rules of one nftables table can refer to.

use std::collections::HashMap;

use serde_json::Value as Json;

use super::json::{members, word};
use super::listing::Item;
use super::values;
use crate::error::quoted;
use crate::import::keywords;
use crate::import::parsed::Parsed;
use crate::import::traffic::as_ports;

#[derive(Default)]
pub(super) struct Objects<'a> {
    /// Sets and maps, by name.
    pub(super) sets: HashMap<&'a str, Set<'a>>,
    /// Limits and helpers, by kind and name.
    pub(super) others: HashMap<(&'a str, &'a str), &'a Json>,
    /// The names in the result of limits that rules can share.
    pub(super) buckets: HashMap<String, String>,
    /// Whether a chain that is jumped to changes a mark.
    pub(super) marks_in_calls: bool,
}

pub(super) struct Set<'a> {
    /// Its name in the result.
    pub(super) name: String,
    pub(super) elements: Vec<&'a Json>,
    /// Whether it has become an address object.
    pub(super) is_object: bool,
    pub(super) updaters: Vec<Updater>,
}

/// A statement that adds to a set as packets pass.
pub(super) struct Updater {
    /// The seconds for which its elements last.
    pub(super) timeout: Option<u64>,
    /// Whether each of its elements has a statement of its own, such as a limit.
    pub(super) has_statement: bool,
}

impl<'a> Objects<'a> {
    /// Reads the objects among the `items` of one table.
    pub(super) fn gather(items: &[&'a Item], parsed: &mut Parsed) -> Self {
        let of_kind = |kinds: &'static [&str]| {
            items
                .iter()
                .copied()
                .filter(move |item| kinds.contains(&item.kind.as_str()))
        };

        let mut objects = Self::default();
        for item in of_kind(&["limit", "ct helper"]) {
            let key = (item.kind.as_str(), item.name());
            objects.others.insert(key, &item.fields);
        }

        let hooked: Vec<&str> = of_kind(&["chain"])
            .filter(|item| item.fields["hook"].is_string())
            .map(Item::name)
            .collect();

        let mut updates = HashMap::<&str, Vec<&Json>>::new();
        for rule in of_kind(&["rule"]) {
            for statement in members(&rule.fields["expr"]) {
                let changed = &statement["mangle"]["key"];
                let sets_mark = changed["meta"]["key"] == "mark" || changed["ct"]["key"] == "mark";
                objects.marks_in_calls |=
                    sets_mark && !hooked.contains(&word(&rule.fields["chain"]));

                let update = &statement["set"];
                if let Some(name) = word(&update["set"]).strip_prefix('@')
                    && update["op"] != "delete"
                {
                    updates.entry(name).or_default().push(update);
                }
            }
        }

        for item in of_kind(&["set", "map"]) {
            let own =
                of_kind(&["set", "map", "element"]).filter(|other| other.name() == item.name());
            let elements = own.flat_map(|other| members(&other.fields["elem"]));
            let updates = updates.remove(item.name()).unwrap_or_default();

            let mut set = Set::new(item, elements.collect(), &updates, parsed);
            set.register(item, parsed);
            objects.sets.insert(item.name(), set);
        }

        objects
    }
}

impl<'a> Set<'a> {
    /// `updates` are the statements that add to it. If there are any, its elements that time out
    /// are taken to be theirs, and are left behind.
    fn new(
        item: &Item,
        mut elements: Vec<&'a Json>,
        updates: &[&Json],
        parsed: &mut Parsed,
    ) -> Self {
        let expires = |element: &&Json| {
            !element["elem"]["expires"].is_null() || !element["elem"]["timeout"].is_null()
        };
        if elements.iter().any(expires) {
            let fate = if updates.is_empty() {
                "no longer time out"
            } else {
                elements.retain(|element| !expires(element));
                "that time out are left behind"
            };

            let reason = format!("the elements of the set {} {fate}", quoted(item.name()));
            parsed.note(&item.location, reason);
        }

        let default_timeout = item.fields["timeout"].as_u64();
        let updaters = updates.iter().map(|update| Updater {
            timeout: update["elem"]["elem"]["timeout"]
                .as_u64()
                .or(default_timeout),
            has_statement: !update["stmt"].is_null(),
        });

        Self {
            name: parsed.claim(item.name()),
            elements,
            is_object: false,
            updaters: updaters.collect(),
        }
    }

    /// Makes an object of a set of addresses, and keeps the name of a set of ports.
    fn register(&mut self, item: &Item, parsed: &mut Parsed) {
        let is_only_dynamic = self.elements.is_empty() && !self.updaters.is_empty();
        if item.kind == "map" || is_only_dynamic {
            return;
        }

        let elements = self.elements.iter().copied();
        match word(&item.fields["type"]) {
            "ipv4_addr" | "ipv6_addr" => match values::addresses(elements) {
                Ok(addresses) => {
                    if addresses.is_empty() {
                        let reason = format!(
                            "the set {} is empty; a program that fills it with nft must now edit the object, or ban",
                            quoted(&self.name)
                        );
                        parsed.note(&item.location, reason);
                    }

                    let replaced = parsed.objects.insert(self.name.clone(), addresses);
                    self.is_object = replaced.is_none();
                }
                Err(flaw) => parsed.gap(&item.location, flaw),
            },
            "inet_service" => {
                if let Ok(ports) = values::numbers(elements, &keywords::port) {
                    parsed
                        .port_names
                        .push((as_ports(&ports), self.name.clone()));
                }
            }
            _ => {}
        }
    }
}

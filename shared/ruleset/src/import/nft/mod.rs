//! Reads `nft -j list ruleset`, and files in nft's own syntax.
//!
//! A file in nft's syntax is not interpreted here. `outline` and `script` make one script of it,
//! `load` has nft load that in an empty namespace, and nft's JSON listing is then read like any
//! other.
//!
//! `listing` cuts a listing into items, `objects` gathers each table's sets, and `statements` turns
//! each rule into steps.

mod actions;
mod assignments;
mod command;
mod fields;
mod json;
mod limits;
mod listing;
mod load;
mod objects;
mod outline;
mod rewrite;
mod script;
mod statements;
mod values;

use std::collections::HashMap;

use serde_json::Value as Json;

use super::parsed::{BaseChain, Chain, Location, Parsed, ParsedRule, Table, unsupported};
use super::{Dump, Machine};
use crate::address::Family;
use crate::error::{Flaw, keyword, quoted};
use crate::{Hook, Verdict};
use json::{members, word};
use listing::{Item, items};
use objects::Objects;
use script::{LineKind, Script};
use statements::Translator;

/// Marks the rewriting of a header field, which the namespace may not do. The script has `meta cpu`
/// with this number in its place, followed by a match on the field and its new value.
const REWRITE_MARKER: u64 = 4_000_000_001;

pub(super) fn read_json(dump: &Dump, parsed: &mut Parsed) -> Result<(), Flaw> {
    read(items(dump, parsed)?, parsed);
    Ok(())
}

pub(super) fn read_scripts(
    dumps: &[&Dump],
    machine: &dyn Machine,
    parsed: &mut Parsed,
) -> Result<(), Flaw> {
    let mut script = script::script(dumps, machine, parsed)?;
    let listing = load::load(&mut script, machine, parsed)?;
    let listing = Dump {
        name: dumps[0].name.clone(),
        text: listing,
    };

    let mut active = Vec::new();
    for mut item in items(&listing, parsed)? {
        restore_location(&mut item, &script);
        if !script.dormant.contains(&item.table().map(String::from)) {
            active.push(item);
        } else if item.kind == "table" {
            note_dormant(&item, parsed);
        }
    }

    read(active, parsed);

    Ok(())
}

/// Notes that the table of `item` is left out.
fn note_dormant(item: &Item, parsed: &mut Parsed) {
    let [_, name] = item.table();
    let reason = format!("the table {} is dormant, and is left out", quoted(name));
    parsed.note(&item.location, reason);
}

fn made_by_iptables() -> Flaw {
    Flaw::new("iptables made this rule").help("import the output of iptables-save instead")
}

fn is_family(word: &str) -> bool {
    matches!(word, "ip" | "ip6" | "inet" | "arp" | "bridge" | "netdev")
}

/// Gives an item of nft's listing its location in the user's file, and a rule its own comment.
fn restore_location(item: &mut Item, script: &Script) {
    let line = word(&item.fields["comment"])
        .parse()
        .ok()
        .and_then(|at: usize| script.lines.get(at));

    if item.kind == "rule"
        && let Some(line) = line
        && let LineKind::Rule { comment, gap, .. } = &line.kind
    {
        item.location = line.location.clone();
        item.gap = gap.clone();
        item.fields["comment"] = comment.clone().into();
        return;
    }

    let [family, table] = item.table();
    let path = [family, table, item.name()].map(String::from);
    let chain = match item.kind.as_str() {
        "chain" => script.chains.get(&path),
        _ => None,
    };

    // Anything but a rule or a chain is put at the first statement that has its kind and name.
    let names_it = |location: &&Location| {
        location.text.contains(&item.kind)
            && location.text.split(' ').any(|word| word == item.name())
    };
    let location = chain.or_else(|| {
        script
            .lines
            .iter()
            .map(|line| &line.location)
            .find(names_it)
    });

    item.location = location.unwrap_or(&item.location).clone();
}

/// Sorts the items by table, and adds each table that can be imported.
fn read(items: Vec<Item>, parsed: &mut Parsed) {
    let mut tables = Vec::<Vec<&Item>>::new();
    let mut places = HashMap::new();
    for item in &items {
        let at = *places.entry(item.table()).or_insert(tables.len());
        tables.resize_with(tables.len().max(at + 1), Vec::new);
        tables[at].push(item);
    }

    for items in tables {
        let [family, name] = items[0].table();
        let families = [
            ("inet", None),
            ("ip", Some(Family::Ipv4)),
            ("ip6", Some(Family::Ipv6)),
        ];

        let table = items.iter().filter(|item| item.kind == "table");
        let flags: Vec<&str> = table
            .flat_map(|table| members(&table.fields["flags"]))
            .map(word)
            .collect();

        let is_known = |flag: &&str| matches!(*flag, "owner" | "persist" | "dormant");

        match keyword("family", family, &families) {
            Err(_) => parsed.gap(
                &items[0].location,
                unsupported(format!("a table of the family {family}")),
            ),
            Ok(_) if !flags.iter().all(is_known) => {
                let reason = "the table has an unknown flag, which is how nft 1.0.6 lists `dormant`; correct it";
                parsed.gap(&items[0].location, reason);
            }
            Ok(_) if flags.contains(&"dormant") => note_dormant(items[0], parsed),
            Ok(family) => {
                let chains = chains(&items, family, parsed);
                parsed.tables.push(Table {
                    name: name.into(),
                    family,
                    chains,
                });
            }
        }
    }
}

/// The chains of one table, with their rules.
fn chains(items: &[&Item], family: Option<Family>, parsed: &mut Parsed) -> Vec<Chain> {
    let mut objects = Objects::gather(items, parsed);
    let mut chains = Vec::new();
    let mut places = HashMap::new();
    for item in items {
        match item.kind.as_str() {
            "chain" => {
                let base = base(&item.fields).unwrap_or_else(|flaw| {
                    parsed.gap(&item.location, flaw);
                    None
                });
                places.insert(item.name(), chains.len());

                chains.push(Chain {
                    name: item.name().into(),
                    base,
                    location: item.location.clone(),
                    lines: Vec::new(),
                });
            }
            "flowtable" => parsed.gap(&item.location, unsupported("a flowtable")),
            _ => {}
        }
    }

    for item in items.iter().filter(|item| item.kind == "rule") {
        let Item {
            fields,
            location,
            gap,
            ..
        } = item;
        let Some(&at) = places.get(word(&fields["chain"])) else {
            parsed.gap(location, "the listing lacks this rule's chain");
            continue;
        };

        let mut translator = Translator {
            family,
            objects: &mut objects,
            parsed,
            location,
        };

        let steps = match gap {
            Some(flaw) => Err(flaw.clone()),
            None => translator.rule(members(&fields["expr"])),
        };
        chains[at].lines.push(ParsedRule {
            location: location.clone(),
            comment: fields["comment"].as_str().map(String::from),
            steps,
        });
    }

    chains
}

/// How a chain is attached to its hook, or `None` if it has none.
fn base(chain: &Json) -> Result<Option<BaseChain>, Flaw> {
    let Some(hook) = chain["hook"].as_str() else {
        return Ok(None);
    };

    let hook: Hook = hook
        .parse()
        .map_err(|_| unsupported(format!("the hook {}", quoted(hook))))?;
    let priority = chain["prio"]
        .as_i64()
        .and_then(|priority| priority.try_into().ok());

    Ok(Some(BaseChain {
        hook,
        priority: priority.ok_or_else(|| Flaw::new("the chain lacks its priority"))?,
        is_nat: chain["type"] == "nat",
        policy: chain["policy"]
            .as_str()
            .map_or(Ok(Verdict::Accept), str::parse)?,
    }))
}

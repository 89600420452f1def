//! `nft -j list ruleset`, and files in nft's own syntax, which nft turns into that.

mod assignments;
mod fields;
mod load;
mod outline;
mod script;
mod statements;
mod values;

use std::collections::HashMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::Value as Json;
use serde_json::value::RawValue;

use super::parsed::{BaseChain, Chain, Location, Parsed, ParsedRule, Table, unsupported};
use super::traffic::as_ports;
use super::{Dump, Machine, names};
use crate::address::Family;
use crate::error::{Flaw, keyword, quoted};
use crate::{Hook, Verdict};
use script::{LineKind, Script};
use statements::Translator;

/// `meta cpu` with this number stands before a test that is really the rewriting of a header.
const REWRITE_MARKER: u64 = 4_000_000_001;

/// One object of a listing.
struct Item {
    kind: String,
    fields: Json,
    location: Location,
    /// For a rule that is already known to be one.
    gap: Option<Flaw>,
}

/// What the rules of one table can refer to.
#[derive(Default)]
struct Objects<'a> {
    sets: HashMap<&'a str, Set<'a>>,
    /// Limits and helpers, by kind and name.
    others: HashMap<(&'a str, &'a str), &'a Json>,
    /// The names in the result of limits that rules can share.
    buckets: HashMap<String, String>,
    /// A named chain changes a mark.
    marks_in_calls: bool,
}

struct Set<'a> {
    /// Its name in the result.
    name: String,
    elements: Vec<&'a Json>,
    /// It is an address object.
    is_object: bool,
    /// For each statement that adds to it, how long the element lasts, and whether it counts.
    updaters: Vec<(Option<u64>, bool)>,
}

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
    let mut items = items(
        &Dump {
            name: dumps[0].name.clone(),
            text: listing,
        },
        parsed,
    )?;
    items
        .iter_mut()
        .for_each(|item| restore_location(item, &script));

    items.retain(|item| {
        let is_dormant = script.dormant.contains(&item.table().map(String::from));
        if is_dormant && item.kind == "table" {
            parsed.note(
                &item.location,
                format!(
                    "the table {} is dormant, and is left out",
                    quoted(item.table()[1])
                ),
            );
        }

        !is_dormant
    });

    read(items, parsed);

    Ok(())
}

fn made_by_iptables() -> Flaw {
    Flaw::new("iptables made this rule").help("import the output of iptables-save instead")
}

fn is_family(word: &str) -> bool {
    matches!(word, "ip" | "ip6" | "inet" | "arp" | "bridge" | "netdev")
}

fn word(value: &Json) -> &str {
    value.as_str().unwrap_or_default()
}

/// The key and the value of `{"kind": ...}`.
fn tagged(value: &Json) -> Option<(&str, &Json)> {
    let fields = value.as_object().filter(|fields| fields.len() == 1)?;
    fields
        .iter()
        .next()
        .map(|(kind, inner)| (kind.as_str(), inner))
}

/// The members of a list, or a lone value.
fn members(value: &Json) -> &[Json] {
    match value {
        Json::Null => &[],
        Json::Array(members) => members,
        value => std::slice::from_ref(value),
    }
}

impl Item {
    fn table(&self) -> [&str; 2] {
        [
            word(&self.fields["family"]),
            word(
                &self.fields[if self.kind == "table" {
                    "name"
                } else {
                    "table"
                }],
            ),
        ]
    }

    fn name(&self) -> &str {
        word(&self.fields["name"])
    }
}

fn items(dump: &Dump, parsed: &mut Parsed) -> Result<Vec<Item>, Flaw> {
    #[derive(Deserialize)]
    struct Listing<'a> {
        #[serde(borrow)]
        nftables: Vec<&'a RawValue>,
    }

    let refuse = |error| {
        Flaw::new(format!(
            "{} is not the output of `nft -j list ruleset`: {error}",
            dump.name
        ))
    };

    // A listing that was saved with its warnings starts with them.
    let start = dump.text.find("\n{\"nftables\"").unwrap_or(0);
    let listing: Listing<'_> = serde_json::from_str(&dump.text[start..]).map_err(refuse)?;
    let file: Arc<str> = dump.name.as_str().into();
    let mut items = Vec::new();
    let mut read = 0;
    let mut line = 1;

    for raw in listing.nftables {
        let offset = raw.get().as_ptr().addr() - dump.text.as_ptr().addr();
        line += dump.text[read..offset].matches('\n').count();
        read = offset;

        let value: Json = serde_json::from_str(raw.get()).map_err(refuse)?;
        let object = value.get("add").or(value.get("create")).unwrap_or(&value);
        let (kind, fields) = tagged(object)
            .filter(|(_, fields)| fields.is_object())
            .unwrap_or(("", &value));
        let title = ["table", "chain", "name"]
            .map(|key| word(&fields[key]))
            .join(" ");

        let handle = fields["handle"]
            .as_u64()
            .map(|handle| format!(" handle {handle}"))
            .unwrap_or_default();

        let rule = fields
            .get("expr")
            .map(|rule| format!(": {rule}"))
            .unwrap_or_default();

        let title = title.split_whitespace().collect::<Vec<_>>().join(" ");
        let location = Location::new(
            &file,
            line,
            &format!("{kind} {title}{handle}{rule}"),
            Vec::new(),
        );

        match kind {
            "metainfo" => {}
            "flush" | "delete" if items.iter().all(|item: &Item| item.kind == "table") => {
                items.clear()
            }
            _ if fields["family"].is_null() => {
                parsed.gap(&location, "this is no part of a listing")
            }
            _ => items.push(Item {
                kind: kind.into(),
                fields: fields.clone(),
                location,
                gap: None,
            }),
        }
    }

    Ok(items)
}

/// Gives an item of nft's listing its place in the file, and a rule its own comment.
fn restore_location(item: &mut Item, script: &Script) {
    let line = word(&item.fields["comment"])
        .parse()
        .ok()
        .and_then(|at: usize| script.lines.get(at));

    if let Some(line) = line.filter(|_| item.kind == "rule")
        && let LineKind::Rule { comment, gap, .. } = &line.kind
    {
        item.location = line.location.clone();
        item.gap = gap.clone();
        item.fields["comment"] = comment.clone().into();
        return;
    }

    let [family, table] = item.table();
    let chain = script
        .chains
        .get(&[family, table, item.name()].map(String::from))
        .filter(|_| item.kind == "chain");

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

        match keyword("family", family, &families) {
            Err(_) => parsed.gap(
                &items[0].location,
                unsupported(format!("a table of the family {family}")),
            ),
            Ok(_)
                if flags
                    .iter()
                    .any(|flag| !matches!(*flag, "owner" | "persist" | "dormant")) =>
            {
                let reason = "the table has an unknown flag, which is how nft 1.0.6 lists `dormant`; correct it";
                parsed.gap(&items[0].location, reason);
            }
            Ok(_) if flags.contains(&"dormant") => {
                parsed.note(
                    &items[0].location,
                    format!("the table {} is dormant, and is left out", quoted(name)),
                );
            }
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

fn chains(items: &[&Item], family: Option<Family>, parsed: &mut Parsed) -> Vec<Chain> {
    let mut objects = objects(items, parsed);
    let mut chains = Vec::new();
    let mut places = HashMap::new();
    for item in items {
        match item.kind.as_str() {
            "chain" => {
                let base = base(&item.fields)
                    .map_err(|flaw| parsed.gap(&item.location, flaw))
                    .unwrap_or_default();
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

    for Item {
        fields,
        location,
        gap,
        ..
    } in items.iter().copied().filter(|item| item.kind == "rule")
    {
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

        let steps = gap
            .clone()
            .map_or_else(|| translator.rule(members(&fields["expr"])), Err);
        chains[at].lines.push(ParsedRule {
            location: location.clone(),
            comment: fields["comment"].as_str().map(String::from),
            steps,
        });
    }

    chains
}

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

fn objects<'a>(items: &[&'a Item], parsed: &mut Parsed) -> Objects<'a> {
    let mut objects = Objects::default();
    let of_kind = |kinds: &'static [&str]| {
        items
            .iter()
            .copied()
            .filter(move |item| kinds.contains(&item.kind.as_str()))
    };

    objects.others.extend(
        of_kind(&["limit", "ct helper"])
            .map(|item| ((item.kind.as_str(), item.name()), &item.fields)),
    );

    let hooked: Vec<&str> = of_kind(&["chain"])
        .filter(|item| item.fields["hook"].is_string())
        .map(Item::name)
        .collect();

    let mut updaters = HashMap::<&str, Vec<&Json>>::new();
    for rule in of_kind(&["rule"]) {
        for statement in members(&rule.fields["expr"]) {
            let sets_mark = ["meta", "ct"]
                .iter()
                .any(|kind| statement["mangle"]["key"][kind]["key"] == "mark");
            objects.marks_in_calls |= sets_mark && !hooked.contains(&word(&rule.fields["chain"]));

            if let Some(name) = word(&statement["set"]["set"]).strip_prefix('@') {
                updaters
                    .entry(name)
                    .or_default()
                    .extend(Some(&statement["set"]).filter(|set| set["op"] != "delete"));
            }
        }
    }

    for item in of_kind(&["set", "map"]) {
        let timeout = |updater: &Json| {
            updater["elem"]["elem"]["timeout"]
                .as_u64()
                .or(item.fields["timeout"].as_u64())
        };

        let updaters = updaters.remove(item.name()).unwrap_or_default();
        let updaters: Vec<_> = updaters
            .into_iter()
            .map(|updater| (timeout(updater), !updater["stmt"].is_null()))
            .collect();

        let own = of_kind(&["set", "map", "element"]).filter(|other| other.name() == item.name());
        let mut elements: Vec<&Json> = own
            .flat_map(|other| members(&other.fields["elem"]))
            .collect();
        let expires = |element: &&Json| {
            !element["elem"]["expires"].is_null() || !element["elem"]["timeout"].is_null()
        };

        if elements.iter().any(expires) {
            let fate = if updaters.is_empty() {
                "no longer time out"
            } else {
                "that time out are left behind"
            };

            parsed.note(
                &item.location,
                format!("the elements of the set {} {fate}", quoted(item.name())),
            );
            elements.retain(|element| updaters.is_empty() || !expires(element));
        }

        let mut set = Set {
            name: parsed.claim(item.name()),
            elements,
            is_object: false,
            updaters,
        };

        let values = || set.elements.iter().copied();
        match word(&item.fields["type"]) {
            _ if item.kind == "map" || set.elements.is_empty() && !set.updaters.is_empty() => {}
            "ipv4_addr" | "ipv6_addr" => match values::addresses(values()) {
                Ok(addresses) => {
                    if addresses.is_empty() {
                        let name = quoted(&set.name);
                        parsed.note(&item.location, format!("the set {name} is empty; a program that fills it with nft must now edit the object, or ban"));
                    }

                    set.is_object = parsed.objects.insert(set.name.clone(), addresses).is_none();
                }
                Err(flaw) => parsed.gap(&item.location, flaw),
            },
            "inet_service" => {
                let ports = values::numbers(values(), &names::port);
                parsed
                    .port_names
                    .extend(ports.map(|ports| (as_ports(&ports), set.name.clone())));
            }
            _ => {}
        }

        objects.sets.insert(item.name(), set);
    }

    objects
}

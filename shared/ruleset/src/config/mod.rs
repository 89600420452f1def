//! Parses a folder into objects, groups and firewalls.

mod containers;
mod extras;
mod link;
mod owner;
mod reader;
mod rule;
mod terms;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use toml::de::DeTable;

use crate::address::parse_address;
use crate::error::quoted;
use crate::folder::list_path;
use crate::model::check_name;
use crate::{AddressList, Errors, Flaw, Folder, Item, ItemKind};
pub(crate) use owner::{Body, DraftFirewall, Group};
pub(crate) use reader::SourceLocation;
use reader::{Entry, Node, Reader};
pub(crate) use rule::{Traffic, nat_chain};
use terms::check_object_name;
pub(crate) use terms::{AddressAtom, ServiceAtom, Term, Terms};

/// An organisation's hosts, by id.
pub type Inventory = BTreeMap<String, InventoryEntry>;

/// What the inventory knows of one host.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct InventoryEntry {
    /// The labels by which groups and `label:` terms pick the host.
    pub labels: BTreeMap<String, String>,
    /// The addresses that `host:` and `label:` terms stand for.
    pub addresses: Vec<IpAddr>,
}

impl InventoryEntry {
    /// An entry with these labels and addresses.
    pub fn new(labels: BTreeMap<String, String>, addresses: Vec<IpAddr>) -> Self {
        Self { labels, addresses }
    }
}

/// A folder whose values are well formed and whose names all refer to something.
#[derive(Clone, Debug, Default)]
pub struct Config {
    folder: Folder,
    inventory: Inventory,
    pub(crate) addresses: BTreeMap<String, AddressObject>,
    pub(crate) services: BTreeMap<String, Terms<ServiceAtom>>,
    pub(crate) groups: BTreeMap<String, Group>,
    pub(crate) firewalls: BTreeMap<String, DraftFirewall>,
    /// Where each item is first named.
    pub(crate) locations: BTreeMap<Item, SourceLocation>,
}

/// An entry of `[addresses]`.
#[derive(Clone, Debug)]
pub(crate) enum AddressObject {
    Terms(Terms<AddressAtom>),
    File(Arc<AddressList>),
}

/// The list files that have been parsed, by path.
type ParsedLists = BTreeMap<String, Arc<AddressList>>;

impl Config {
    /// Parses every file of the folder. On failure it reports all the errors that it finds, up to
    /// 25.
    pub fn parse(folder: &Folder) -> Result<Self, Errors> {
        let mut config = Self {
            folder: folder.clone(),
            ..Self::default()
        };

        let mut errors = Errors::default();
        let mut lists = ParsedLists::new();
        let mut all_files_parsed = true;
        for (path, source) in folder.toml_files() {
            let mut reader = Reader::new(path, source, &mut errors);
            match DeTable::parse(source) {
                Ok(document) => config.read_file(document.get_ref(), &mut reader, &mut lists),
                Err(error) => {
                    all_files_parsed = false;
                    reader.report(error.span().unwrap_or(0..0), Flaw::new(error.message()));
                }
            }
        }

        let firewalls = config
            .firewalls
            .values_mut()
            .map(|firewall| &mut firewall.body);

        for body in firewalls.chain(config.groups.values_mut().map(|group| &mut group.body)) {
            body.rules.append(&mut body.container_rules);
        }

        // A file that could not be read may define the names that the others use.
        if all_files_parsed {
            config.link(&mut errors);
        }

        errors.or(config)
    }

    /// The folder's `[inventory.ID]` tables.
    pub fn inventory(&self) -> &Inventory {
        &self.inventory
    }

    /// Adds an error that points into one of the folder's files.
    pub(crate) fn report(&self, errors: &mut Errors, location: &SourceLocation, flaw: Flaw) {
        errors.add(
            &location.file,
            self.folder.get(&location.file).unwrap_or_default(),
            location.span.clone(),
            flaw,
        );
    }

    fn read_file(
        &mut self,
        document: &DeTable<'_>,
        reader: &mut Reader<'_>,
        lists: &mut ParsedLists,
    ) {
        for section in Reader::entries_of(document) {
            let Some(kind) = ItemKind::of_section(section.key) else {
                let known = ItemKind::SECTIONS.map(|(name, _)| name);
                reader.report(section.key_span, Flaw::unknown("key", section.key, known));
                continue;
            };

            for entry in reader.entries(section.node) {
                self.read_item(kind, entry, reader, lists);
            }
        }
    }

    fn read_item(
        &mut self,
        kind: ItemKind,
        entry: Entry<'_>,
        reader: &mut Reader<'_>,
        lists: &mut ParsedLists,
    ) {
        let Entry {
            key: name,
            key_span,
            node,
        } = entry;

        let is_host = matches!(kind, ItemKind::Inventory | ItemKind::Firewall);
        let checked = if is_host {
            check_name(name)
        } else {
            check_object_name(name)
        };
        reader.ok_or_report(key_span.clone(), checked);

        let location = reader.location(key_span.clone());
        let first = self
            .locations
            .entry(Item::new(kind, name))
            .or_insert_with(|| location.clone());

        if *first != location && !matches!(kind, ItemKind::Group | ItemKind::Firewall) {
            let what = format!("{kind} {}", quoted(name));
            reader.report(key_span, defined_twice(&what, first));
            return;
        }

        match kind {
            ItemKind::Address => {
                let object = self.read_address(node, reader, lists);
                self.addresses.insert(name.into(), object);
            }
            ItemKind::Service => {
                self.services
                    .insert(name.into(), reader.terms(node, ServiceAtom::parse));
            }
            ItemKind::Inventory => {
                self.inventory.insert(name.into(), read_host(node, reader));
            }
            ItemKind::Group => {
                let entry = self.groups.entry(name.into());
                reader.group(name, node, entry.or_insert_with(|| Group::new(location)));
            }
            ItemKind::Firewall => {
                let entry = self.firewalls.entry(name.into());
                reader.firewall(node, entry.or_insert_with(|| DraftFirewall::new(location)));
            }
        }
    }

    fn read_address(
        &self,
        node: &Node<'_>,
        reader: &mut Reader<'_>,
        lists: &mut ParsedLists,
    ) -> AddressObject {
        if !node.get_ref().is_table() {
            return AddressObject::Terms(reader.terms(node, AddressAtom::parse));
        }

        match self.read_list(node, reader, lists) {
            Some(list) => AddressObject::File(list),
            // The error is reported. The name stays defined, so that its uses are no errors.
            None => AddressObject::Terms(Vec::new()),
        }
    }

    fn read_list(
        &self,
        node: &Node<'_>,
        reader: &mut Reader<'_>,
        lists: &mut ParsedLists,
    ) -> Option<Arc<AddressList>> {
        let fields = reader.fields(node, &[&["file"]]);
        let file = reader.required(&fields, "file", "\"lists/scanners.txt\"")?;
        let (path, source) = reader.parsed(file, |written| {
            let help = "give its path from the top of the configuration folder";
            let path = list_path(written).ok_or_else(|| {
                Flaw::new("a list file must be inside the folder, not hidden, and not a .toml file")
                    .help(help)
            })?;

            let source = self.folder.get(&path).ok_or_else(|| {
                Flaw::new(format!("there is no file {}", quoted(&path))).help(help)
            })?;
            Ok((path, source))
        })?;

        let parse = |path: &String| {
            let set = crate::list::file::parse(path, source, reader.errors);
            Arc::new(AddressList::new(set))
        };

        Some(lists.entry(path).or_insert_with_key(parse).clone())
    }
}

fn read_host(node: &Node<'_>, reader: &mut Reader<'_>) -> InventoryEntry {
    let fields = reader.fields(node, &[&["labels", "addresses"]]);
    let mut host = InventoryEntry::default();
    for label in reader.entries_under(&fields, "labels") {
        if let Some(value) = reader.text(label.node) {
            host.labels.insert(label.key.into(), value.into());
        }
    }

    for node in fields.list("addresses") {
        let parse = |text: &str| {
            parse_address(text).map_err(|flaw| {
                flaw.help("write each of the host's addresses alone, as in 10.0.0.5")
            })
        };
        host.addresses.extend(reader.parsed(node, parse));
    }

    host
}

fn defined_twice(what: &str, first: &SourceLocation) -> Flaw {
    Flaw::new(format!("{what} is defined twice"))
        .help(format!("the other is at {}:{}", first.file, first.line))
}

//! Finds rules in the files where they are written.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use ruleset::{Folder, Origin};
use toml_edit::{Document, Item, Key, Table, TableLike};

use super::fields;
use crate::ui::ids::FirewallId;

/// Whose table a rule is in.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    Firewall(FirewallId),
    Group(String),
}

/// A rule as it is written.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SourceRule {
    pub(crate) owner: Owner,
    /// `rule-N` if it has none.
    pub(crate) name: String,
    /// Every key, with its value as a form shows it.
    pub(crate) fields: Vec<(String, String)>,
    pub(crate) location: Location,
    pub(crate) list: RuleList,
    /// Its index in that list, within its file.
    pub(super) index: usize,
    /// Its lines with the comments right above them. None if it is written inline.
    pub(super) block: Option<Range<usize>>,
}

/// A line of a file in the folder.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Location {
    pub(crate) file: String,
    /// The first is 1.
    pub(crate) line: usize,
}

/// The two lists of rules that an owner has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RuleList {
    Filter,
    Nat,
}

impl RuleList {
    pub(super) fn key(self) -> &'static str {
        match self {
            Self::Filter => "rule",
            Self::Nat => "nat",
        }
    }
}

impl Owner {
    pub(crate) fn origin(&self) -> Origin {
        match self {
            Self::Firewall(_) => Origin::Firewall,
            Self::Group(name) => Origin::Group(name.clone()),
        }
    }

    /// The keys that lead to its table.
    pub(super) fn path(&self) -> [&str; 2] {
        match self {
            Self::Firewall(id) => ["firewall", id.as_str()],
            Self::Group(name) => ["group", name],
        }
    }

    /// Its path as a table's header has it, without the brackets.
    pub(crate) fn table_header(&self) -> String {
        self.path().map(|part| Key::new(part).to_string()).join(".")
    }

    fn find<'a>(&self, root: &'a Table) -> Option<&'a Item> {
        let [section, name] = self.path();
        root.get(section)?.get(name)
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Firewall(id) => formatter.write_str(id.as_str()),
            Self::Group(name) => write!(formatter, "group {name}"),
        }
    }
}

impl SourceRule {
    pub(crate) fn field(&self, key: &str) -> &str {
        self.fields
            .iter()
            .find(|(known, _)| known == key)
            .map_or("", |(_, value)| value)
    }

    /// Whether their order matters to each other.
    pub(super) fn shares_chain_with(&self, other: &Self) -> bool {
        self.list == other.list && self.chain().eq_ignore_ascii_case(other.chain())
    }

    fn chain(&self) -> &str {
        match (self.field("chain"), self.field("action")) {
            ("", _) if self.list == RuleList::Filter => "input",
            ("", "masquerade" | "snat") => "postrouting",
            ("", _) => "prerouting",
            (chain, _) => chain,
        }
    }
}

/// Each owner's rules, in the order in which the configuration reads them.
pub(super) fn rules(folder: &Folder) -> HashMap<Owner, Vec<Arc<SourceRule>>> {
    let mut found: HashMap<Owner, Vec<Arc<SourceRule>>> = HashMap::new();
    for (file, document) in documents(folder) {
        let text = document.raw();
        let newlines: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
        for (owner, body) in owners(document.as_table()) {
            let rules = found.entry(owner.clone()).or_default();
            for list in [RuleList::Filter, RuleList::Nat] {
                let Some(items) = body.get(list.key()) else {
                    continue;
                };
                let items = (0..).map_while(|index: usize| items.get(index));
                for (index, item) in items.enumerate() {
                    let Some(table) = item.as_table_like() else {
                        continue;
                    };

                    let name = match table.get("name") {
                        Some(name) => fields::to_text("name", name),
                        None => format!("rule-{}", rules.len() + 1),
                    };
                    let start = item.span().map_or(0, |span| span.start);
                    let location = Location {
                        file: file.to_owned(),
                        line: newlines.partition_point(|&newline| newline < start) + 1,
                    };

                    rules.push(Arc::new(SourceRule {
                        owner: owner.clone(),
                        name,
                        fields: field_texts(table),
                        location,
                        list,
                        index,
                        block: item.is_table().then(|| block(text, start..end_of(item))),
                    }));
                }
            }
        }
    }

    found
}

fn field_texts(table: &dyn TableLike) -> Vec<(String, String)> {
    table
        .iter()
        .map(|(key, value)| (key.to_owned(), fields::to_text(key, value)))
        .collect()
}

/// Where an owner's table starts, or else a new file for it.
pub(super) fn table_location(folder: &Folder, owner: &Owner) -> Location {
    if let Some((file, span)) = extent(folder, owner) {
        let above = folder
            .get(file)
            .and_then(|text| text.get(..span.start))
            .unwrap_or_default();
        return Location {
            file: file.to_owned(),
            line: above.matches('\n').count() + 1,
        };
    }

    let [_, name] = owner.path();
    let is_unsafe = |character: char| !character.is_alphanumeric() && character != '-';
    Location {
        file: format!("{}.toml", name.replace(is_unsafe, "_")),
        line: 1,
    }
}

/// The first file that has an owner's table, and the lines from its first part to its last.
pub(super) fn extent<'a>(folder: &'a Folder, owner: &Owner) -> Option<(&'a str, Range<usize>)> {
    documents(folder).find_map(|(file, document)| {
        let item = owner.find(document.as_table())?;
        let end = line_end(document.raw(), end_of(item));
        Some((file, item.span().map_or(end, |span| span.start)..end))
    })
}

fn documents(folder: &Folder) -> impl Iterator<Item = (&str, Document<&str>)> {
    let files = folder
        .files()
        .filter(|(path, _)| path.to_lowercase().ends_with(".toml"));
    files.filter_map(|(path, text)| Some((path, Document::parse(text).ok()?)))
}

/// Each firewall and group in a file, with its table.
fn owners(root: &Table) -> impl Iterator<Item = (Owner, &Item)> {
    let tables = |section: &str| {
        let section = root.get(section).and_then(Item::as_table_like);
        section.into_iter().flat_map(TableLike::iter)
    };

    let firewalls =
        tables("firewall").map(|(id, body)| (Owner::Firewall(FirewallId::new(id)), body));
    let groups = tables("group").map(|(name, body)| (Owner::Group(name.to_owned()), body));
    firewalls.chain(groups)
}

/// The offset at which an item ends, with all the tables under it.
fn end_of(item: &Item) -> usize {
    let of_table = |table: &Table| {
        let own = table.span().map(|span| span.end);
        table
            .iter()
            .map(|(_, inner)| end_of(inner))
            .chain(own)
            .max()
            .unwrap_or(0)
    };

    match item {
        Item::Table(table) => of_table(table),
        Item::ArrayOfTables(tables) => tables.iter().map(of_table).max().unwrap_or(0),
        value => value.span().map_or(0, |span| span.end),
    }
}

fn line_end(text: &str, at: usize) -> usize {
    text[at..]
        .find('\n')
        .map_or(text.len(), |newline| at + newline + 1)
}

/// Widens a span to whole lines, and to the comment lines that touch it.
fn block(text: &str, span: Range<usize>) -> Range<usize> {
    let is_comment = |line: &&str| line.trim_start().starts_with('#');
    let start = text[..span.start]
        .rfind('\n')
        .map_or(0, |newline| newline + 1);

    let above: usize = text[..start]
        .split_inclusive('\n')
        .rev()
        .take_while(is_comment)
        .map(str::len)
        .sum();

    let end = line_end(text, span.end);
    let below: usize = text[end..]
        .split_inclusive('\n')
        .take_while(is_comment)
        .map(str::len)
        .sum();

    // Comments that also touch the next table belong to that one.
    let ends_with_gap = text[end + below..]
        .lines()
        .next()
        .is_none_or(|line| line.trim().is_empty());

    let end = if ends_with_gap { end + below } else { end };

    start - above..end
}

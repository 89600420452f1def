//! Finds rules in the files where they are written.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use ruleset::{Folder, Origin};
use toml_edit::{Document, Item, Key, Table, TableLike};

use super::fields;

/// Whose table a rule is in.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    Firewall(String),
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
    pub(crate) file: String,
    pub(crate) line: usize,
    /// `rule` or `nat`, and its place in that list in the file.
    pub(crate) list: (&'static str, usize),
    /// Its lines with the comments right above them. None if it is written inline.
    pub(super) block: Option<Range<usize>>,
}

impl Owner {
    pub(crate) fn origin(&self) -> Origin {
        match self {
            Self::Firewall(_) => Origin::Firewall,
            Self::Group(name) => Origin::Group(name.clone()),
        }
    }

    pub(super) fn path(&self) -> [&str; 2] {
        match self {
            Self::Firewall(id) => ["firewall", id],
            Self::Group(name) => ["group", name],
        }
    }

    /// As in a table's header.
    pub(crate) fn table_header(&self) -> String {
        self.path().map(|part| Key::new(part).to_string()).join(".")
    }

    pub(super) fn find<'a>(&self, root: &'a Table) -> Option<&'a Item> {
        let [section, name] = self.path();
        root.get(section)?.get(name)
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Firewall(id) => formatter.write_str(id),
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
        self.list.0 == other.list.0 && self.chain().eq_ignore_ascii_case(other.chain())
    }

    fn chain(&self) -> &str {
        match (self.field("chain"), self.field("action")) {
            ("", _) if self.list.0 == "rule" => "input",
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
            for key in ["rule", "nat"] {
                let Some(list) = body.get(key) else { continue };
                for (place, item) in (0..).map_while(|place: usize| list.get(place)).enumerate() {
                    let Some(table) = item.as_table_like() else {
                        continue;
                    };

                    let start = item.span().map_or(0, |span| span.start);
                    let name = table.get("name").map(|name| fields::to_text("name", name));
                    rules.push(Arc::new(SourceRule {
                        owner: owner.clone(),
                        name: name.unwrap_or_else(|| format!("rule-{}", rules.len() + 1)),
                        fields: table
                            .iter()
                            .map(|(key, value)| (key.to_owned(), fields::to_text(key, value)))
                            .collect(),
                        file: file.to_owned(),
                        line: newlines.partition_point(|&newline| newline < start) + 1,
                        list: (key, place),
                        block: item.is_table().then(|| block(text, start..end_of(item))),
                    }));
                }
            }
        }
    }

    found
}

/// The file and line of an owner's table, or a new file for it.
pub(super) fn home(folder: &Folder, owner: &Owner) -> (String, usize) {
    if let Some((file, span)) = extent(folder, owner) {
        let above = folder
            .get(file)
            .and_then(|text| text.get(..span.start))
            .unwrap_or_default();
        return (file.to_owned(), above.matches('\n').count() + 1);
    }

    let stem = owner.path()[1].replace(
        |character: char| !character.is_alphanumeric() && character != '-',
        "_",
    );

    (format!("{stem}.toml"), 1)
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

fn owners(root: &Table) -> impl Iterator<Item = (Owner, &Item)> {
    let sections = [
        ("firewall", Owner::Firewall as fn(String) -> Owner),
        ("group", Owner::Group),
    ];

    sections.into_iter().flat_map(|(section, owner)| {
        let tables = root
            .get(section)
            .and_then(Item::as_table_like)
            .into_iter()
            .flat_map(TableLike::iter);
        tables.map(move |(name, body)| (owner(name.to_owned()), body))
    })
}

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

    // Comments that also touch the next table speak of that one.
    let is_parted = text[end + below..]
        .lines()
        .next()
        .is_none_or(|line| line.trim().is_empty());

    start - above..end + if is_parted { below } else { 0 }
}

//! A folder as a set of items, which are what is pushed, replaced and hidden as a whole.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use toml_edit::TomlError;

use super::{Folder, Outline};
use crate::{Digest, Errors, Flaw};

/// One address or service object, inventory entry, group or firewall.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Item {
    /// The section that defines it.
    pub kind: ItemKind,
    /// Its key in that section.
    pub name: String,
}

/// The top-level section of a configuration that an item is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ItemKind {
    /// An entry of `[addresses]`.
    Address,
    /// An entry of `[services]`.
    Service,
    /// A host in `[inventory]`.
    Inventory,
    /// A `[group.NAME]`.
    Group,
    /// A `[firewall.ID]`.
    Firewall,
}

impl Item {
    /// The item of this kind and name.
    pub fn new(kind: ItemKind, name: impl Into<String>) -> Self {
        Self {
            kind,
            name: name.into(),
        }
    }
}

impl fmt::Display for Item {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.kind, text::printable(&self.name))
    }
}

impl ItemKind {
    pub(crate) const SECTIONS: [(&str, Self); 5] = [
        ("addresses", Self::Address),
        ("services", Self::Service),
        ("inventory", Self::Inventory),
        ("group", Self::Group),
        ("firewall", Self::Firewall),
    ];

    pub(crate) fn of_section(section: &str) -> Option<Self> {
        Self::SECTIONS
            .iter()
            .find(|(name, _)| *name == section)
            .map(|(_, kind)| *kind)
    }
}

impl fmt::Display for ItemKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Address => "address",
            Self::Service => "service",
            Self::Inventory => "inventory",
            Self::Group => "group",
            Self::Firewall => "firewall",
        })
    }
}

/// These fail on a file that is not valid TOML. `overlay` also fails if its result is no valid
/// folder.
impl Folder {
    /// Each item with a digest of its text: its comments and its list file too, but not the name
    /// of its file nor the blank lines around it.
    pub fn items(&self) -> Result<BTreeMap<Item, Digest>, Errors> {
        let mut parts: BTreeMap<Item, Vec<Digest>> = BTreeMap::new();
        self.each_outline(|_, source, outline| {
            for segment in &outline.segments {
                if let Some(item) = &segment.item {
                    let text = source[segment.span.clone()].trim();
                    parts
                        .entry(item.clone())
                        .or_default()
                        .push(Digest::of([text]));
                }
            }

            for (name, path) in &outline.lists {
                let item = Item::new(ItemKind::Address, name);
                parts
                    .entry(item)
                    .or_default()
                    .push(Digest::of(self.get(path)));
            }
        })?;

        let whole = |parts: Vec<Digest>| Digest::of(parts.iter().map(Digest::bytes));
        Ok(parts
            .into_iter()
            .map(|(item, parts)| (item, whole(parts)))
            .collect())
    }

    /// The folder with only the items that `keep` accepts. The others' comments go with them, as do
    /// the list files that nothing names. A file that loses no item stays as it is, and one that
    /// loses all goes.
    pub fn retain(&self, keep: impl Fn(&Item) -> bool) -> Result<Self, Errors> {
        let mut files = BTreeMap::new();
        self.each_outline(|path, _, outline| {
            let text = if outline.items().all(&keep) {
                self.0.get(path).cloned()
            } else {
                outline.retain(&keep).map(Arc::from)
            };
            if let Some(text) = text {
                files.insert(path.to_owned(), text);
            }

            let lists = outline
                .lists
                .iter()
                .filter(|(name, _)| keep(&Item::new(ItemKind::Address, *name)));

            for (path, text) in lists.filter_map(|(_, path)| self.0.get_key_value(path)) {
                files.insert(path.clone(), text.clone());
            }
        })?;

        Ok(Self(files))
    }

    /// This folder with each item that `pushed` names replaced whole.
    ///
    /// The pushed files stay as they are, so errors point at the right lines. Other items from a
    /// stored file of the same name move to `NAME.kept.toml`. A pushed list file replaces the
    /// stored one for every address that names it, which shows in those addresses' digests.
    pub fn overlay(&self, pushed: &Self) -> Result<Self, Errors> {
        let replaced = pushed.items()?;
        let kept = self.retain(|item| !replaced.contains_key(item))?;
        let mut files = pushed.retain(|_| true)?.0;
        let mut with_items = BTreeSet::new();

        kept.each_outline(|path, _, outline| {
            if outline.items().next().is_some() {
                with_items.insert(path.to_owned());
            }
        })?;

        for (path, text) in &kept.0 {
            if !files.contains_key(path) {
                files.insert(path.clone(), text.clone());
            } else if with_items.contains(path) {
                let is_taken = |name: &str| files.contains_key(name) || kept.0.contains_key(name);
                files.insert(kept_path(path, is_taken), text.clone());
            }
        }

        Self::try_from(files).or_else(|error| {
            let mut errors = Errors::default();
            let (path, source) = pushed.files().next().unwrap_or_default();
            let flaw = Flaw::new(format!("with the stored files, {error}"));
            errors.add(path, source, 0..0, flaw);

            errors.or(Self::default())
        })
    }

    fn each_outline(&self, mut visit: impl FnMut(&str, &str, &Outline<'_>)) -> Result<(), Errors> {
        let mut errors = Errors::default();
        for (path, source) in self.toml_files() {
            let visited = with_outline(source, |source, outline| visit(path, source, outline));
            if let Err(error) = visited {
                errors.add(
                    path,
                    source,
                    error.span().unwrap_or(0..0),
                    Flaw::new(error.message()),
                );
            }
        }

        errors.or(())
    }
}

/// Calls `visit` with a file's text and outline, in a form in which no two items share a segment.
fn with_outline(source: &str, visit: impl FnOnce(&str, &Outline<'_>)) -> Result<(), TomlError> {
    let outline = Outline::new(source)?;
    match outline.with_sections_expanded() {
        Some(expanded) => visit(&expanded, &Outline::new(&expanded)?),
        None => visit(source, &outline),
    }

    Ok(())
}

/// `NAME.kept.toml` for `NAME.toml`, with a number if that is taken.
fn kept_path(path: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let stem = &path[..path.len() - ".toml".len()];

    let mut kept = format!("{stem}.kept.toml");
    let mut number = 1;
    while is_taken(&kept) {
        number += 1;
        kept = format!("{stem}.kept{number}.toml");
    }

    kept
}

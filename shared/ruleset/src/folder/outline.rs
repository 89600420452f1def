//! Cuts a TOML file into the segments of text that belong to each item.
//!
//! A segment is one header or one `key = value`, the comment lines directly above it, and whatever
//! follows it up to the next segment. So leaving out some segments moves no comment to another
//! item.

use std::collections::BTreeMap;
use std::ops::Range;

use toml_edit::{Document, DocumentMut, Table, TomlError};

use super::{Item, ItemKind, list_path};

/// One file's segments, in order.
pub(super) struct Outline<'a> {
    source: &'a str,
    pub(super) segments: Vec<Segment>,
    /// The list file of each address that has one.
    pub(super) lists: BTreeMap<String, String>,
    /// Whether a whole section is written as one inline table, so that its items share a segment.
    has_inline_section: bool,
}

pub(super) struct Segment {
    /// `None` for a header such as `[addresses]`.
    pub(super) item: Option<Item>,
    pub(super) span: Range<usize>,
    is_header: bool,
}

impl<'a> Outline<'a> {
    pub(super) fn new(source: &'a str) -> Result<Self, TomlError> {
        let document = Document::parse(source)?;
        let mut outline = Self {
            source,
            segments: Vec::new(),
            lists: BTreeMap::new(),
            has_inline_section: false,
        };
        outline.collect_segments(document.as_table(), &mut Vec::new());
        outline.extend_segments();

        let addresses = document
            .get("addresses")
            .and_then(|section| section.as_table_like());
        for (name, value) in addresses.iter().flat_map(|section| section.iter()) {
            let path = value
                .get("file")
                .and_then(|file| file.as_str())
                .and_then(list_path);
            if let Some(path) = path {
                outline.lists.insert(name.to_owned(), path);
            }
        }

        Ok(outline)
    }

    pub(super) fn items(&self) -> impl Iterator<Item = &Item> {
        self.segments
            .iter()
            .filter_map(|segment| segment.item.as_ref())
    }

    /// The file with its inline sections written as tables, or `None` if it has none.
    pub(super) fn with_sections_expanded(&self) -> Option<String> {
        if !self.has_inline_section {
            return None;
        }

        let mut document: DocumentMut = self.source.parse().ok()?;
        for (mut key, section) in document.iter_mut() {
            if !section.is_inline_table() {
                continue;
            }

            let above = key.leaf_decor().prefix().cloned().unwrap_or_default();
            let mut table = std::mem::take(section).into_table().ok()?;
            table.decor_mut().set_prefix(above);
            key.fmt();
            *section = table.into();
        }

        Some(document.to_string())
    }

    /// The text with only the items that `keep` accepts, or `None` if it had items and none is
    /// left.
    pub(super) fn retain(&self, keep: &dyn Fn(&Item) -> bool) -> Option<String> {
        let wanted: Vec<Option<bool>> = self
            .segments
            .iter()
            .map(|segment| segment.item.as_ref().map(keep))
            .collect();

        let Some(&first_wanted) = wanted.iter().flatten().next() else {
            return Some(self.source.to_owned());
        };

        // What stands at the top of a file is taken to speak of its first item.
        let mut text = String::new();
        if first_wanted {
            text.push_str(&self.source[..self.segments[0].span.start]);
        }

        for (at, segment) in self.segments.iter().enumerate() {
            let section_is_wanted = || {
                let below = self.segments[at + 1..]
                    .iter()
                    .take_while(|below| !below.is_header)
                    .count();
                below == 0 || wanted[at + 1..][..below].contains(&Some(true))
            };

            if wanted[at].unwrap_or_else(section_is_wanted) {
                text.push_str(&self.source[segment.span.clone()]);
            }
        }

        wanted.contains(&Some(true)).then_some(text)
    }

    fn collect_segments<'d>(&mut self, table: &'d Table, path: &mut Vec<&'d str>) {
        if !path.is_empty() && !table.is_implicit() && !table.is_dotted() {
            self.add(path, table.span().map(|span| span.start..span.start), true);
        }

        for (key, value) in table {
            path.push(key);

            match value {
                toml_edit::Item::Table(inner) => self.collect_segments(inner, path),
                toml_edit::Item::ArrayOfTables(tables) => {
                    for inner in tables {
                        self.collect_segments(inner, path);
                    }
                }
                _ => {
                    self.has_inline_section |= path.len() == 1 && value.is_inline_table();
                    // A value starts on the line of its key.
                    self.add(path, value.span(), false);
                }
            }

            path.pop();
        }
    }

    fn add(&mut self, path: &[&str], span: Option<Range<usize>>, is_header: bool) {
        let item = match path {
            [section, name, ..] => ItemKind::of_section(section).map(|kind| Item::new(kind, *name)),
            _ => None,
        };

        if let Some(span) = span {
            self.segments.push(Segment {
                item,
                span,
                is_header,
            });
        }
    }

    /// Sorts the segments, and extends each up over its comments and down to the next.
    fn extend_segments(&mut self) {
        let source = self.source;
        let line_start = |at: usize| source[..at].rfind('\n').map_or(0, |newline| newline + 1);
        self.segments.sort_by_key(|segment| segment.span.start);

        let mut floor = 0;
        for segment in &mut self.segments {
            let mut start = line_start(segment.span.start);
            while start > floor
                && source[line_start(start - 1)..start]
                    .trim_start()
                    .starts_with('#')
            {
                start = line_start(start - 1);
            }

            let end = segment.span.end;
            floor = source[end..]
                .find('\n')
                .map_or(source.len(), |newline| end + newline + 1);
            segment.span.start = start;
        }

        let mut end = source.len();
        for segment in self.segments.iter_mut().rev() {
            segment.span.end = end;
            end = segment.span.start;
        }
    }
}

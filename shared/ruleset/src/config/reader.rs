//! Takes typed values out of parsed TOML. It notes each error and carries on.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::{Errors, Flaw, keyword};

pub(super) type Node<'a> = Spanned<DeValue<'a>>;

/// A place in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SourceLocation {
    pub(crate) file: Arc<str>,
    pub(crate) line: usize,
    pub(crate) span: Range<usize>,
}

/// One `key = value` of a table.
pub(super) struct Entry<'a> {
    pub(super) key: &'a str,
    pub(super) key_span: Range<usize>,
    pub(super) node: &'a Node<'a>,
}

/// A table whose keys are all known ones.
pub(super) struct Fields<'a> {
    nodes: BTreeMap<&'a str, &'a Node<'a>>,
    pub(super) span: Range<usize>,
    /// Whether an unknown key was reported. It may be a misspelling of a required one, which is
    /// then not reported as missing too.
    has_unknown: bool,
}

/// Reads the values of one file. A method that returns `None` has reported why, unless the value
/// was optional.
pub(super) struct Reader<'a> {
    file: Arc<str>,
    source: &'a str,
    newlines: Vec<usize>,
    pub(super) errors: &'a mut Errors,
}

impl<'a> Fields<'a> {
    pub(super) fn none() -> Self {
        Self {
            nodes: BTreeMap::new(),
            span: 0..0,
            has_unknown: false,
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<&'a Node<'a>> {
        self.nodes.get(key).copied()
    }

    /// The members of the list under `key`, as [`Reader::list`] gives them. None without the key.
    pub(super) fn list(&self, key: &str) -> &'a [Node<'a>] {
        self.get(key).map(Reader::list).unwrap_or_default()
    }
}

impl<'a> Reader<'a> {
    pub(super) fn new(file: &str, source: &'a str, errors: &'a mut Errors) -> Self {
        let newlines = source.match_indices('\n').map(|(at, _)| at).collect();
        Self {
            file: file.into(),
            source,
            newlines,
            errors,
        }
    }

    pub(super) fn location(&self, span: Range<usize>) -> SourceLocation {
        let line = self
            .newlines
            .partition_point(|&newline| newline < span.start)
            + 1;

        SourceLocation {
            file: self.file.clone(),
            line,
            span,
        }
    }

    /// Reports an error at `span`.
    pub(super) fn report(&mut self, span: Range<usize>, flaw: Flaw) {
        self.errors.add(&self.file, self.source, span, flaw);
    }

    /// The value, or else `None` after reporting the error at `span`.
    pub(super) fn ok_or_report<T>(
        &mut self,
        span: Range<usize>,
        result: Result<T, Flaw>,
    ) -> Option<T> {
        result.map_err(|flaw| self.report(span, flaw)).ok()
    }

    fn expect<T>(&mut self, node: &Node<'_>, wanted: &str, found: Option<T>) -> Option<T> {
        let kind = node.get_ref().type_str();
        let article = if kind.starts_with(['a', 'i']) {
            "an"
        } else {
            "a"
        };

        self.ok_or_report(
            node.span(),
            found.ok_or_else(|| Flaw::new(format!("expected {wanted}, found {article} {kind}"))),
        )
    }

    /// A table's entries, in the order of the file.
    pub(super) fn entries_of<'n>(table: &'n DeTable<'n>) -> Vec<Entry<'n>> {
        let entries = table.iter().map(|(key, node)| Entry {
            key: key.get_ref(),
            key_span: key.span(),
            node,
        });

        let mut entries: Vec<Entry<'n>> = entries.collect();
        entries.sort_by_key(|entry| entry.key_span.start);
        entries
    }

    pub(super) fn entries<'n>(&mut self, node: &'n Node<'n>) -> Vec<Entry<'n>> {
        self.expect(node, "a table", node.get_ref().as_table())
            .map(Self::entries_of)
            .unwrap_or_default()
    }

    /// The entries of the table under `key`. None without the key.
    pub(super) fn entries_under<'n>(&mut self, fields: &Fields<'n>, key: &str) -> Vec<Entry<'n>> {
        fields
            .get(key)
            .map(|node| self.entries(node))
            .unwrap_or_default()
    }

    /// A table's values by key. Each key that is in none of the `known` lists is reported.
    pub(super) fn fields<'n>(&mut self, node: &'n Node<'n>, known: &[&[&str]]) -> Fields<'n> {
        let known = || known.iter().copied().flatten().copied();
        let has_unknown = !node.get_ref().is_table();
        let mut fields = Fields {
            nodes: BTreeMap::new(),
            span: node.span(),
            has_unknown,
        };

        for entry in self.entries(node) {
            if known().any(|name| name == entry.key) {
                fields.nodes.insert(entry.key, entry.node);
            } else {
                fields.has_unknown = true;
                self.report(entry.key_span, Flaw::unknown("key", entry.key, known()));
            }
        }

        fields
    }

    pub(super) fn required<'n>(
        &mut self,
        fields: &Fields<'n>,
        key: &str,
        example: &str,
    ) -> Option<&'n Node<'n>> {
        if fields.get(key).is_none() && !fields.has_unknown {
            let flaw = Flaw::new(format!("`{key}` is missing"))
                .help(format!("add it, as in {key} = {example}"));
            self.report(fields.span.clone(), flaw);
        }
        fields.get(key)
    }

    /// The tables of `[[key]]`.
    pub(super) fn tables<'n>(&mut self, node: Option<&'n Node<'n>>) -> &'n [Node<'n>] {
        let Some(node) = node else { return &[] };
        let wanted = "a list of tables, each headed with [[double brackets]]";
        self.expect(node, wanted, node.get_ref().as_array())
            .map_or(&[], |tables| tables)
    }

    /// The members of a list. Any other value counts as a list of one.
    pub(super) fn list<'n>(node: &'n Node<'n>) -> &'n [Node<'n>] {
        node.get_ref()
            .as_array()
            .map_or(std::slice::from_ref(node), |list| list)
    }

    /// A string, without the spaces around it. A whole number counts as its digits.
    pub(super) fn text<'n>(&mut self, node: &'n Node<'n>) -> Option<&'n str> {
        let number = node
            .get_ref()
            .as_integer()
            .filter(|number| number.radix() == 10);

        let text = node
            .get_ref()
            .as_str()
            .or(number.map(|number| number.as_str()));

        self.expect(node, "a string", text).map(str::trim)
    }

    /// A string as `parse` reads it.
    pub(super) fn parsed<T>(
        &mut self,
        node: &Node<'_>,
        parse: impl FnOnce(&str) -> Result<T, Flaw>,
    ) -> Option<T> {
        let text = self.text(node)?;
        self.ok_or_report(node.span(), parse(text))
    }

    pub(super) fn keyword<T: Clone>(
        &mut self,
        node: &Node<'_>,
        what: &str,
        table: &[(&str, T)],
    ) -> Option<T> {
        self.parsed(node, |word| keyword(what, word, table))
    }

    pub(super) fn boolean(&mut self, node: &Node<'_>) -> Option<bool> {
        self.expect(node, "true or false", node.get_ref().as_bool())
    }

    /// The value of an optional key that is true or false. It is false by default.
    pub(super) fn flag(&mut self, fields: &Fields<'_>, key: &str) -> bool {
        fields
            .get(key)
            .and_then(|node| self.boolean(node))
            .unwrap_or(false)
    }

    /// The value of an optional key that is a whole number.
    pub(super) fn number<T: TryFrom<i64>>(&mut self, fields: &Fields<'_>, key: &str) -> Option<T> {
        self.integer(fields.get(key)?)
    }

    pub(super) fn integer<T: TryFrom<i64>>(&mut self, node: &Node<'_>) -> Option<T> {
        let number = self.expect(node, "a whole number", node.get_ref().as_integer())?;
        let number = i64::from_str_radix(number.as_str(), number.radix()).ok();
        let number = number.and_then(|number| T::try_from(number).ok());
        self.ok_or_report(
            node.span(),
            number.ok_or_else(|| Flaw::new("this number is out of range")),
        )
    }
}

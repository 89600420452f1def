//! Lists of addresses, services, ports and interfaces, whose members `!` can exclude.

use std::collections::{BTreeMap, BTreeSet};

use super::reader::{Node, Reader, SourceLocation};
use crate::address::AddressRange;
use crate::error::{Flaw, quoted};
use crate::service::Services;

/// One member of a list.
#[derive(Clone, Debug)]
pub(crate) struct Term<T> {
    pub(crate) excluded: bool,
    pub(crate) atom: T,
    /// As written, without the `!`.
    pub(crate) text: String,
    pub(crate) location: SourceLocation,
}

pub(crate) type Terms<T> = Vec<Term<T>>;

/// What a member of a list of addresses stands for.
#[derive(Clone, Debug)]
pub(crate) enum AddressAtom {
    Any,
    Range(AddressRange),
    /// The address object that the term's text names.
    Object,
    Labelled(LabelSelector),
    Host(String),
}

/// What a member of a list of services stands for.
#[derive(Clone, Debug)]
pub(crate) enum ServiceAtom {
    Literal(Services),
    /// An object, or else a protocol.
    Word,
}

/// Matches the hosts that have, for each label, one of its values.
#[derive(Clone, Debug, Default)]
pub(crate) struct LabelSelector(pub(super) BTreeMap<String, BTreeSet<String>>);

impl LabelSelector {
    pub(crate) fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        self.0.iter().all(|(label, values)| {
            labels
                .get(label)
                .is_some_and(|value| values.contains(value))
        })
    }

    fn parse(text: &str) -> Result<Self, Flaw> {
        let mut selector = Self::default();
        for pair in text.split(',') {
            let (label, value) = pair.split_once('=').unwrap_or_default();
            let label = label.trim();
            let value = value.trim();
            if label.is_empty() || value.is_empty() {
                return Err(Flaw::new("a selector needs a label and its value")
                    .help("write label:role=web or label:role=web,site=ams"));
            }

            selector
                .0
                .entry(label.into())
                .or_default()
                .insert(value.into());
        }

        Ok(selector)
    }
}

/// Whether `text` can name an object, and so cannot be an address or a port.
pub(super) fn is_object_name(text: &str) -> bool {
    text.len() <= 100
        && text
            .chars()
            .all(|character| character.is_alphanumeric() || matches!(character, '_' | '-' | '.'))
        && text.chars().any(char::is_alphabetic)
        && !text.eq_ignore_ascii_case("any")
}

pub(super) fn check_object_name(name: &str) -> Result<(), Flaw> {
    if !is_object_name(name) {
        return Err(Flaw::new(format!("{} cannot be a name", quoted(name)))
            .help("use up to 100 letters, digits, `_`, `-` and `.`, with at least one letter; `any` is taken"));
    }
    Ok(())
}

impl AddressAtom {
    pub(super) fn parse(text: &str) -> Result<Self, Flaw> {
        match text.split_once(':') {
            Some((kind, selector)) if kind.eq_ignore_ascii_case("label") => {
                LabelSelector::parse(selector).map(Self::Labelled)
            }
            Some((kind, id)) if kind.eq_ignore_ascii_case("host") => {
                Ok(Self::Host(id.trim().into()))
            }
            _ if text.eq_ignore_ascii_case("any") => Ok(Self::Any),
            _ if is_object_name(text) => Ok(Self::Object),
            _ => AddressRange::parse(text).map(Self::Range),
        }
    }
}

impl ServiceAtom {
    pub(super) fn parse(text: &str) -> Result<Self, Flaw> {
        if is_object_name(text) {
            Ok(Self::Word)
        } else {
            Services::parse(text).map(Self::Literal)
        }
    }
}

impl Reader<'_> {
    /// Reads a list, and reports one that has only exclusions.
    pub(super) fn terms<T>(
        &mut self,
        node: &Node<'_>,
        parse: impl Fn(&str) -> Result<T, Flaw>,
    ) -> Terms<T> {
        let members = Self::list(node);
        let read = |member: &Node<'_>| {
            let location = self.location(member.span());
            self.parsed(member, |written| {
                let text = written.strip_prefix('!').map_or(written, str::trim);
                Ok(Term {
                    excluded: text.len() < written.len(),
                    atom: parse(text)?,
                    text: text.into(),
                    location,
                })
            })
        };

        let terms: Terms<T> = members.iter().filter_map(read).collect();
        let all_were_read = terms.len() == members.len();
        if !terms.is_empty() && all_were_read && terms.iter().all(|term| term.excluded) {
            let help = format!(
                "say what to exclude from, as in [\"any\", \"!{}\"]",
                terms[0].text
            );

            self.report(
                node.span(),
                Flaw::new("this list has only exclusions").help(help),
            );
        }

        terms
    }
}

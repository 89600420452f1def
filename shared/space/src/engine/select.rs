//! Runs a selector chain over a container.
//!
//! The chain is a lazy pipeline that starts from an index, so a query reads only as far as its
//! counts and limits need.

use std::collections::HashMap;
use std::iter;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::container::{Container, Slot, View};
use crate::query::{Count, Field, Filter, Law, Operator, Selector, Term};
use crate::{Context, Entry, EntryId, Error, Query, Result};

pub(super) type Selected<'a> = (EntryId, &'a Arc<Entry>);
type Stream<'a> = Box<dyn Iterator<Item = Selected<'a>> + 'a>;
type Slots<'a> = Box<dyn DoubleEndedIterator<Item = (EntryId, &'a Slot)> + 'a>;

impl Container {
    /// Fails if the query names a coordinator that is not here or a parameter that has no value.
    pub(super) fn check(&self, query: &Query, context: &Context) -> Result<()> {
        let mut coordinators = query
            .selectors
            .iter()
            .map(|selector| selector.law.coordinator());

        if let Some(missing) = coordinators.find(|name| !self.spec.has(name)) {
            let known: Vec<_> = self
                .spec
                .coordinators
                .iter()
                .filter(|name| *name != "any")
                .map(|name| format!(", {name}"))
                .collect();

            return Err(Error::invalid(format!(
                "`{}` has no coordinator `{missing}`; it has any{}",
                self.name,
                known.concat()
            )));
        }

        match query.unbound(context) {
            Some(name) => Err(Error::invalid(format!("`${name}` has no value"))),
            None => Ok(()),
        }
    }

    /// The result of a checked query over the entries in `view` that are `permitted`, or `None`
    /// if some selector finds too few.
    pub(super) fn select<'a>(
        &'a self,
        query: &'a Query,
        context: &'a Context,
        view: View,
        permitted: impl Fn(EntryId, &Entry) -> bool + 'a,
    ) -> Option<Stream<'a>> {
        let (range, reversed_for) = plan_scan(query);
        let source = match view {
            View::Nothing => Box::new(iter::empty()),
            _ => self.source(query, context, range),
        };

        let source = if reversed_for.is_some() {
            Box::new(source.rev())
        } else {
            source
        };

        let mut stream: Stream = Box::new(
            source
                .filter(move |(id, slot)| slot.is_in(view) && permitted(*id, &slot.entry))
                .map(|(id, slot)| (id, &slot.entry)),
        );

        let mut in_fifo_order = true;
        for (position, Selector { law, count }) in query.selectors.iter().enumerate() {
            stream = Box::new(stream.filter(move |(_, entry)| law.matches(entry, context)));

            match law {
                Law::Fifo if !in_fifo_order => {
                    stream = sorted(stream, |a, b| a.seq.cmp(&b.seq));
                    in_fifo_order = true;
                }
                Law::Query(filter) => {
                    let oldest_first = match filter.order.first() {
                        Some(key) => key.field == Field::Seq && !key.descending,
                        None => in_fifo_order,
                    };
                    let in_order = filter.order.is_empty()
                        || (oldest_first && in_fifo_order)
                        || reversed_for == Some(position);

                    if !in_order {
                        stream = sorted(stream, |a, b| filter.compare(a, b));
                    }

                    in_fifo_order = oldest_first;
                    stream = Box::new(stream.take(filter.limit.unwrap_or(usize::MAX)));
                }
                Law::Custom { name, arguments } => {
                    stream = self.select_custom(name, arguments, context, stream)?;
                    in_fifo_order = false;
                }
                _ => {}
            }

            stream = counted(stream, *count)?;
        }

        Some(stream)
    }

    /// The entries that the first selector can match, in FIFO order.
    fn source<'a>(
        &'a self,
        query: &Query,
        context: &Context,
        range: RangeInclusive<EntryId>,
    ) -> Slots<'a> {
        let slot = |id: &EntryId| Some((*id, self.slots.get(id)?));

        if range.is_empty() {
            return Box::new(iter::empty());
        }

        match query.selectors.first().map(|selector| &selector.law) {
            Some(Law::Key(term)) if let [key] = term.names(context) => {
                Box::new(self.keys.get(key).into_iter().flatten().filter_map(slot))
            }
            Some(law @ (Law::Label(term) | Law::Type(term)))
                if let [name] = term.names(context) =>
            {
                let index = if matches!(law, Law::Label(_)) {
                    &self.labels
                } else {
                    &self.types
                };

                let ids = index.get(name).map(|ids| ids.range(range));
                Box::new(ids.into_iter().flatten().filter_map(slot))
            }
            _ => Box::new(self.slots.range(range).map(|(id, slot)| (*id, slot))),
        }
    }

    fn select_custom<'a>(
        &self,
        name: &str,
        arguments: &[Term],
        context: &Context,
        input: Stream<'a>,
    ) -> Option<Stream<'a>> {
        let (_, coordinator) = self.custom.iter().find(|(known, _)| known == name)?;
        let arguments: Vec<_> = arguments.iter().map(|term| term.value(context)).collect();
        let input: Vec<_> = input.collect();
        let shown: Vec<_> = input.iter().map(|&(id, entry)| (id, &**entry)).collect();
        let chosen = coordinator.select(&arguments, &shown)?;
        let mut offered: HashMap<_, _> = input.into_iter().collect();

        let selected = chosen
            .into_iter()
            .filter_map(move |id| offered.remove_entry(&id));
        Some(Box::new(selected))
    }
}

/// Uses `@seq` to shorten a scan. Returns the range of ids worth reading, and the position of the
/// selector, if any, whose `order by @seq desc` is met by reading that range backwards.
fn plan_scan(query: &Query) -> (RangeInclusive<EntryId>, Option<usize>) {
    let mut low = 0;
    let mut high = u64::MAX;
    let mut reversed_for = None;
    for (position, selector) in query.selectors.iter().enumerate() {
        if let Law::Query(filter) = &selector.law {
            narrow_seq_range(filter, &mut low, &mut high);
            if let Some(key) = filter.order.first() {
                reversed_for = (key.field == Field::Seq && key.descending).then_some(position);
                break;
            }
        }

        if !selector.is_per_entry() || selector.count != Count::All {
            break;
        }
    }

    let last = EntryId {
        seq: high,
        version: u64::MAX,
    };
    (EntryId::first(low)..=last, reversed_for)
}

/// Tightens the inclusive bounds on `@seq` by the comparisons that the filter requires.
fn narrow_seq_range(filter: &Filter, low: &mut u64, high: &mut u64) {
    let Some(predicate) = &filter.predicate else {
        return;
    };

    for comparison in predicate.required() {
        if let (Field::Seq, Term::Literal(bound)) = (&comparison.field, &comparison.term)
            && let Some(bound) = bound.as_u64()
        {
            match comparison.operator {
                Operator::Greater | Operator::AtLeast => *low = bound.max(*low),
                Operator::Less | Operator::AtMost => *high = bound.min(*high),
                Operator::Equal => {
                    *low = bound.max(*low);
                    *high = bound.min(*high);
                }
                Operator::NotEqual | Operator::Contains => {}
            }
        }
    }
}

fn sorted<'a>(
    stream: Stream<'a>,
    order: impl Fn(&Entry, &Entry) -> std::cmp::Ordering,
) -> Stream<'a> {
    let mut all: Vec<_> = stream.collect();
    all.sort_by(|a, b| order(a.1, b.1));
    Box::new(all.into_iter())
}

/// Applies a selector's count. None if there are too few entries.
fn counted(mut stream: Stream<'_>, count: Count) -> Option<Stream<'_>> {
    match count {
        Count::All => Some(stream),
        Count::Present => Some(Box::new(iter::once(stream.next()?).chain(stream))),
        Count::Exactly(count) => {
            let found: Vec<_> = stream.take(count).collect();
            if found.len() < count {
                return None;
            }
            Some(Box::new(found.into_iter()))
        }
    }
}

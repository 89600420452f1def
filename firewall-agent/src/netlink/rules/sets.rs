//! Reads the sets and verdict maps that rules look in.

use std::collections::HashMap;
use std::sync::Arc;

use super::model::{Element, TableId, Verdict};
use crate::netlink::nf_tables::{SUBSYSTEM, in_table};
use crate::netlink::{Attributes, Netlink, attribute};

const GET_ELEMENTS: u16 = SUBSYSTEM | 13;

const MAX_ELEMENTS: usize = 2_000;

/// The sets of one table, each read once.
pub(super) struct Sets<'a> {
    table: &'a TableId,
    known: HashMap<String, Option<Arc<[Element]>>>,
}

impl<'a> Sets<'a> {
    pub(super) fn of(table: &'a TableId) -> Self {
        Self {
            table,
            known: HashMap::new(),
        }
    }

    pub(super) fn elements(&mut self, name: &str) -> Option<Arc<[Element]>> {
        let read = || read_elements(self.table, name).map(Arc::from);

        self.known
            .entry(name.to_owned())
            .or_insert_with(read)
            .clone()
    }
}

/// A set's elements, in the order of their keys. `None` if they are too many, or are ranges of
/// several fields.
fn read_elements(table: &TableId, set: &str) -> Option<Vec<Element>> {
    const SET: u16 = 2;
    const ELEMENTS: u16 = 3;

    let request = [
        in_table(table.family, &table.name),
        attribute(SET, format!("{set}\0").as_bytes()),
    ]
    .concat();

    let mut elements = Vec::new();
    let is_whole = Netlink::netfilter()
        .ok()?
        .dump_while(GET_ELEMENTS, &request, |body| {
            let listed = Attributes::of_netfilter(body).get(ELEMENTS);
            elements.extend(listed.into_iter().flat_map(Attributes::values).map(element));
            elements.len() <= MAX_ELEMENTS
        });

    if !is_whole.unwrap_or(false) {
        return None;
    }

    let mut elements: Vec<Element> = elements.into_iter().collect::<Option<_>>()?;
    elements.sort_by(|a, b| (&a.key, !a.ends_range).cmp(&(&b.key, !b.ends_range)));
    Some(elements)
}

fn element(listed: Attributes<'_>) -> Option<Element> {
    const KEY: u16 = 1;
    const DATA: u16 = 2;
    const FLAGS: u16 = 3;
    const LAST_KEY: u16 = 10;

    if listed.get(LAST_KEY).is_some() {
        return None;
    }

    Some(Element {
        key: listed.get(KEY)?.get(1)?.0.to_vec(),
        ends_range: listed.number(FLAGS).is_some_and(|flags| flags & 1 != 0),
        verdict: listed.get(DATA).and_then(Verdict::parse),
    })
}

//! Queries about our table. None of them lists a set, so none slows with a large one.

use std::collections::BTreeMap;
use std::io;

use ruleset::TABLE;

use super::{Attributes, DUMP, INET, Netlink, attribute};

pub(super) const SUBSYSTEM: u16 = 10 << 8;
pub(super) const GET_TABLE: u16 = SUBSYSTEM | 1;
const GET_GENERATION: u16 = SUBSYSTEM | 16;
const GET_OBJECT: u16 = SUBSYSTEM | 19;
/// The attribute in which every message about a table, or about something in one, names the table.
pub(super) const TABLE_NAME: u16 = 1;

/// The version of the kernel's whole rule set. Every transaction, in any table, adds one to it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Generation(u32);

impl Generation {
    pub(super) fn transactions_since(self, earlier: Self) -> usize {
        self.0.wrapping_sub(earlier.0) as usize
    }
}

pub(crate) fn generation() -> io::Result<Generation> {
    const ID: u16 = 1;

    let mut id = 0;
    Netlink::netfilter()?.request(GET_GENERATION, 0, &[0; 4], |_, body| {
        id = Attributes::of_netfilter(body).number(ID).unwrap_or(0);
    })?;

    Ok(Generation(id))
}

/// Whether the kernel has our table.
pub(crate) fn has_table() -> io::Result<bool> {
    match Netlink::netfilter()?.request(GET_TABLE, 0, &in_table(INET, TABLE), |_, _| {}) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

/// The packets of each named counter in our table.
pub(crate) fn counters() -> io::Result<BTreeMap<String, u64>> {
    const NAME: u16 = 2;
    const TYPE: u16 = 3;
    const DATA: u16 = 4;
    const PACKETS: u16 = 2;
    const COUNTER: u32 = 1;

    let request = [
        in_table(INET, TABLE),
        attribute(TYPE, &COUNTER.to_be_bytes()),
    ]
    .concat();

    let mut counters = BTreeMap::new();
    Netlink::netfilter()?.request(GET_OBJECT, DUMP, &request, |_, body| {
        let object = Attributes::of_netfilter(body);
        let packets = object.get(DATA).and_then(|data| data.bytes(PACKETS));
        if let (Some(name), Some(packets)) = (object.text(NAME), packets) {
            counters.insert(name.to_owned(), u64::from_be_bytes(packets));
        }
    })?;

    Ok(counters)
}

/// The start of a request that is about one table.
pub(super) fn in_table(family: u8, table: &str) -> Vec<u8> {
    [
        vec![family, 0, 0, 0],
        attribute(TABLE_NAME, format!("{table}\0").as_bytes()),
    ]
    .concat()
}

/// Whether a message is about our table, or about something in it.
pub(super) fn is_ours(body: &[u8]) -> bool {
    body.first() == Some(&INET) && Attributes::of_netfilter(body).text(TABLE_NAME) == Some(TABLE)
}

/// Whether a message about a table says that it is dormant, and so sees no packets.
pub(super) fn is_dormant(table: Attributes<'_>) -> bool {
    const FLAGS: u16 = 2;
    const DORMANT: u32 = 1;

    table
        .number(FLAGS)
        .is_some_and(|flags| flags & DORMANT != 0)
}

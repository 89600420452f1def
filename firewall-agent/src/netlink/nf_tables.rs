//! What the kernel says about nftables. None of it lists a set, so none of it slows with a large one.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use netlink_sys::protocols::NETLINK_NETFILTER;
use netlink_sys::{AsyncSocket, AsyncSocketExt, TokioSocket};
use nix::sys::socket::{setsockopt, sockopt};
use ruleset::TABLE;

use super::{Attributes, BUFFER, DUMP, INET, Netlink, attribute, messages};

pub(super) const SUBSYSTEM: u16 = 10 << 8;
pub(super) const GET_TABLE: u16 = SUBSYSTEM | 1;
const DELETE_TABLE: u16 = SUBSYSTEM | 2;
const NEW_GENERATION: u16 = SUBSYSTEM | 15;
const GET_GENERATION: u16 = SUBSYSTEM | 16;
const GET_OBJECT: u16 = SUBSYSTEM | 19;
const NOTIFICATIONS: u32 = 7;
/// Every message about a table or something in it names the table in this attribute.
pub(super) const TABLE_NAME: u16 = 1;
const CHANGED_TABLE: &str = "changed the table";
const MAX_NAMED_CHANGES: usize = 8;
/// Room for notifications that wait to be read. It is taken only while they do.
const WATCH_BUFFER: usize = 2 << 20;

fn in_our_table() -> Vec<u8> {
    in_table(INET, TABLE)
}

/// The start of a request that is about one table.
pub(super) fn in_table(family: u8, table: &str) -> Vec<u8> {
    [
        vec![family, 0, 0, 0],
        attribute(TABLE_NAME, format!("{table}\0").as_bytes()),
    ]
    .concat()
}

pub(super) fn is_ours(body: &[u8]) -> bool {
    body.first() == Some(&INET) && Attributes::after(4, body).text(TABLE_NAME) == Some(TABLE)
}

pub(crate) fn has_table() -> io::Result<bool> {
    match Netlink::netfilter()?.request(GET_TABLE, 0, &in_our_table(), |_, _| {}) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        found => found.map(|()| true),
    }
}

/// The packets of each named counter in our table.
pub(crate) fn counters() -> io::Result<BTreeMap<String, u64>> {
    const NAME: u16 = 2;
    const TYPE: u16 = 3;
    const DATA: u16 = 4;
    const PACKETS: u16 = 2;
    const COUNTER: u32 = 1;

    let mut counters = BTreeMap::new();
    let request = [in_our_table(), attribute(TYPE, &COUNTER.to_be_bytes())].concat();
    Netlink::netfilter()?.request(GET_OBJECT, DUMP, &request, |_, body| {
        let object = Attributes::after(4, body);
        let packets = object
            .get(DATA)
            .and_then(|data| data.bytes(PACKETS))
            .map(u64::from_be_bytes);
        counters.extend(object.text(NAME).map(str::to_owned).zip(packets));
    })?;

    Ok(counters)
}

/// Every transaction, in any table, adds one to it.
pub(crate) fn generation() -> io::Result<u32> {
    let mut generation = 0;
    Netlink::netfilter()?.request(GET_GENERATION, 0, &[0; 4], |_, body| {
        generation = Attributes::after(4, body).number(1).unwrap_or(0)
    })?;
    Ok(generation)
}

/// Hears of changes to our table, and tells ours from others' by counting transactions. Process
/// ids would not do: they differ between namespaces, and `nft` may be a wrapper.
pub(crate) struct TableWatch {
    socket: TokioSocket,
    buffer: Vec<u8>,
    /// What the transaction that is being heard has done to our table.
    changes: BTreeSet<String>,
    /// The transactions that touched our table, in words.
    transactions_seen: Vec<String>,
    missed_some: bool,
    /// As our own change began: the generation, the length of `heard`, and `missed_some`.
    before: (Option<u32>, usize, bool),
    was_in_doubt: bool,
    /// Our own change is under way.
    in_own_change: bool,
}

/// Why the table cannot be trusted.
pub(crate) enum Drift {
    Changed(String),
    /// Others' changes came too fast to follow, and may or may not have been to our table.
    Unknown,
}

impl TableWatch {
    pub(crate) fn start() -> io::Result<Self> {
        let mut socket = TokioSocket::new(NETLINK_NETFILTER)?;
        socket.socket_mut().bind_auto()?;
        socket.socket_ref().add_membership(NOTIFICATIONS)?;

        // Only the machine's own root may go past `rmem_max`.
        if setsockopt(socket.socket_ref(), sockopt::RcvBufForce, &WATCH_BUFFER).is_err() {
            socket.socket_ref().set_rx_buf_sz(WATCH_BUFFER as i32)?;
        }

        let (changes, transactions_seen) = Default::default();
        Ok(Self {
            socket,
            buffer: Vec::with_capacity(BUFFER),
            changes,
            transactions_seen,
            missed_some: false,
            before: (None, 0, false),
            was_in_doubt: false,
            in_own_change: false,
        })
    }

    /// Waits until someone else has changed, or may have changed, our table.
    pub(crate) async fn drift(&mut self) -> Drift {
        loop {
            self.drain();

            if !self.transactions_seen.is_empty() {
                self.missed_some = false;
                return Drift::Changed(std::mem::take(&mut self.transactions_seen).join("; "));
            }

            if std::mem::take(&mut self.missed_some) {
                return Drift::Unknown;
            }

            self.buffer.clear();
            let received = self.socket.recv(&mut self.buffer).await;
            self.read_buffer(received.is_ok());
        }
    }

    pub(crate) fn begin_own_change(&mut self, is_large: bool) {
        let generation = generation().ok();
        self.drain();
        self.in_own_change = true;
        self.before = (generation, self.transactions_seen.len(), self.missed_some);

        self.missed_some = is_large
            && self
                .socket
                .socket_ref()
                .drop_membership(NOTIFICATIONS)
                .is_ok();
    }

    /// `transactions` leaves out those that only add the table, which may or may not change it.
    pub(crate) fn end_own_change(&mut self, transactions: usize) {
        self.socket.socket_ref().add_membership(NOTIFICATIONS).ok();
        self.drain();
        self.in_own_change = false;
        self.changes.clear();

        let (generation_before, seen_before, missed_before) = self.before;
        let all = generation_before
            .zip(generation().ok())
            .map(|(before, now)| now.wrapping_sub(before) as usize);
        let is_in_doubt = self.missed_some && all.is_none_or(|all| all > transactions);

        if self.transactions_seen.len() - seen_before <= transactions {
            self.transactions_seen.truncate(seen_before);
        }

        // On a host where other tables change all the time, a second doubt would lead to a third.
        self.missed_some = missed_before || is_in_doubt && !self.was_in_doubt;
        self.was_in_doubt = is_in_doubt;
    }

    /// Takes in all that is waiting.
    fn drain(&mut self) {
        loop {
            self.buffer.clear();
            match self.socket.socket_ref().recv(&mut self.buffer, 0) {
                Err(error) if error.raw_os_error() != Some(nix::libc::ENOBUFS) => return,
                received => self.read_buffer(received.is_ok()),
            }
        }
    }

    /// Reads the buffer, unless the kernel has had to drop notifications.
    fn read_buffer(&mut self, received: bool) {
        self.missed_some |= !received;

        for (kind, body) in messages(&self.buffer) {
            if kind == NEW_GENERATION && !self.changes.is_empty() {
                let process = Attributes::after(4, body).text(3).unwrap_or("a process");
                let changes: Vec<String> = std::mem::take(&mut self.changes).into_iter().collect();
                if !(self.in_own_change && changes == [CHANGED_TABLE]) {
                    self.transactions_seen
                        .push(format!("{process} {}", changes.join(", ")));
                }
            } else if is_ours(body) && kind == DELETE_TABLE {
                self.changes = ["deleted the table".to_owned()].into();
            } else if is_ours(body) && self.changes.len() < MAX_NAMED_CHANGES {
                self.changes
                    .extend(describe(kind, Attributes::after(4, body)));
            }
        }
    }
}

/// None for a set without a name of its own, which comes and goes with its rule.
fn describe(kind: u16, message: Attributes<'_>) -> Option<String> {
    const DORMANT: u32 = 1;

    let (what, name) = match kind & 0xff {
        0 if message.number(2).is_some_and(|flags| flags & DORMANT != 0) => {
            return Some("made the table dormant".to_owned());
        }
        0 => return Some(CHANGED_TABLE.to_owned()),
        3 => ("added or changed the chain", 3),
        5 => ("deleted the chain", 3),
        6 => ("added a rule to", 2),
        8 => ("deleted rules from", 2),
        9 => ("added the set", 2),
        11 => ("deleted the set", 2),
        12 => ("added elements to", 2),
        14 => ("deleted elements from", 2),
        _ => ("changed", 2),
    };

    let name = message.text(name).unwrap_or("?");
    (!name.starts_with("__")).then(|| format!("{what} {name}"))
}

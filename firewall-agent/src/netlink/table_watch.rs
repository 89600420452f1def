//! Notices when another program changes our table.
//!
//! Our own changes are told from others' by counting transactions. Process ids would not do: they
//! differ between namespaces, and `nft` may be a wrapper.

use std::collections::BTreeSet;
use std::io;

use netlink_sys::protocols::NETLINK_NETFILTER;
use netlink_sys::{AsyncSocket, AsyncSocketExt, TokioSocket};
use nix::sys::socket::{setsockopt, sockopt};

use super::nf_tables::{self, Generation, SUBSYSTEM, is_dormant, is_ours};
use super::{Attributes, BUFFER, messages};

const DELETE_TABLE: u16 = SUBSYSTEM | 2;
/// The message that ends each transaction.
const NEW_GENERATION: u16 = SUBSYSTEM | 15;
/// The multicast group of nftables.
const NOTIFICATIONS: u32 = 7;

const CHANGED_TABLE: &str = "changed the table";
const MAX_NAMED_CHANGES: usize = 8;
/// Room for notifications that wait to be read. It is taken only while they do.
const WATCH_BUFFER: usize = 2 << 20;
/// Notifications are off while a larger change of ours goes in, as they would slow it.
const LARGE_CHANGE_BYTES: usize = 100_000;

pub(crate) struct TableWatch {
    socket: TokioSocket,
    buffer: Vec<u8>,
    /// What the transaction whose messages are being read has done to our table.
    changes: BTreeSet<String>,
    /// A description of each finished transaction that touched our table.
    transactions: Vec<String>,
    /// Whether notifications have been lost.
    missed_some: bool,
    in_own_change: bool,
    before_own_change: Checkpoint,
    /// Whether others may have changed the table unnoticed during our last change.
    was_in_doubt: bool,
}

/// Where the watch stood as our own change began.
#[derive(Clone, Copy, Default)]
struct Checkpoint {
    generation: Option<Generation>,
    transactions: usize,
    missed_some: bool,
}

/// Why the table cannot be trusted.
pub(crate) enum Drift {
    /// Another program has changed it, as described here.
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

        Ok(Self {
            socket,
            buffer: Vec::with_capacity(BUFFER),
            changes: BTreeSet::new(),
            transactions: Vec::new(),
            missed_some: false,
            in_own_change: false,
            before_own_change: Checkpoint::default(),
            was_in_doubt: false,
        })
    }

    /// Waits until someone else has changed, or may have changed, our table.
    pub(crate) async fn drift(&mut self) -> Drift {
        loop {
            self.drain();

            if !self.transactions.is_empty() {
                self.missed_some = false;
                return Drift::Changed(std::mem::take(&mut self.transactions).join("; "));
            }

            if std::mem::take(&mut self.missed_some) {
                return Drift::Unknown;
            }

            self.buffer.clear();
            let received = self.socket.recv(&mut self.buffer).await;
            self.missed_some |= received.is_err();
            self.read_buffer();
        }
    }

    /// To be called before we give `nft` so many bytes.
    pub(crate) fn begin_own_change(&mut self, bytes: usize) {
        let generation = nf_tables::generation().ok();
        self.drain();

        self.in_own_change = true;
        self.before_own_change = Checkpoint {
            generation,
            transactions: self.transactions.len(),
            missed_some: self.missed_some,
        };

        self.missed_some = false;
        if bytes > LARGE_CHANGE_BYTES {
            let unsubscribed = self.socket.socket_ref().drop_membership(NOTIFICATIONS);
            self.missed_some = unsubscribed.is_ok();
        }
    }

    /// To be called after our `own_transactions`. That count leaves out those that only add the
    /// table, which may or may not change it.
    pub(crate) fn end_own_change(&mut self, own_transactions: usize) {
        self.socket.socket_ref().add_membership(NOTIFICATIONS).ok();
        self.drain();
        self.in_own_change = false;
        self.changes.clear();

        let before = self.before_own_change;
        let in_all_tables = before
            .generation
            .zip(nf_tables::generation().ok())
            .map(|(then, now)| now.transactions_since(then));
        let is_in_doubt =
            self.missed_some && in_all_tables.is_none_or(|all| all > own_transactions);

        if self.transactions.len() - before.transactions <= own_transactions {
            self.transactions.truncate(before.transactions);
        }

        // On a host where other tables change all the time, a second doubt would lead to a third.
        self.missed_some = before.missed_some || is_in_doubt && !self.was_in_doubt;
        self.was_in_doubt = is_in_doubt;
    }

    /// Reads every notification that is waiting.
    fn drain(&mut self) {
        loop {
            self.buffer.clear();
            match self.socket.socket_ref().recv(&mut self.buffer, 0) {
                Ok(_) => self.read_buffer(),
                Err(error) if error.raw_os_error() == Some(nix::libc::ENOBUFS) => {
                    self.missed_some = true;
                }
                Err(_) => return,
            }
        }
    }

    fn read_buffer(&mut self) {
        const PROCESS_NAME: u16 = 3;

        for (kind, body) in messages(&self.buffer) {
            let message = Attributes::of_netfilter(body);

            if kind == NEW_GENERATION && !self.changes.is_empty() {
                let process = message.text(PROCESS_NAME).unwrap_or("a process");
                let changes: Vec<String> = std::mem::take(&mut self.changes).into_iter().collect();
                if !(self.in_own_change && changes == [CHANGED_TABLE]) {
                    self.transactions
                        .push(format!("{process} {}", changes.join(", ")));
                }
            } else if is_ours(body) && kind == DELETE_TABLE {
                self.changes = ["deleted the table".to_owned()].into();
            } else if is_ours(body) && self.changes.len() < MAX_NAMED_CHANGES {
                self.changes.extend(describe(kind, message));
            }
        }
    }
}

/// The change that a notification stands for. `None` for an anonymous set, which comes and goes
/// with its rule. The numbers are those of `nf_tables_msg_types` in the kernel's `nf_tables.h`.
fn describe(kind: u16, message: Attributes<'_>) -> Option<String> {
    let (change, name_attribute) = match kind & 0xff {
        0 if is_dormant(message) => return Some("made the table dormant".to_owned()),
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

    let name = message.text(name_attribute).unwrap_or("?");
    (!name.starts_with("__")).then(|| format!("{change} {name}"))
}

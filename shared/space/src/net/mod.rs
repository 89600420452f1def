//! Spaces across machines, over QUIC, and local administration over a Unix socket.
//!
//! A connection opens with one hello that authenticates the dialer. After it each operation has a
//! stream of its own. A dialer may host a space too, which the listener then reaches over the same
//! connection; each side enforces its own policy.

mod dial;
mod link;
mod listen;
mod prescan;
mod quic;
mod registry;
mod serve;
mod socket_path;
mod udp;
mod unix;
mod wire;

pub use self::dial::{Dialer, resolve, resolve_all};
pub use self::link::Link;
pub use self::listen::{Gate, Listener};
pub use self::quic::{Certified, SERVER_NAME};
pub(crate) use self::registry::ConnectionRegistry;
pub use self::unix::AdminSocket;
pub(crate) use self::wire::{Call, Envelope, Operate, Stream, TransactionNumber, Verdict};

//! Sets of packets, with exact union, intersection and difference.
//!
//! - `field` lists what a rule can match on: addresses, service, interfaces, state and so on.
//! - `diagram` stores a [`Set`] as a decision diagram over those fields, and combines sets.
//! - `packet_sets` builds the set for a value of a configuration, such as a list of networks.
//! - `point` and `example` pick one packet out of a set, to search with or to show.
//!
//! Some matches depend on run-time state: a rate limit, a recent list, the address that a
//! masquerade picks. Each of those is an *unknown*: one more field of the packet, true or false.
//! A packet that is in a set for only some values of the unknowns "may" be in it.

mod diagram;
mod example;
mod field;
mod interface_names;
mod packet_sets;
mod point;

pub(super) use diagram::{Budgeted, Diagrams, OverBudget, Set};
pub(super) use field::{Field, FieldSet, Level, Value, absent};
pub(super) use interface_names::pattern_span;
pub(super) use packet_sets::{PacketSets, UnknownKey};
pub(super) use point::Point;

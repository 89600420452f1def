//! Sets of packets.

mod diagram;
mod field;
mod interface_names;
mod packet_sets;
mod point;

pub(super) use diagram::{Budgeted, Checkpoint, Diagrams, OverBudget, Set};
pub(super) use field::{Field, FieldSet, Level, Value};
pub(super) use interface_names::pattern_span;
pub(super) use packet_sets::{PacketSets, absent};
pub(super) use point::Point;

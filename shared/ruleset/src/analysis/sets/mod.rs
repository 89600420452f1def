//! Sets of packets.

mod diagram;
mod field;
mod names;
mod point;
mod space;

pub(super) use diagram::{Budgeted, Diagrams, Mark, OverBudget, Set};
pub(super) use field::{Field, Level, Levels, Value};
pub(super) use names::pattern_span;
pub(super) use point::Point;
pub(super) use space::{Space, absent};

//! Exact reasoning over sets of packets. docs/analysis.md tells what it finds, and how.

mod accepted;
mod check;
mod describe;
mod diff;
mod failsafe;
mod pipeline;
mod sets;
mod title;

pub use accepted::accepted_among;
pub use check::{Finding, FindingKind, Severity, check};
pub use diff::{Change, ChangeKind, diff};
pub use failsafe::overridden_by_failsafe;
pub use title::group_title;

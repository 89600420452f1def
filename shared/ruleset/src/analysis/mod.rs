//! Static analysis of firewall rules: what is wrong with a configuration, and what a change does.
//!
//! - [`check()`] proves a configuration's tests, and finds shadowed and redundant rules, exposed
//!   ports and other likely mistakes.
//! - [`diff()`] says which traffic two rule sets treat differently.
//! - [`accepted_among`], [`overridden_by_failsafe`] and [`group_title`] answer the smaller
//!   questions that come up in a deployment's plan.
//!
//! The analysis works on sets of packets, not on samples, so its answers are exact. Where a verdict
//! depends on run-time state, such as a rate limit, it says "may". Work is counted in steps against
//! a budget, so the same input always gets the same answer. `docs/analysis.md` is the user's guide.

// Read from the bottom up: `sets` holds sets of packets as decision diagrams, `pipeline` turns a
// rule set into first-match lists over those sets, and the other modules ask questions of them.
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

//! The Secure Service Space of Craß et al.: a tuple space in which one policy language guards
//! both services and data. It knows nothing of firewalls.
//!
//! A [`Space`] holds containers. A [`Handle`] operates on a local or remote space as one subject.
//! The access rules in `policyC` decide, entry by entry, what that subject may do.
//!
//! ```
//! use serde_json::json;
//! use space::{Attributes, ContainerSpec, Entry, Policy, Query, Space, Timeout};
//!
//! # #[tokio::main] async fn main() -> space::Result<()> {
//! let space = Space::builder().open()?;
//! let system = space.system();
//! system.create_container(ContainerSpec::standard("noteC")).await?;
//! system.load_policy(&Policy::parse("example", "
//!     RULE ownNotes
//!     SUBJECTS: [localAccess: delegation]
//!     RESOURCES: noteC
//!     SCOPE: label($DA.userId)
//!     EFFECT: PERMIT")?).await?;
//!
//! let notes = ["eva", "max"].map(|user| Entry::new("Note", json!("hello")).with_label(user));
//! system.write("noteC", notes, Timeout::ZERO).await?;
//!
//! let eva = system.on_behalf_of(&Attributes::new().with("userId", "eva"));
//! assert_eq!(eva.read("noteC", &Query::all(), Timeout::ZERO).await?.len(), 1);
//! # Ok(()) }
//! ```
#![warn(missing_docs)]

mod aspect;
mod attributes;
mod authentication;
mod context;
mod coordinator;
mod engine;
mod entry;
mod error;
mod execute;
mod handle;
mod limits;
mod logic;
pub mod net;
mod operation;
mod packed;
mod policy;
mod policy_admin;
mod policy_cases;
mod query;
mod quota;
mod random;
pub mod service;
mod session;
mod space;
mod store;
mod syntax;
mod time;
mod tls;
mod token;
mod transaction;

pub use aspect::{Aspect, AspectId};
pub use attributes::Attributes;
pub use context::Context;
pub use coordinator::{ContainerSpec, Coordinator};
pub use entry::{Entry, EntryId};
pub use error::{Error, ErrorDetail, ErrorKind, Result};
pub use handle::Handle;
pub use operation::{Change, Operation, OperationKind, Timeout};
pub use policy::{
    Action, Combiner, Effect, Explanation, POLICY, Policy, Question, Rule, RuleOutcome, Stage,
};
pub use policy_cases::CaseReport;
pub use query::Query;
pub use session::{Credential, Identity};
pub use space::{Builder, Space};
pub use store::Storage;
pub use syntax::quote;
pub use token::{Token, TokenKey};
pub use transaction::Transaction;

/// The result of a read or take.
pub type Entries = Vec<std::sync::Arc<Entry>>;

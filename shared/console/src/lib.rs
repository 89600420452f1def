//! What the three programs have in common on the command line.
#![warn(missing_docs)]

mod arguments;
mod check;
mod entries;
mod exit;
mod journal;
mod layout;
mod logging;
mod manuals;
mod output;
mod policy;
mod process;
mod settings;
mod state_dir;
mod unit;

pub use arguments::{Invitation, Password, parse_network};
pub use check::PolicyCheck;
pub use entries::SpaceCommand;
pub use exit::{Reported, exit};
pub use layout::{note, table};
pub use logging::start_logging;
pub use manuals::Manuals;
pub use output::{Output, print};
pub use policy::PolicyCommand;
pub use process::{start_again, stop_signal};
pub use settings::{LogFormat, Span};
pub use state_dir::Access;
pub use unit::Unit;

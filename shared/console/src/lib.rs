//! What the three programs have in common on the command line.

mod check;
mod entries;
mod exit;
mod logging;
mod output;
mod policy;

pub use check::PolicyCheck;
pub use entries::SpaceCommand;
pub use exit::{Reported, exit};
pub use logging::start_logging;
pub use output::{Output, print};
pub use policy::PolicyCommand;

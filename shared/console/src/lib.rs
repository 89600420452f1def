//! What the three programs have in common on the command line.

mod exit;
mod logging;
mod output;

pub use exit::{Reported, exit};
pub use logging::start_logging;
pub use output::{Output, print};

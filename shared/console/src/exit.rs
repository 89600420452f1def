//! From a command's outcome to the exit status.

use std::process::ExitCode;

use space::ErrorKind;
use tracing::Level;

use crate::journal::LevelWriter;

/// A failure that the command's own output has already described.
#[derive(Debug)]
pub struct Reported;

impl std::fmt::Display for Reported {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("the command failed")
    }
}

impl std::error::Error for Reported {}

/// Prints the error, unless it is [`Reported`], and picks the exit status: 0 for success, 3 for
/// denied or not logged in, 4 for unreachable, and 1 for any other failure.
pub fn exit(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };

    if !error.is::<Reported>() {
        LevelWriter(Level::ERROR).print(&text::printable_lines(&format!("error: {error:#}")));
    }

    let cause = error
        .chain()
        .find_map(|cause| cause.downcast_ref::<space::Error>());
    ExitCode::from(match cause.map(space::Error::kind) {
        Some(ErrorKind::Denied | ErrorKind::Unauthenticated) => 3,
        Some(ErrorKind::Unreachable) => 4,
        _ => 1,
    })
}

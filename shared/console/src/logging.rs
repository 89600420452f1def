//! Logs, on standard error.

use std::io::{self, IsTerminal};

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::journal;

/// Starts logging to standard error what `RUST_LOG` asks for, or else what is at least at `level`.
/// With `json`, each line is a JSON object.
pub fn start_logging(level: &str, json: bool) {
    let asked = std::env::var("RUST_LOG")
        .ok()
        .filter(|asked| !asked.is_empty());
    let filter: Targets = asked
        .and_then(|asked| asked.parse().ok())
        .or(level.parse().ok())
        .unwrap_or_default();

    let coloured = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let logger = tracing_subscriber::registry().with(filter);
    let lines = tracing_subscriber::fmt::layer().with_writer(journal::StandardError);

    // A second call leaves the first logger in place.
    if json {
        logger.with(lines.json()).try_init().ok();
    } else if *journal::IS_CONNECTED {
        // The journal has the time and the priority itself.
        let plain = lines.with_ansi(false).with_target(false).with_level(false);
        logger.with(plain.without_time()).try_init().ok();
    } else {
        let text = lines.with_ansi(coloured).with_target(false);
        logger.with(text).try_init().ok();
    }
}

//! Logs, on standard error.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

/// Starts logging what `RUST_LOG` asks for, or else what is at least at `level`.
pub fn start_logging(level: &str, json: bool) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let coloured = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    // A second call leaves the first logger in place.
    match json {
        true => logger.json().try_init().ok(),
        false => logger.with_ansi(coloured).with_target(false).try_init().ok(),
    };
}

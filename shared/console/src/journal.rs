//! Standard error as systemd's journal reads it: each line starts with its priority.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

/// Whether standard error leads to the journal. `JOURNAL_STREAM` being set is not enough, since a
/// child whose output was redirected inherits it.
pub(crate) static IS_CONNECTED: LazyLock<bool> = LazyLock::new(|| {
    let Ok(journal) = std::env::var("JOURNAL_STREAM") else {
        return false;
    };

    let stderr = io::stderr().as_fd().try_clone_to_owned();
    stderr
        .and_then(|descriptor| std::fs::File::from(descriptor).metadata())
        .is_ok_and(|own| journal == format!("{}:{}", own.dev(), own.ino()))
});

/// Makes a [`LevelWriter`] for each thing that is logged.
pub(crate) struct StandardError;

/// Writes whole messages of one level.
pub(crate) struct LevelWriter(pub(crate) Level);

impl MakeWriter<'_> for StandardError {
    type Writer = LevelWriter;

    fn make_writer(&self) -> LevelWriter {
        LevelWriter(Level::INFO)
    }

    fn make_writer_for(&self, metadata: &Metadata<'_>) -> LevelWriter {
        LevelWriter(*metadata.level())
    }
}

impl LevelWriter {
    pub(crate) fn print(mut self, text: &str) {
        self.write_all(format!("{text}\n").as_bytes()).ok();
    }
}

impl Write for LevelWriter {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        let prefix: &[u8] = match self.0 {
            _ if !*IS_CONNECTED => b"",
            Level::ERROR => b"<3>",
            Level::WARN => b"<4>",
            Level::INFO => b"<6>",
            _ => b"<7>",
        };

        let lines = message.split_inclusive(|&byte| byte == b'\n');
        let prefixed: Vec<&[u8]> = lines.flat_map(|line| [prefix, line]).collect();

        io::stderr().write_all(&prefixed.concat())?;
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

//! Standard error as systemd's journal reads it: each line starts with its priority.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

/// Whether standard error leads to the journal. A child that was redirected still has the variable.
pub(crate) static IS_CONNECTED: LazyLock<bool> = LazyLock::new(|| {
    let own = io::stderr()
        .as_fd()
        .try_clone_to_owned()
        .map(std::fs::File::from);

    let own = own.and_then(|file| file.metadata());

    std::env::var("JOURNAL_STREAM")
        .is_ok_and(|stream| own.is_ok_and(|own| stream == format!("{}:{}", own.dev(), own.ino())))
});

/// Makes a [`Record`] for each thing that is logged.
pub(crate) struct StandardError;

/// Writes whole messages of one level.
pub(crate) struct Record(pub(crate) Level);

impl MakeWriter<'_> for StandardError {
    type Writer = Record;

    fn make_writer(&self) -> Record {
        Record(Level::INFO)
    }

    fn make_writer_for(&self, metadata: &Metadata<'_>) -> Record {
        Record(*metadata.level())
    }
}

impl Record {
    pub(crate) fn print(mut self, text: &str) {
        self.write_all(format!("{text}\n").as_bytes()).ok();
    }
}

impl Write for Record {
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

        io::stderr()
            .write_all(&prefixed.concat())
            .map(|()| message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

//! The `space write`, `read` and `take` commands.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use serde_json::Value;
use space::{Entry, Handle, Query};

use crate::Output;

/// Operations on containers, under the caller's own rights.
#[derive(Debug, clap::Subcommand)]
#[non_exhaustive]
pub enum SpaceCommand {
    /// Write an entry to a container
    Write(Write),
    /// Show the entries that a query selects
    Read(Select),
    /// Remove and show the entries that a query selects
    Take(Select),
}

#[derive(Debug, clap::Args)]
pub struct Write {
    /// The container's name
    container: String,
    /// The entry's type
    #[arg(long = "type", value_name = "TYPE")]
    type_name: String,
    #[command(flatten)]
    coordination: Coordination,
    /// The entry's value, or - to read it from standard input
    #[arg(value_name = "JSON", allow_negative_numbers = true)]
    value: String,
    #[command(flatten)]
    options: Options,
}

#[derive(Debug, clap::Args)]
pub struct Select {
    /// The container's name
    container: String,
    /// A chain of selectors, such as 'type(Warning, 1)', 'label(a) | fifo(2)' or 'any(ALL)'
    query: String,
    #[command(flatten)]
    options: Options,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Coordination {
    /// The entry's key, unique in its container
    #[arg(long)]
    key: Option<String>,
    /// A label of the entry; may be repeated
    #[arg(long = "label", value_name = "LABEL")]
    labels: Vec<String>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Parameters {
    /// Gives $NAME a value; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    pub(crate) context: Vec<(String, String)>,
}

#[derive(Debug, clap::Args)]
struct Options {
    /// How long to block, such as 5s, or `forever`
    #[arg(long, default_value = "0s", value_parser = parse_timeout)]
    timeout: space::Timeout,
    #[command(flatten)]
    parameters: Parameters,
}

impl SpaceCommand {
    /// Runs the command on `space`, and prints its result.
    pub async fn run(self, space: &Handle, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Write(write) => write.run(space, output).await,
            Self::Read(select) => select.run(Mode::Read, space, output).await,
            Self::Take(select) => select.run(Mode::Take, space, output).await,
        }
    }
}

impl Write {
    async fn run(self, space: &Handle, output: Output) -> anyhow::Result<()> {
        let entry = self.coordination.entry(self.type_name, &self.value)?;
        self.options
            .apply(space)
            .write(&self.container, [entry], self.options.timeout)
            .await?;
        output.report(&serde_json::json!({ "written": 1 }), || "")
    }
}

/// Whether a [`Select`] leaves its entries or removes them.
enum Mode {
    Read,
    Take,
}

impl Select {
    async fn run(self, mode: Mode, space: &Handle, output: Output) -> anyhow::Result<()> {
        let query: Query = self.query.parse()?;
        let space = self.options.apply(space);
        let timeout = self.options.timeout;
        let selected = match mode {
            Mode::Read => space.read(&self.container, &query, timeout).await,
            Mode::Take => space.take(&self.container, &query, timeout).await,
        };

        let entries = selected.map_err(with_entries_in_doubt)?;

        output.report(&entries, || {
            entry_lines(entries.iter().map(|entry| &**entry))
        })
    }
}

impl Coordination {
    pub(crate) fn entry(self, type_name: String, json: &str) -> anyhow::Result<Entry> {
        let value: serde_json::Result<Value> = match json {
            "-" => text::read(Path::new("-"))?.parse(),
            json => json.parse(),
        };

        let value = value.context(r#"the value is not JSON, such as '{"n": 1}' or '"text"'"#)?;
        let mut entry = Entry::new(type_name, value);
        entry.key = self.key;
        entry.labels = self.labels;

        Ok(entry)
    }
}

impl Options {
    /// A handle that has the `--context` values.
    fn apply(&self, space: &Handle) -> Handle {
        let mut space = space.clone();
        for (name, value) in &self.parameters.context {
            space = space.with_context(name, value);
        }
        space
    }
}

/// Shows the entries of a broken take in its error, since that may be their only copy.
fn with_entries_in_doubt(error: space::Error) -> anyhow::Error {
    if error.in_doubt().is_empty() {
        return error.into();
    }

    let doubtful = entry_lines(error.in_doubt());
    anyhow::Error::new(error).context(format!(
        "these entries may or may not have been removed:\n{doubtful}"
    ))
}

/// A line for each entry, which nothing in the entry can break in two.
fn entry_lines<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> String {
    let line = |entry: &Entry| {
        let key = entry.key.iter().map(|key| format!(" key={key}"));
        let labels = entry.labels.iter().map(|label| format!(" label={label}"));
        let coordination: String = key.chain(labels).collect();
        let line = format!("{}{coordination} {}", entry.type_name, entry.value);
        format!("{}\n", text::printable(&line))
    };

    entries.into_iter().map(line).collect()
}

fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => Err("expected NAME=VALUE"),
    }
}

fn parse_timeout(text: &str) -> Result<space::Timeout, humantime::DurationError> {
    match text {
        "forever" => Ok(space::Timeout::FOREVER),
        "0" => Ok(Duration::ZERO.into()),
        _ => humantime::parse_duration(text).map(Into::into),
    }
}

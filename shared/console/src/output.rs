//! Results on standard output, for people or as JSON.

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;

/// The `--json` flag.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Output {
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl Output {
    /// Prints `value` as one line of JSON, or else what `text` gives.
    pub fn report<T: Display>(
        self,
        value: &impl Serialize,
        text: impl FnOnce() -> T,
    ) -> anyhow::Result<()> {
        if self.json {
            write_line(&json_line(value)?)
        } else {
            print(text())
        }
    }
}

/// Prints text, without control characters, and ends its last line. Empty text prints nothing.
pub fn print(text: impl Display) -> anyhow::Result<()> {
    match text.to_string().trim_end_matches('\n') {
        "" => Ok(()),
        text => write_line(&text::printable_lines(text)),
    }
}

/// Serialises to one line that is safe to print. JSON lets some control characters through as they
/// are, so those are escaped too.
fn json_line(value: &impl Serialize) -> serde_json::Result<String> {
    let line = serde_json::to_string(value)?;
    if text::printable(&line) == line {
        return Ok(line);
    }

    let escape = |character: char| match character.to_string() {
        plain if text::printable(&plain) == plain => plain,
        _ => format!("\\u{:04x}", u32::from(character)),
    };

    Ok(line.chars().map(escape).collect())
}

fn write_line(line: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout().lock(), "{line}") {
        // As for any Unix tool, a closed pipe is no failure.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(0),
        written => Ok(written?),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn json_keeps_its_meaning_and_holds_no_control_character() {
        let text = "a\x1b\u{9b}\u{202e}é";
        let line = super::json_line(&text).unwrap();
        assert_eq!(line, r#""a\u001b\u009b\u202eé""#);
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), text);
    }
}

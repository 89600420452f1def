//! Tables, and remarks beside the result.

use std::fmt::Display;

use tracing::Level;

use crate::journal::LevelWriter;

/// Lines up rows under their headings, as text that is safe to print. A column is padded to 80
/// characters at most, and a longer cell is not cut.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let printable =
        |row: [String; N]| row.map(|cell| text::printable(&cell.replace('\n', " ")).into_owned());
    let rows: Vec<[String; N]> = [headings.map(str::to_owned)]
        .into_iter()
        .chain(rows)
        .map(printable)
        .collect();

    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });

    let line = |row: &[String; N]| {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  ", width = width.min(80)));
        format!("{}\n", cells.collect::<String>().trim_end())
    };

    rows.iter().map(line).collect()
}

/// Prints progress or a warning on standard error. In the journal, text that begins with `warning:`
/// has that priority.
pub fn note(text: impl Display) {
    let text = text.to_string();
    let level = if text.starts_with("warning:") {
        Level::WARN
    } else {
        Level::INFO
    };

    LevelWriter(level).print(&text::printable_lines(&text));
}

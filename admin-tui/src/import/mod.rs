//! `admin-tui import`: turns a host's iptables or nftables rules into a configuration folder.

mod includes;
mod machine;
mod wildcard;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use ruleset::Folder;
use ruleset::import::{self, Import, Remark};
use serde::Serialize;

use self::machine::LocalMachine;
use crate::client::wording::counted;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// One host's dumps: iptables-save, ip6tables-save, ipset save, nftables.conf or `nft -j list
    /// ruleset`. `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The id that the firewall gets
    #[arg(long, value_name = "ID")]
    firewall: String,
    /// The configuration folder to make, or to add the firewall to
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Write what can be expressed, and mark each gap in place
    #[arg(long)]
    partial: bool,
}

#[derive(Serialize)]
struct Report<'a> {
    firewall: &'a str,
    /// Nothing is left out.
    whole: bool,
    rules: usize,
    /// Empty if the import failed.
    written: Vec<PathBuf>,
    gaps: &'a [Remark],
    notes: &'a [Remark],
}

impl Arguments {
    pub(crate) fn run(self, output: console::Output) -> anyhow::Result<()> {
        let dumps: Vec<_> = self
            .files
            .iter()
            .map(|path| includes::read_dump(path))
            .collect::<Result<_, _>>()?;

        let existing = if self.out.exists() {
            Folder::read(&self.out)?
        } else {
            Folder::default()
        };

        // Its own file is left out, so that an import that is run again can use the same names.
        let own_file = import::file_name(&self.firewall);
        let others = Folder::new(existing.files().filter(|(path, _)| *path != own_file))?;
        let import = import::import(&dumps, &self.firewall, &others, &LocalMachine)?;

        let may_write = self.partial || import.gaps.is_empty();
        let written = if may_write {
            self.write(&import)?
        } else {
            Vec::new()
        };
        if !output.json {
            print_remarks(&import, if may_write { "left out" } else { "error" });
        }

        let report = Report {
            firewall: &self.firewall,
            whole: import.gaps.is_empty(),
            rules: import.rules,
            written,
            gaps: &import.gaps,
            notes: &import.notes,
        };
        if !may_write {
            output.report(&report, String::new)?;
            bail!(
                "{} cannot be expressed, so nothing is written; --partial writes the rest and marks each gap",
                counted(import.gaps.len(), "line")
            );
        }

        output.report(&report, || {
            describe_written(&import, &self.out.join(&own_file))
        })
    }

    /// Writes the import's files, unless one exists and differs, and returns their paths.
    fn write(&self, import: &Import) -> anyhow::Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for (path, text) in import.folder.files() {
            let path = self.out.join(path);
            if path.exists() && text::read(&path)? != text {
                bail!(
                    "{} exists and differs; remove it, or import into another folder",
                    path.display()
                );
            }

            paths.push(path);
        }

        import
            .folder
            .write(&self.out)
            .context("the import is not written")?;

        Ok(paths)
    }
}

/// Prints the notes and the gaps to standard error, each gap after this label.
fn print_remarks(import: &Import, gap_label: &str) {
    let mut text = String::new();
    for note in &import.notes {
        text += &format!("note: {note}\n");
    }
    for gap in &import.gaps {
        text += &format!("{gap_label}: {gap}\n    {}\n", gap.text);
    }

    io::stderr()
        .write_all(text::printable_lines(&text).as_bytes())
        .ok();
}

fn describe_written(import: &Import, file: &Path) -> String {
    let wrote = format!(
        "Wrote {} to {}",
        counted(import.rules, "rule"),
        file.display()
    );
    match import.gaps.len() {
        0 => format!("{wrote}."),
        gaps => format!("{wrote}, with {} marked GAP.", counted(gaps, "place")),
    }
}

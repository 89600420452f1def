//! `admin-tui import`.

mod machine;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, bail};
use ruleset::Folder;
use ruleset::import::{self, Import, Remark};
use serde::Serialize;

use machine::LocalMachine;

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
            .map(|path| machine::read_dump(path))
            .collect::<Result<_, _>>()?;

        let existing = match self.out.exists() {
            true => Folder::read(&self.out)?,
            false => Folder::default(),
        };

        // An import that is run again must not take its own names for taken.
        let own = import::file_name(&self.firewall);
        let beside = Folder::new(existing.files().filter(|(path, _)| *path != own))?;
        let import = import::import(&dumps, &self.firewall, &beside, &LocalMachine)?;
        let writes = self.partial || import.gaps.is_empty();

        let written = if writes {
            self.write(&import)?
        } else {
            Vec::new()
        };

        let Import {
            rules, gaps, notes, ..
        } = &import;
        if !output.json {
            let lines = notes.iter().map(|note| format!("note: {note}\n"));
            let label = if writes { "left out" } else { "error" };
            let lines = lines.chain(
                gaps.iter()
                    .map(|gap| format!("{label}: {gap}\n    {}\n", gap.text)),
            );

            io::stderr()
                .write_all(text::printable_lines(&lines.collect::<String>()).as_bytes())
                .ok();
        }

        let report = Report {
            firewall: &self.firewall,
            whole: gaps.is_empty(),
            rules: *rules,
            written,
            gaps,
            notes,
        };

        output.report(&report, || match (writes, gaps.len()) {
            (false, _) => String::new(),
            (true, 0) => {
                format!(
                    "Wrote {} to {}.",
                    count(*rules, "rule"),
                    self.out.join(&own).display()
                )
            }
            (true, gaps) => format!(
                "Wrote {} to {}, with {} marked GAP.",
                count(*rules, "rule"),
                self.out.join(&own).display(),
                count(gaps, "place")
            ),
        })?;

        if !writes {
            bail!(
                "{} cannot be expressed, so nothing is written; --partial writes the rest and marks each gap",
                count(gaps.len(), "line")
            );
        }

        Ok(())
    }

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

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

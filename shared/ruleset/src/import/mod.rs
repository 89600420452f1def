//! Turns iptables and nftables rules into a configuration folder.
//!
//! Each format is read into an [`parsed::Parsed`]. Its rules are cut into `draft` that the
//! model can hold, its chains get their `layout`, and the result is written out and checked.

mod builtin;
mod draft;
mod hooks;
mod ipset;
mod iptables;
mod layout;
mod names;
mod nft;
mod objects;
mod owners;
mod parsed;
mod traffic;
mod write;

use std::fmt;

use serde::Serialize;

use crate::error::quoted;
use crate::model::check_name;
use crate::{Config, Flaw, Folder};
use layout::Layout;
pub use owners::owner;
use parsed::Parsed;

/// Each round takes at least one rule out.
const MAX_ROUNDS: usize = 500;

/// A file to import, already decoded.
#[derive(Clone, Debug)]
pub struct Dump {
    pub name: String,
    pub text: String,
}

/// What a file in nft's own syntax needs from the machine.
pub trait Machine {
    /// The files that `include "pattern"` in the file `from` stands for, in order.
    fn include(&self, from: &str, pattern: &str) -> Result<Vec<Dump>, String>;

    /// Loads the scripts in turn into an empty network namespace. Returns what `nft -j -p list
    /// ruleset` prints there, or else nft's errors.
    fn load(&self, scripts: &[String]) -> Result<String, String>;
}

/// The outcome of an import.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Import {
    /// The new files, with each gap marked in place.
    pub folder: Folder,
    /// How many rules they hold.
    pub rules: usize,
    /// What is left out because it cannot be expressed.
    pub gaps: Vec<Remark>,
    /// What is carried over with a difference, or needs a decision.
    pub notes: Vec<Remark>,
}

/// Something to say about a line of a dump.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Remark {
    pub file: String,
    pub line: usize,
    /// The line itself.
    pub text: String,
    pub reason: String,
}

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Iptables,
    Ipset,
    NftJson,
    Nft,
}

/// Translates one host's dumps into the firewall `id`. No name in the result clashes with one in
/// `beside`, the folder that it will join.
pub fn import(
    dumps: &[Dump],
    id: &str,
    beside: &Folder,
    machine: &dyn Machine,
) -> Result<Import, Flaw> {
    check_name(id)?;
    let mut parsed = Parsed::default();
    let mut dumps: Vec<(Format, &Dump)> = dumps
        .iter()
        .map(|dump| (format(&dump.text), dump))
        .collect();

    // Rules refer to sets.
    dumps.sort_by_key(|(format, _)| *format != Format::Ipset);
    let mut sets = ipset::Sets::default();
    for &(format, dump) in &dumps {
        match format {
            Format::Ipset => sets.read(dump, &mut parsed),
            Format::Iptables => iptables::read(dump, &mut sets, &mut parsed),
            Format::NftJson => nft::read_json(dump, &mut parsed)?,
            Format::Nft => {}
        }
    }

    let scripts: Vec<&Dump> = dumps
        .iter()
        .filter(|(format, _)| *format == Format::Nft)
        .map(|(_, dump)| *dump)
        .collect();

    if !scripts.is_empty() {
        nft::read_scripts(&scripts, machine, &mut parsed)?;
    }

    if parsed.tables.is_empty() && parsed.objects.is_empty() {
        let cause = parsed
            .gaps
            .first()
            .or(parsed.notes.first())
            .map(|gap| format!(": {gap}"))
            .unwrap_or_default();

        return Err(Flaw::new(format!("found no firewall rules{cause}"))
            .help("give the output of iptables-save, ip6tables-save, ipset save or `nft -j list ruleset`, or an nftables.conf"));
    }

    finish(Layout::new(parsed), id, beside)
}

/// The name of the file that an import of this firewall writes.
pub fn file_name(id: &str) -> String {
    format!("{}.toml", names::slug(id, "firewall"))
}

/// Whatever the model refuses becomes a gap, so the result is always a valid configuration.
fn finish(mut layout: Layout, id: &str, beside: &Folder) -> Result<Import, Flaw> {
    let existing = Config::parse(beside).unwrap_or_default();
    if existing.firewalls.contains_key(id) {
        return Err(
            Flaw::new(format!("the folder already has a firewall {}", quoted(id)))
                .help("remove it, or import into another folder"),
        );
    }

    for _ in 0..MAX_ROUNDS {
        let written = write::write(&layout, id, &existing);
        let folder = Folder::new(written.files).map_err(|error| Flaw::new(error.to_string()))?;
        let checked = Config::parse(&folder).and_then(|config| config.resolve(config.inventory()));
        let Err(errors) = checked else {
            return Ok(layout.into_import(folder));
        };

        for error in errors.diagnostics() {
            let Some((_, Some(location))) = written.locations.range(..=error.line()).next_back()
            else {
                return Err(Flaw::new(format!(
                    "cannot express these rules: {}",
                    error.message()
                )));
            };
            layout.leave_out(location, error.message());
        }
    }

    Err(Flaw::new("too many of these rules cannot be expressed"))
}

fn format(text: &str) -> Format {
    let mut lines = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'));

    let is_set = |line: &str| {
        let words: Vec<&str> = line.split_whitespace().take(3).collect();
        matches!(words[..], ["create" | "-N", _, kind] if kind.contains(':'))
    };

    match lines.clone().next() {
        Some(line) if line.starts_with('{') => Format::NftJson,
        Some(line) if line.starts_with(['*', ':', '[', '-']) && !is_set(line) => Format::Iptables,
        _ if lines.clone().any(|line| line.starts_with("{\"nftables\"")) => Format::NftJson,
        _ if lines.clone().any(is_set) => Format::Ipset,
        _ if lines.any(|line| line == "COMMIT") => Format::Iptables,
        _ => Format::Nft,
    }
}

impl fmt::Display for Remark {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            file, line, reason, ..
        } = self;
        formatter.write_str(&text::printable(&format!("{file}:{line}: {reason}")))
    }
}

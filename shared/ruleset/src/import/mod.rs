//! Turns a host's iptables and nftables rules into a configuration folder.
//!
//! [`import`] reads the output of `iptables-save`, `ip6tables-save`, `ipset save` and `nft -j list
//! ruleset`, and files in nft's own syntax. The result is always a valid configuration. What cannot
//! be expressed is left out and reported as a *gap*, and what is carried over with a difference
//! gets a *note*.

// The steps, in order:
// 1. `iptables`, `ipset` and `nft` read the dumps into one form, `parsed`.
// 2. `split` turns each parsed rule into rules that the model can hold, the `draft`s.
// 3. `layout` joins the chains of all tables and both `families`, and puts them on their `hooks`.
// 4. `write` makes the files, and `finish` below checks them.
mod builtin;
mod choices;
mod draft;
mod families;
mod helpers;
mod hooks;
mod ipset;
mod iptables;
mod keywords;
mod layout;
mod names;
mod nft;
mod objects;
mod owners;
mod parsed;
mod split;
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

/// The most times that the result is written and checked. Each round takes at least one rule out.
const MAX_ROUNDS: usize = 500;

/// A file to import, already decoded.
#[derive(Clone, Debug)]
pub struct Dump {
    /// Its path, by which remarks refer to it. If iptables rules do not show their family, a name
    /// such as `rules.v6` decides.
    pub name: String,
    /// Its contents. The format is recognised from these.
    pub text: String,
}

/// What importing a file in nft's own syntax needs from the machine. The other formats need
/// nothing.
pub trait Machine {
    /// Reads the files that `include "pattern"` in the file `from` stands for, in order.
    ///
    /// An error becomes the reason of a gap at the `include`.
    fn include(&self, from: &str, pattern: &str) -> Result<Vec<Dump>, String>;

    /// Loads the scripts in turn into an empty network namespace, and returns what `nft -j -p list
    /// ruleset` prints there.
    ///
    /// An error must be nft's own messages, untranslated: the lines that they name are left out,
    /// and the rest is loaded again.
    fn load(&self, scripts: &[String]) -> Result<String, String>;
}

/// The outcome of an import.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Import {
    /// The new files, with each gap marked in place.
    pub folder: Folder,
    /// How many rules the new files hold.
    pub rules: usize,
    /// What is left out because it cannot be expressed.
    pub gaps: Vec<Remark>,
    /// What is carried over with a difference, or needs a decision.
    pub notes: Vec<Remark>,
}

/// A gap or a note, about one line of a dump. It displays as `FILE:LINE: REASON`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Remark {
    /// The [`Dump::name`] of the file.
    pub file: String,
    /// The number of the line, counted from 1.
    pub line: usize,
    /// The line or statement itself, shortened if it is very long.
    pub text: String,
    /// Why it is left out, or what differs.
    pub reason: String,
}

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Iptables,
    Ipset,
    NftJson,
    Nft,
}

/// Translates one host's dumps into the firewall `id`.
///
/// No name in the result clashes with one in `beside`, the folder that it will join.
///
/// # Errors
///
/// Fails if `id` is no valid name or is already a firewall in `beside`, if the dumps hold no rules,
/// or if one cannot be read as a whole. A single rule that cannot be expressed is no error, but one
/// of [`Import::gaps`].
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

/// The name of the TOML file that an import of the firewall `id` writes.
pub fn file_name(id: &str) -> String {
    format!("{}.toml", names::slug(id, "firewall"))
}

/// Writes the files and checks them. Each rule that the model refuses becomes a gap, and they are
/// written again, so the result is always a valid configuration.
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

/// Recognises a dump's format by its lines.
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

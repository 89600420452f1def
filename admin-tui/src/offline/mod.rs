//! The commands that need no server.

mod check;
mod diff;
mod trace;

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use console::Output;
use ruleset::{Config, Folder, Host, Resolved, RuleSet};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Look for mistakes in a configuration folder, and prove its tests
    Check(check::Arguments),
    /// Print a firewall's rules for nftables
    Render {
        /// The configuration folder
        dir: PathBuf,
        /// The firewall
        id: String,
        #[arg(long, value_enum, default_value_t = Format::Json)]
        format: Format,
    },
    /// Show the way of a new connection through a firewall
    Trace(Box<trace::Arguments>),
    /// Say what becomes allowed and blocked from one folder to another
    Diff(diff::Arguments),
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    /// For `nft -j -f -`
    Json,
    /// For reading
    Nft,
}

impl Command {
    pub(crate) fn run(self, output: Output) -> anyhow::Result<()> {
        match self {
            Self::Check(arguments) => arguments.run(output),
            Self::Render { dir, id, format } => render(&dir, &id, format),
            Self::Trace(arguments) => arguments.run(output),
            Self::Diff(arguments) => arguments.run(output),
        }
    }
}

fn render(dir: &Path, id: &str, format: Format) -> anyhow::Result<()> {
    let (_, resolved) = load(dir)?;
    let program = ruleset::compile(rules_of(&resolved, id)?, &resolved.lists, &Host::default())
        .with_context(|| format!("cannot compile the rules of {id}"))?;
    console::print(if format == Format::Json {
        program.to_json()
    } else {
        program.to_nft()
    })
}

/// Resolves a folder against its own inventory.
fn load(dir: &Path) -> anyhow::Result<(Config, Resolved)> {
    let config = Config::parse(&Folder::read(dir)?)?;
    let resolved = config.resolve(config.inventory())?;
    Ok((config, resolved))
}

fn rules_of<'a>(resolved: &'a Resolved, id: &str) -> anyhow::Result<&'a RuleSet> {
    if let Some(firewall) = resolved.firewalls.get(id) {
        return Ok(&firewall.rules);
    }
    match text::nearest(id, resolved.firewalls.keys().map(String::as_str)) {
        Some(nearest) => bail!("the folder has no firewall `{id}`; did you mean `{nearest}`?"),
        None => bail!("the folder has no firewall `{id}`; add [firewall.{id}], or a group for it"),
    }
}

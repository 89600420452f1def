//! Loads each dump and its import into two namespaces, sends both the same packets, and compares
//! what the kernel does with them. No namespace has a link to anything outside the comparison.

mod choose;
mod edges;
mod kernel;
mod observer;
mod probe;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

use lab::{Privilege, enter_sandbox, output, program};
use ruleset::{Config, Folder, Host, Origin, Program, compile};

use kernel::{Kernel, Rules};
use probe::Probe;

const USAGE: &str =
    "usage: compare-import [--at-least N] [--user] [--missed] [--against DIR] FOLDER_OR_FILE...
Files whose names differ only in their endings are one host's.
  --at-least N   succeed if N hosts import whole; the default is all
  --user         run in a user namespace, even as root
  --missed       list the rules that no packet hit
  --against DIR  compare with the firewall FW in this configuration, not with a new import";

const ID: &str = "FW";

/// Packets that differ are sent again into new namespaces, since two kernels refill their rate
/// limits at slightly different moments. This many rounds in a row without fewer differences fail.
const MAX_STALLS: usize = 3;

#[derive(Default)]
struct Options {
    at_least: Option<usize>,
    as_user: bool,
    shows_missed: bool,
    against: Option<PathBuf>,
    hosts: BTreeMap<PathBuf, Vec<PathBuf>>,
}

#[derive(PartialEq)]
enum Outcome {
    /// Everything was imported, and every packet got the same verdict.
    Whole,
    /// The import failed, and named the lines.
    Refused,
    /// A packet got another verdict, or the import failed without naming lines or did not load.
    Wrong,
}

fn main() -> ExitCode {
    let Some(options) = options() else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };

    enter_sandbox(if options.as_user {
        Privilege::User
    } else {
        Privilege::Native
    });

    let outcomes: Vec<Outcome> = options
        .hosts
        .values()
        .map(|files| check_host(files, &options))
        .collect();

    let whole = outcomes
        .iter()
        .filter(|outcome| **outcome == Outcome::Whole)
        .count();

    println!(
        "{whole} of {} import whole, with the same verdict for every packet",
        outcomes.len()
    );

    let passes =
        !outcomes.contains(&Outcome::Wrong) && whole >= options.at_least.unwrap_or(outcomes.len());
    if passes {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

fn options() -> Option<Options> {
    let mut options = Options::default();
    let mut words = env::args().skip(1);
    while let Some(word) = words.next() {
        match word.as_str() {
            "--at-least" => options.at_least = Some(words.next()?.parse().ok()?),
            "--missed" => options.shows_missed = true,
            "--user" => options.as_user = true,
            "--against" => options.against = Some(words.next()?.into()),
            path => {
                let path = fs::canonicalize(path).ok()?;
                let files = match fs::read_dir(&path) {
                    Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
                    Err(_) => BTreeSet::from([path]),
                };

                for file in files.into_iter().filter(|file| file.is_file()) {
                    options
                        .hosts
                        .entry(file.with_extension(""))
                        .or_default()
                        .push(file);
                }
            }
        }
    }

    if options.hosts.is_empty() {
        return None;
    }

    Some(options)
}

/// Imports one host's dumps, compares them with the result, and prints the outcome.
fn check_host(files: &[PathBuf], options: &Options) -> Outcome {
    let names: Vec<_> = files
        .iter()
        .filter_map(|file| file.file_name()?.to_str())
        .collect();

    let name = names.join(" + ");
    let scratch = tempfile::tempdir().expect("make a folder");
    let import = |extra: &[&str]| {
        let mut command = Command::new(program("admin-tui"));
        command
            .arg("import")
            .args(files)
            .args(["--json", "--firewall", ID, "--out"]);
        output(command.arg(scratch.path()).args(extra), "")
    };

    let mut outcome = Outcome::Whole;
    if options.against.is_none() {
        let first = import(&[]);
        if !first.status.success() {
            let has_gaps = print_gaps(&name, &first.stdout);
            if !has_gaps || !import(&["--partial"]).status.success() {
                println!(
                    "{name}: FAILS: {}",
                    String::from_utf8_lossy(&first.stderr).trim()
                );
                return Outcome::Wrong;
            }

            outcome = Outcome::Refused;
        }
    }

    let kind = if outcome == Outcome::Whole {
        "whole"
    } else {
        "partial"
    };

    let folder = options.against.as_deref().unwrap_or(scratch.path());
    match compare(files, folder, options.shows_missed) {
        Ok(summary) => println!("{name}: {kind}; {summary}"),
        Err(differences) => {
            println!("{name}: {kind}; {differences}");
            if outcome == Outcome::Whole {
                outcome = Outcome::Wrong;
            }
        }
    }

    outcome
}

/// Prints the lines that a failed import could not express. Returns whether it named any.
fn print_gaps(name: &str, report: &[u8]) -> bool {
    let report: serde_json::Value = serde_json::from_slice(report).unwrap_or_default();
    let gaps = report["gaps"].as_array().cloned().unwrap_or_default();
    for gap in &gaps {
        let reason = gap["reason"].as_str().unwrap_or_default();
        println!("{name}: line {}: {reason}", gap["line"]);
    }

    !gaps.is_empty()
}

/// The dumps and the import's list files as one text, from which addresses and ports are taken.
fn source_text(files: &[PathBuf], folder: &Folder) -> String {
    let mut texts: Vec<String> = files
        .iter()
        .map(|file| text::read(file).expect("read the dump"))
        .collect();
    for (path, text) in folder.files() {
        if !path.ends_with(".toml") {
            texts.push(text.to_owned());
        }
    }

    texts.join("\n")
}

/// Says what became of the packets, and how many of the import's own rules they hit.
fn summarise(
    verdicts: &[Vec<String>],
    compiled: &Program,
    kernel: &Kernel,
    shows_missed: bool,
) -> String {
    let counted = kernel.counters_hit();
    let written = compiled
        .counters()
        .iter()
        .filter(|(_, of)| of.origin != Origin::Builtin && !of.unlogged);
    let (hit, missed): (Vec<_>, Vec<_>) = written.partition(|(name, _)| counted.contains(*name));

    if shows_missed {
        for (_, of) in &missed {
            println!("  not hit: {} in {}", of.rule, of.chain);
        }
    }

    let count = |word| {
        verdicts
            .iter()
            .flatten()
            .filter(|verdict| verdict.starts_with(word))
            .count()
    };
    let [accepted, dropped, rejected] = ["accept", "drop", "reject"].map(count);
    let packets: usize = verdicts.iter().map(Vec::len).sum();

    format!(
        "{packets} packets ({accepted} accepted, {dropped} dropped, {rejected} rejected) hit {} of {} rules",
        hit.len(),
        hit.len() + missed.len()
    )
}

/// Sends the same packets through the dumps and through the configuration in `folder`.
/// Returns a summary, which as an error also has examples of the packets that differ.
fn compare(files: &[PathBuf], folder: &Path, shows_missed: bool) -> Result<String, String> {
    let folder = Folder::read(folder).expect("read the import");
    let config = Config::parse(&folder).expect("parse the import");
    let resolved = config
        .resolve(config.inventory())
        .expect("resolve the import");
    let rules = &resolved.firewalls[ID].rules;
    let compiled = compile(rules, &resolved.lists, &Host::default()).expect("compile the import");

    let mut probes = choose::choose(rules, &resolved.lists, &source_text(files, &folder));
    let interfaces: BTreeSet<String> = probes
        .iter()
        .flat_map(Probe::interfaces)
        .map(String::from)
        .collect();

    let mut summary = String::new();
    let mut stalls = 0;
    loop {
        let send = |rules: Rules<'_>| -> Result<_, String> {
            let kernel = Kernel::new(&interfaces, &probes, rules)?;
            Ok((kernel.send(&probes), kernel))
        };

        let before = send(Rules::Original(files))
            .map_err(|error| format!("the original does NOT LOAD: {error}"))?
            .0;
        let (after, kernel) = send(Rules::Import(&compiled))
            .map_err(|error| format!("the import does NOT LOAD: {error}"))?;
        let differing: Vec<usize> = (0..probes.len())
            .filter(|&at| before[at] != after[at])
            .collect();

        if summary.is_empty() {
            summary = summarise(&before, &compiled, &kernel, shows_missed);
            if !differing.is_empty() {
                summary += &format!("; {} sent again", differing.len());
            }
        }

        stalls = if differing.len() < probes.len() {
            0
        } else {
            stalls + 1
        };

        if differing.is_empty() {
            return Ok(summary);
        }

        if stalls == MAX_STALLS {
            let example = |&at: &usize| {
                format!(
                    "\n  {:?}\n    original: {:?}\n    import:   {:?}",
                    probes[at], before[at], after[at]
                )
            };

            let examples: String = differing.iter().take(3).map(example).collect();
            return Err(format!("{summary}; {} DIFFER{examples}", differing.len()));
        }

        probes = differing.into_iter().map(|at| probes[at].clone()).collect();
    }
}

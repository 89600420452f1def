//! Has nft load a script and list the result. A statement that nft refuses becomes a gap, and the
//! rest is tried again.

use super::command::Command;
use super::script::{LineKind, Script, ScriptLine};
use crate::Flaw;
use crate::import::Machine;
use crate::import::parsed::Parsed;

/// The most times that nft is run. It names up to ten errors each time.
const MAX_ROUNDS: usize = 50;

/// What fits in one batch for an ordinary user, whose netlink buffer nft cannot enlarge.
const RULES_IN_BATCH: usize = 150;
const ELEMENTS_IN_BATCH: usize = 1000;

/// Why nft did not load a script.
enum LoadError<'a> {
    /// A batch did not fit in the netlink buffer.
    TooLarge,
    /// nft refused these lines. There are none if it failed for some other reason.
    Refused(Vec<Refusal<'a>>),
}

/// One line that nft refused.
struct Refusal<'a> {
    /// The line's index in the script.
    index: usize,
    message: &'a str,
    /// Whether the line refers to a table, chain or set that does not exist.
    is_not_found: bool,
}

impl<'a> LoadError<'a> {
    /// Reads what nft printed. Nothing else looks into that text.
    fn parse(output: &'a str) -> Self {
        if output.contains("Message too long") {
            return Self::TooLarge;
        }
        Self::Refused(output.lines().filter_map(Refusal::parse).collect())
    }
}

impl<'a> Refusal<'a> {
    /// Reads `FILE:LINE:COLUMNS: Error: MESSAGE`.
    fn parse(line: &'a str) -> Option<Self> {
        let (location, message) = line.split_once(": Error: ")?;
        let number: usize = location.rsplit(':').nth(1)?.parse().ok()?;

        Some(Self {
            index: number.checked_sub(1)?,
            message,
            is_not_found: message.contains("No such file"),
        })
    }
}

/// Returns nft's listing of the script.
pub(super) fn load(
    script: &mut Script,
    machine: &dyn Machine,
    parsed: &mut Parsed,
) -> Result<String, Flaw> {
    let lines = &mut script.lines;
    let mut in_batches = false;
    for _ in 0..MAX_ROUNDS {
        let scripts = if in_batches {
            batches(lines)
        } else {
            vec![script_with(lines, |_, _| true)]
        };

        let errors = match machine.load(&scripts) {
            Ok(listing) => return Ok(listing),
            Err(errors) => errors,
        };

        let refusals = match LoadError::parse(&errors) {
            LoadError::Refused(refusals) => refusals,
            LoadError::TooLarge if !in_batches && can_be_split(lines) => {
                in_batches = true;
                continue;
            }
            LoadError::TooLarge => {
                let message = "these rules are too large for nft to load as an ordinary user";
                let help = "import them as root, or import the host's `nft -j list ruleset`";
                return Err(Flaw::new(message).help(help));
            }
        };

        let mut has_changed = false;
        for refusal in &refusals {
            has_changed |= leave_out(lines, refusal, parsed);
        }

        if !has_changed {
            let errors: Vec<&str> = errors
                .lines()
                .filter(|line| !line.trim().is_empty())
                .take(3)
                .collect();

            return Err(Flaw::new(format!(
                "cannot have nft read the rules: {}",
                errors.join(" ")
            )));
        }
    }

    let first = parsed
        .gaps
        .first()
        .map(|gap| format!(", starting with {gap}"))
        .unwrap_or_default();

    Err(Flaw::new(format!(
        "nft refuses too many of these lines{first}"
    )))
}

/// Takes a refused line out of the script, as a gap. Returns whether that changes the script.
fn leave_out(lines: &mut [ScriptLine], refusal: &Refusal<'_>, parsed: &mut Parsed) -> bool {
    let index = refusal.index;
    let clears_nothing = refusal.is_not_found || lines.get(..=index).is_some_and(can_be_split);
    let Some(line) = lines.get_mut(index).filter(|line| !line.text.is_empty()) else {
        return false;
    };

    let flaw = Flaw::new(format!("nft refuses this: {}", refusal.message));
    match &mut line.kind {
        // A placeholder keeps the rule's position in its chain, so that the gap is marked there.
        LineKind::Rule {
            head,
            gap,
            is_placeholder,
            ..
        } if !*is_placeholder => {
            line.text = Command::Placeholder { head, index }.to_string();
            *gap = Some(flaw);
            *is_placeholder = true;
            return true;
        }
        LineKind::Rule { gap, .. } => parsed.gap(&line.location, gap.as_ref().unwrap_or(&flaw)),
        // What the file clears away first is not there in an empty namespace.
        LineKind::Removal if clears_nothing => {}
        _ => parsed.gap(&line.location, flaw),
    }

    let extent = line.extent.clone();
    for line in &mut lines[extent] {
        line.text.clear();
    }

    true
}

/// Whether the script can be loaded in batches: all its removals come before all rules and
/// elements.
fn can_be_split(lines: &[ScriptLine]) -> bool {
    let is_content =
        |line: &&ScriptLine| matches!(line.kind, LineKind::Rule { .. } | LineKind::Elements { .. });
    !lines
        .iter()
        .skip_while(|line| !is_content(line))
        .any(|line| matches!(line.kind, LineKind::Removal))
}

/// The script with only the lines that are `is_in`. The others stay, empty, so that nft's line
/// numbers hold in each batch.
fn script_with(lines: &[ScriptLine], is_in: impl Fn(usize, &LineKind) -> bool) -> String {
    let kept = lines.iter().enumerate().map(|(at, line)| {
        if is_in(at, &line.kind) {
            line.text.as_str()
        } else {
            ""
        }
    });

    kept.flat_map(|line| [line, "\n"]).collect()
}

/// Cuts the script into batches: first the tables, chains and sets, then the elements, then the
/// rules.
fn batches(lines: &[ScriptLine]) -> Vec<String> {
    let mut batches = vec![script_with(lines, |_, kind| {
        !matches!(kind, LineKind::Rule { .. } | LineKind::Elements { .. })
    })];
    let mut rules = Vec::new();

    for (at, line) in lines.iter().enumerate() {
        match &line.kind {
            _ if line.text.is_empty() => {}
            LineKind::Rule { .. } => rules.push(at),
            LineKind::Elements { set, members } => {
                for members in members.chunks(ELEMENTS_IN_BATCH) {
                    let command = Command::AddElements { set, members };
                    batches.push(format!("{}{command}\n", "\n".repeat(at)));
                }
            }
            _ => {}
        }
    }

    let of_rules = |chunk: &[usize]| {
        script_with(lines, |at, kind| {
            matches!(kind, LineKind::Frame) || chunk.binary_search(&at).is_ok()
        })
    };
    batches.extend(rules.chunks(RULES_IN_BATCH).map(of_rules));

    batches
}

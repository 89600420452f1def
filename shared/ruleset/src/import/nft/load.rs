//! Has nft read a script. A statement that it refuses becomes a gap, and the rest is tried again.

use super::script::{LineKind, Script, ScriptLine};
use crate::Flaw;
use crate::import::Machine;
use crate::import::parsed::Parsed;

/// nft names up to ten errors in each.
const MAX_ROUNDS: usize = 50;

/// What fits in one batch for an ordinary user, whose netlink buffer nft cannot enlarge.
const RULES_IN_BATCH: usize = 150;
const ELEMENTS_IN_BATCH: usize = 1000;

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

        if errors.contains("Message too long") {
            if in_batches || !can_be_split(lines) {
                return Err(Flaw::new(
                    "these rules are too large for nft to load as an ordinary user",
                )
                .help("import them as root, or import the host's `nft -j list ruleset`"));
            }

            in_batches = true;
            continue;
        }

        let mut refused = false;
        for (line, message) in errors.lines().filter_map(error) {
            refused |= refuse(lines, line.wrapping_sub(1), message, parsed);
        }

        if !refused {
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

/// `FILE:LINE:COLUMNS: Error: MESSAGE`
fn error(line: &str) -> Option<(usize, &str)> {
    let (location, message) = line.split_once(": Error: ")?;
    Some((location.rsplit(':').nth(1)?.parse().ok()?, message))
}

/// Returns whether that changes the script.
fn refuse(lines: &mut [ScriptLine], at: usize, message: &str, parsed: &mut Parsed) -> bool {
    let clears_nothing =
        message.contains("No such file") || lines.get(..=at).is_some_and(can_be_split);

    let Some(line) = lines.get_mut(at).filter(|line| !line.text.is_empty()) else {
        return false;
    };

    let flaw = Flaw::new(format!("nft refuses this: {message}"));
    match &mut line.kind {
        // Something must hold the rule's place in its chain.
        LineKind::Rule { head, gap, .. }
            if !line.text.starts_with(&format!("{head} continue comment")) =>
        {
            line.text = format!("{head} continue comment \"{at}\"");
            *gap = Some(flaw);
            return true;
        }
        LineKind::Rule { gap, .. } => parsed.gap(&line.location, gap.as_ref().unwrap_or(&flaw)),
        // What the file clears away first is not there in an empty namespace.
        LineKind::Removal if clears_nothing => {}
        _ => parsed.gap(&lines[at].location, flaw),
    }

    let extent = lines[at].extent.clone();
    lines[extent].iter_mut().for_each(|line| line.text.clear());

    true
}

/// Whether all removals come before all rules and elements.
fn can_be_split(lines: &[ScriptLine]) -> bool {
    let is_content =
        |line: &&ScriptLine| matches!(line.kind, LineKind::Rule { .. } | LineKind::Elements { .. });
    !lines
        .iter()
        .skip_while(|line| !is_content(line))
        .any(|line| matches!(line.kind, LineKind::Removal))
}

/// The other lines stay, empty, so that nft's line numbers hold in each batch.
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

/// First the tables, chains and sets, then the elements, then the rules.
fn batches(lines: &[ScriptLine]) -> Vec<String> {
    let mut batches = vec![script_with(lines, |_, kind| {
        !matches!(kind, LineKind::Rule { .. } | LineKind::Elements { .. })
    })];
    let mut rules = Vec::new();

    for (at, line) in lines
        .iter()
        .enumerate()
        .filter(|(_, line)| !line.text.is_empty())
    {
        match &line.kind {
            LineKind::Rule { .. } => rules.push(at),
            LineKind::Elements { command, members } => {
                let add = |chunk: &[String]| {
                    format!("{}{command} {{ {} }}\n", "\n".repeat(at), chunk.join(", "))
                };
                batches.extend(members.chunks(ELEMENTS_IN_BATCH).map(add));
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

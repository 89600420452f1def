//! Has nft read a script. A statement that it refuses becomes a gap, and the rest is tried again.

use super::script::{Kind, Piece, Script};
use crate::Flaw;
use crate::import::Machine;
use crate::import::original::Original;

/// nft names up to ten errors in each.
const MAX_ROUNDS: usize = 50;

/// What fits in one batch for an ordinary user, whose netlink buffer nft cannot enlarge.
const RULES_IN_BATCH: usize = 150;
const ELEMENTS_IN_BATCH: usize = 1000;

/// Returns nft's listing of the script.
pub(super) fn load(
    script: &mut Script,
    machine: &dyn Machine,
    original: &mut Original,
) -> Result<String, Flaw> {
    let pieces = &mut script.pieces;
    let mut in_batches = false;
    for _ in 0..MAX_ROUNDS {
        let scripts = if in_batches {
            batches(pieces)
        } else {
            vec![lines(pieces, |_, _| true)]
        };

        let errors = match machine.load(&scripts) {
            Ok(listing) => return Ok(listing),
            Err(errors) => errors,
        };

        if errors.contains("Message too long") {
            if in_batches || !can_be_split(pieces) {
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
            refused |= refuse(pieces, line.wrapping_sub(1), message, original);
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

    let first = original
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
    let (place, message) = line.split_once(": Error: ")?;
    Some((place.rsplit(':').nth(1)?.parse().ok()?, message))
}

/// Returns whether that changes the script.
fn refuse(pieces: &mut [Piece], at: usize, message: &str, original: &mut Original) -> bool {
    let clears_nothing =
        message.contains("No such file") || pieces.get(..=at).is_some_and(can_be_split);

    let Some(piece) = pieces.get_mut(at).filter(|piece| !piece.text.is_empty()) else {
        return false;
    };

    let flaw = Flaw::new(format!("nft refuses this: {message}"));
    match &mut piece.kind {
        // Something must hold the rule's place in its chain.
        Kind::Rule { head, gap, .. }
            if !piece.text.starts_with(&format!("{head} continue comment")) =>
        {
            piece.text = format!("{head} continue comment \"{at}\"");
            *gap = Some(flaw);
            return true;
        }
        Kind::Rule { gap, .. } => original.gap(&piece.place, gap.as_ref().unwrap_or(&flaw)),
        // What the file clears away first is not there in an empty namespace.
        Kind::Removal if clears_nothing => {}
        _ => original.gap(&pieces[at].place, flaw),
    }

    let extent = pieces[at].extent.clone();
    pieces[extent]
        .iter_mut()
        .for_each(|piece| piece.text.clear());

    true
}

/// Whether all removals come before all rules and elements.
fn can_be_split(pieces: &[Piece]) -> bool {
    let is_content =
        |piece: &&Piece| matches!(piece.kind, Kind::Rule { .. } | Kind::Elements { .. });
    !pieces
        .iter()
        .skip_while(|piece| !is_content(piece))
        .any(|piece| matches!(piece.kind, Kind::Removal))
}

/// The other lines stay, empty, so that nft's line numbers hold in each batch.
fn lines(pieces: &[Piece], is_in: impl Fn(usize, &Kind) -> bool) -> String {
    let kept = pieces.iter().enumerate().map(|(at, piece)| {
        if is_in(at, &piece.kind) {
            piece.text.as_str()
        } else {
            ""
        }
    });

    kept.flat_map(|line| [line, "\n"]).collect()
}

/// First the tables, chains and sets, then the elements, then the rules.
fn batches(pieces: &[Piece]) -> Vec<String> {
    let mut batches = vec![lines(pieces, |_, kind| {
        !matches!(kind, Kind::Rule { .. } | Kind::Elements { .. })
    })];
    let mut rules = Vec::new();

    for (at, piece) in pieces
        .iter()
        .enumerate()
        .filter(|(_, piece)| !piece.text.is_empty())
    {
        match &piece.kind {
            Kind::Rule { .. } => rules.push(at),
            Kind::Elements { command, members } => {
                let add = |chunk: &[String]| {
                    format!("{}{command} {{ {} }}\n", "\n".repeat(at), chunk.join(", "))
                };
                batches.extend(members.chunks(ELEMENTS_IN_BATCH).map(add));
            }
            _ => {}
        }
    }

    let of_rules = |chunk: &[usize]| {
        lines(pieces, |at, kind| {
            matches!(kind, Kind::Frame) || chunk.binary_search(&at).is_ok()
        })
    };
    batches.extend(rules.chunks(RULES_IN_BATCH).map(of_rules));

    batches
}

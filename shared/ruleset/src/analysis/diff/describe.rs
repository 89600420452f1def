//! Turns differences into the lines of a plan, each with an example packet.

use super::block_lists::{self, BlockLists};
use super::compare::{Difference, Differences, Version};
use super::cover::Cube;
use super::{Change, ChangeKind};
use crate::analysis::describe::short_list;
use crate::analysis::pipeline::Pipeline;
use crate::analysis::sets::{Budgeted, Field, PacketSets, Point, Set, Value};

use crate::error::quoted;
use crate::{Hook, State, Verdict};

/// The most lines for one difference in one chain.
const MAX_LINES: usize = 20;

/// The most lines where each takes long to compute, or where all rules start or stop at once: to
/// list all that they refuse would only repeat the rules.
const FEW_LINES: usize = 4;

/// The most lines of one kind in one chain. There is a difference for each target of a NAT rule.
const MAX_OF_A_KIND: usize = 40;

/// The most parts of one difference that are described. Those of a great many rules are too costly
/// to join, and far more than can be listed.
const MAX_PARTS: usize = 8;

/// Describes the differences between two versions of one main chain.
pub(super) struct Describer<'a> {
    pub(super) old: &'a Version,
    pub(super) new: &'a Version,
    pub(super) block_lists: &'a BlockLists<'a>,
    /// Whether both versions are in audit mode.
    pub(super) both_audit: bool,
}

impl Describer<'_> {
    /// Adds a line for each block list that gains or loses addresses, if that changes some verdict.
    pub(super) fn describe_block_lists(
        &self,
        sets: &mut PacketSets<'_>,
        changes: &mut Vec<Change>,
    ) -> Budgeted<()> {
        for (name, sources) in &self.block_lists.added {
            if let Some((point, verdict)) = block_lists::example(sets, sources, self.new, self.old)?
            {
                let traffic = format!(
                    "everything from {}, by the block list {}",
                    short_list(sources.ranges()),
                    quoted(name)
                );

                let difference = if verdict == Verdict::Accept {
                    Difference::Blocked
                } else {
                    Difference::Dropped
                };

                let change = self.change(sets, &difference, &traffic, &point)?;
                changes.push(Change {
                    rule: Some(format!("block:{name}")),
                    ..change
                });
            }
        }

        for (name, sources) in &self.block_lists.removed {
            if let Some((point, verdict)) = block_lists::example(sets, sources, self.old, self.new)?
            {
                let sources = short_list(sources.ranges());
                let name = quoted(name);
                let (difference, verb) = if verdict == Verdict::Accept {
                    (Difference::Allowed, "accept")
                } else {
                    (Difference::Rejected, "reject")
                };

                let traffic = format!(
                    "what its rules {verb} from {sources}, which left the block list {name}"
                );
                changes.push(self.change(sets, &difference, &traffic, &point)?);
            }
        }

        Ok(())
    }

    /// Adds the lines for all the differences.
    pub(super) fn describe_all(
        &self,
        sets: &mut PacketSets<'_>,
        differences: Differences,
        changes: &mut Vec<Change>,
    ) -> Budgeted<()> {
        if differences.0.is_empty() {
            return Ok(());
        }

        // What the built-in steps take goes without saying: a line says "tcp/22 from anywhere"
        // although the loopback was accepted all along.
        let entries = self
            .old
            .pipeline
            .entries()
            .chain(self.new.pipeline.entries());
        let built_in = entries.filter(|(_, entry)| entry.is_builtin_step());
        let mut implicit: Vec<Set> = built_in.map(|(_, entry)| entry.own).collect();
        implicit.push(sets.states(|state| state == State::Untracked)?);
        implicit.sort_unstable();
        implicit.dedup();

        let first = changes.len();
        let mut outcome = Ok(());
        for (difference, parts) in &differences.0 {
            let kind = difference.kind();
            let listed = changes[first..]
                .iter()
                .filter(|change| change.kind == kind)
                .count();

            if listed >= MAX_OF_A_KIND {
                add(
                    changes,
                    Change::new(kind, "changes more of this kind than is listed here"),
                );
                continue;
            }

            outcome =
                outcome.and(self.describe_difference(sets, difference, parts, &implicit, changes));
        }

        outcome
    }

    /// Adds a line for each cube of one difference, and a last one if there is more than is listed.
    fn describe_difference(
        &self,
        sets: &mut PacketSets<'_>,
        difference: &Difference,
        parts: &[Set],
        implicit: &[Set],
        changes: &mut Vec<Change>,
    ) -> Budgeted<()> {
        let (joined, further) = parts.split_at(parts.len().min(MAX_PARTS));
        let mut rest = sets.diagrams.or_all(joined)?;
        let all = rest;
        let is_wholesale =
            self.old.accepts_all != self.new.accepts_all && difference.kind().affects_verdicts();

        let max_lines = if is_wholesale || sets.diagrams.is_wide(all) {
            FEW_LINES
        } else {
            MAX_LINES
        };

        for _ in 0..max_lines {
            let Some(cube) = Cube::grow(sets, rest, all, implicit)? else {
                break;
            };

            let set = cube.set(sets)?;
            let mut traffic = cube.describe(sets)?;
            let point = if self.is_blocked(&cube.point) {
                let part = sets.diagrams.and(rest, set)?;
                self.unblocked(sets, part)?
            } else {
                Some(cube.point.clone())
            };

            if self.overlaps_block_list(sets, &cube) {
                traffic += ", block lists aside";
            }

            if let Some(point) = point {
                add(changes, self.change(sets, difference, &traffic, &point)?);
            }

            rest = sets.diagrams.minus(rest, set)?;
        }

        for &part in [rest].iter().chain(further) {
            if let Some(point) = self.unblocked(sets, part)? {
                add(
                    changes,
                    self.change(sets, difference, "more than is listed here", &point)?,
                );
                break;
            }
        }

        Ok(())
    }

    /// The change for some `traffic`, with `point` as its example.
    fn change(
        &self,
        sets: &mut PacketSets<'_>,
        difference: &Difference,
        traffic: &str,
        point: &Point,
    ) -> Budgeted<Change> {
        let hook = self.new.pipeline.hook;
        let mut kind = difference.kind();
        let is_later = point.get(Field::Time) != Value::ZERO;

        let traffic = match (hook, kind) {
            (Hook::Output, _) => format!("sending {traffic}"),
            (Hook::Forward, kind) if kind != ChangeKind::Nat => format!("forwarding {traffic}"),
            _ => traffic.to_owned(),
        };

        let mut text = self.sentence(sets, difference, &traffic, point)?;

        if kind.affects_verdicts() && self.both_audit {
            kind = ChangeKind::Mode;
            text = format!("were it not in audit mode: {text}");
        } else if kind.affects_verdicts() && is_later {
            kind = ChangeKind::Expiry;
        }

        let used_fields = self
            .old
            .pipeline
            .used_fields
            .union(self.new.pipeline.used_fields);
        let deciding = self.new.pipeline.deciding_entry(sets, point)?;
        Ok(Change {
            example: Some(sets.packet(point, hook, used_fields)),
            rule: deciding.map(|entry| entry.rule.title()),
            ..Change::new(kind, text)
        })
    }

    /// Says what changes for `traffic`: in the future tense if `point` is sent after an expiry.
    fn sentence(
        &self,
        sets: &mut PacketSets<'_>,
        difference: &Difference,
        traffic: &str,
        point: &Point,
    ) -> Budgeted<String> {
        let is_later = point.get(Field::Time) != Value::ZERO;
        let may = if is_later { "may later" } else { "may now" };
        let does = |verb: &str| {
            if is_later {
                format!("will {verb}")
            } else {
                format!("now {verb}s")
            }
        };
        let mut limits = |version: &Version| limits(sets, &version.pipeline, point);

        Ok(match difference {
            Difference::Allowed => format!("{} {traffic}", does("allow")),
            Difference::Blocked => format!("{} {traffic}", does("block")),
            Difference::MayBeAllowed => format!("{may} allow {traffic}: {}", limits(self.new)?),
            Difference::MayBeBlocked => format!("{may} block {traffic}: {}", limits(self.new)?),
            Difference::Unlimited => {
                let before = limits(self.old)?;
                format!("{} {traffic}; it was: {before}", does("always allow"))
            }
            Difference::LimitChanged => {
                let now = limits(self.new)?;
                let before = limits(self.old)?;
                let verb = does("limit");
                format!("{verb} {traffic} differently: {now}; it was: {before}")
            }
            Difference::Rejected => format!("{} {traffic}, instead of dropping it", does("reject")),
            Difference::Dropped => format!("{} {traffic}, instead of rejecting it", does("drop")),
            Difference::Gained(effect) => {
                format!("{} {traffic}{}", does(effect.verb), effect.detail)
            }
            Difference::Lost(effect) if is_later => {
                format!("will no longer {} {traffic}{}", effect.verb, effect.detail)
            }
            Difference::Lost(effect) => {
                format!("no longer {}s {traffic}{}", effect.verb, effect.detail)
            }
            Difference::SideEffectLimitChanged(effect) => {
                let verb = does(effect.verb);
                let detail = &effect.detail;
                let limits = limits(self.new)?;
                format!("{verb} {traffic}{detail}, under other limits: {limits}")
            }
        })
    }

    /// Whether a block list that was left out of the diagrams has the packet's source.
    fn is_blocked(&self, point: &Point) -> bool {
        self.block_lists
            .left_out
            .iter()
            .any(|set| set.contains(point.get(Field::From).address()))
    }

    fn overlaps_block_list(&self, sets: &PacketSets<'_>, cube: &Cube) -> bool {
        let sources = || sets.to_addresses(cube.constraint(Field::From));
        self.block_lists
            .left_out
            .iter()
            .any(|set| match cube.constraint(Field::From) {
                Set::ALL => !set.is_empty(),
                _ => !set.intersection(&sources()).is_empty(),
            })
    }

    /// An example from `set` whose source is in none of those block lists.
    fn unblocked(&self, sets: &mut PacketSets<'_>, mut set: Set) -> Budgeted<Option<Point>> {
        match sets.pick(set) {
            Some(point) if self.is_blocked(&point) => {}
            point => return Ok(point),
        }

        let sources = sets.addresses_in(set, Field::From)?;
        for block in &self.block_lists.left_out {
            let blocked = sets.address_set(Field::From, &block.intersection(&sources))?;
            set = sets.diagrams.minus(set, blocked)?;
        }

        Ok(sets.pick(set))
    }
}

/// Adds a change unless it is already listed. A NAT rule is on the way to two chains, and would be
/// listed twice.
fn add(changes: &mut Vec<Change>, change: Change) {
    let is_same = |listed: &Change| listed.kind == change.kind && listed.text == change.text;
    if !changes.iter().any(is_same) {
        changes.push(change);
    }
}

/// Describes the limits and recent lists on which a packet's verdict depends.
fn limits(sets: &mut PacketSets<'_>, pipeline: &Pipeline, point: &Point) -> Budgeted<String> {
    let mut words = Vec::new();
    for stage in &pipeline.stages {
        for entry in &stage.entries {
            let rule = &entry.rule;

            if entry.is_terminal()
                && !sets
                    .diagrams
                    .splits_at_or_after(entry.set, Field::FIRST_UNKNOWN)
                && sets.diagrams.contains(entry.set, point)
            {
                break;
            }

            let possible = if rule.depends_on_history() {
                sets.possible(entry.set)?
            } else {
                Set::NONE
            };

            if sets.diagrams.contains(possible, point) {
                let recent = rule
                    .matches
                    .iter()
                    .filter(|constraint| constraint.recent().is_some());

                let mut matches: Vec<String> = recent.map(ToString::to_string).collect();
                matches.extend(rule.connections.map(|connections| connections.to_string()));
                matches.extend(rule.limit.map(|limit| limit.to_string()));
                words.push(format!("{} {}", rule.action, matches.join(" and ")));
            }
        }
    }

    Ok(if words.is_empty() {
        "no limit".into()
    } else {
        short_list(words)
    })
}

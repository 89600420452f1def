//! Puts differences in an admin's words, each with an example.

use super::block_lists::{self, BlockLists};
use super::compare::{Difference, Differences, Version};
use super::cover::Cube;
use super::{Change, ChangeKind};
use crate::analysis::describe::short_list;
use crate::analysis::pipeline::Pipeline;
use crate::analysis::sets::{Budgeted, Field, PacketSets, Point, Set, Value};

use crate::error::quoted;
use crate::{Hook, State};

/// The most lines for one difference in one chain.
const MAX_LINES: usize = 20;

/// The most where each takes long, or where all rules start or stop at once: to list what they
/// refuse would only retell them.
const FEW_LINES: usize = 4;

/// The most lines of one kind in one chain. There is a difference for each target of a NAT rule.
const MAX_OF_A_KIND: usize = 40;

pub(super) struct Describer<'a> {
    pub(super) old: &'a Version,
    pub(super) new: &'a Version,
    pub(super) block_lists: &'a BlockLists<'a>,
    /// Both are in audit mode.
    pub(super) both_audit: bool,
}

impl Describer<'_> {
    pub(super) fn describe_block_lists(
        &self,
        sets: &mut PacketSets<'_>,
        changes: &mut Vec<Change>,
    ) -> Budgeted<()> {
        for (name, sources) in &self.block_lists.added {
            if let Some((point, was_accepted)) =
                block_lists::example(sets, sources, self.new, self.old)?
            {
                let traffic = format!(
                    "everything from {}, by the block list {}",
                    short_list(sources.ranges()),
                    quoted(name)
                );

                let difference = if was_accepted {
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
            if let Some((point, is_accepted)) =
                block_lists::example(sets, sources, self.old, self.new)?
            {
                let sources = short_list(sources.ranges());
                let name = quoted(name);
                let (difference, verb) = if is_accepted {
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

    pub(super) fn describe_all(
        &self,
        sets: &mut PacketSets<'_>,
        differences: Differences,
        changes: &mut Vec<Change>,
    ) -> Budgeted<()> {
        if differences.0.is_empty() {
            return Ok(());
        }

        // "tcp/22 from anywhere" is said although the loopback, say, was let in all along.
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

    fn describe_difference(
        &self,
        sets: &mut PacketSets<'_>,
        difference: &Difference,
        parts: &[Set],
        implicit: &[Set],
        changes: &mut Vec<Change>,
    ) -> Budgeted<()> {
        // The parts of a great many rules are too costly to join, and far more than can be listed.
        let (joined, further) = parts.split_at(parts.len().min(8));
        let mut rest = sets.diagrams.or_all(joined)?;
        let all = rest;
        let is_wholesale =
            self.old.accepts_all != self.new.accepts_all && difference.kind().affects_verdicts();

        for _ in 0..if is_wholesale || sets.diagrams.is_wide(all) {
            FEW_LINES
        } else {
            MAX_LINES
        } {
            let Some(cube) = Cube::grow(sets, rest, all, implicit)? else {
                break;
            };

            let set = cube.set(sets)?;
            let mut traffic = cube.describe(sets)?;
            let point = match self.is_blocked(&cube.point) {
                true => sets
                    .diagrams
                    .and(rest, set)
                    .and_then(|part| self.unblocked(sets, part))?,
                false => Some(cube.point.clone()),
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

        let does = |verb: &str| {
            if is_later {
                format!("will {verb}")
            } else {
                format!("now {verb}s")
            }
        };

        let may = if is_later { "may later" } else { "may now" };
        let mut limits = |pipeline| limits(sets, pipeline, point);
        let mut text = match difference {
            Difference::Allowed => format!("{} {traffic}", does("allow")),
            Difference::Blocked => format!("{} {traffic}", does("block")),
            Difference::MayBeAllowed => {
                format!("{may} allow {traffic}: {}", limits(&self.new.pipeline)?)
            }
            Difference::MayBeBlocked => {
                format!("{may} block {traffic}: {}", limits(&self.new.pipeline)?)
            }
            Difference::Unlimited => {
                format!(
                    "{} {traffic}; it was: {}",
                    does("always allow"),
                    limits(&self.old.pipeline)?
                )
            }
            Difference::LimitChanged => {
                let now = limits(&self.new.pipeline)?;
                let before = limits(&self.old.pipeline)?;
                format!(
                    "{} {traffic} differently: {now}; it was: {before}",
                    does("limit")
                )
            }
            Difference::Rejected => format!("{} {traffic}, instead of dropping it", does("reject")),
            Difference::Dropped => format!("{} {traffic}, instead of rejecting it", does("drop")),
            Difference::Gained(side_effect) => {
                format!("{} {traffic}{}", does(side_effect.verb), side_effect.detail)
            }
            Difference::Lost(side_effect) if is_later => {
                format!(
                    "will no longer {} {traffic}{}",
                    side_effect.verb, side_effect.detail
                )
            }
            Difference::Lost(side_effect) => {
                format!(
                    "no longer {}s {traffic}{}",
                    side_effect.verb, side_effect.detail
                )
            }
            Difference::SideEffectLimitChanged(side_effect) => {
                let verb = does(side_effect.verb);
                let limits = limits(&self.new.pipeline)?;
                format!(
                    "{verb} {traffic}{}, under other limits: {limits}",
                    side_effect.detail
                )
            }
        };

        if kind.affects_verdicts() && self.both_audit {
            kind = ChangeKind::Mode;
            text = format!("were it not in audit mode: {text}");
        } else if kind.affects_verdicts() && is_later {
            kind = ChangeKind::Expiry;
        }

        Ok(Change {
            example: Some(
                sets.packet(
                    point,
                    hook,
                    self.old
                        .pipeline
                        .used_fields
                        .union(self.new.pipeline.used_fields),
                ),
            ),
            rule: self
                .new
                .pipeline
                .deciding_entry(sets, point)?
                .map(|entry| entry.rule.title()),
            ..Change::new(kind, text)
        })
    }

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

/// A NAT rule is met on the way to two chains, and is told once.
fn add(changes: &mut Vec<Change>, change: Change) {
    if changes
        .iter()
        .all(|listed| (listed.kind, &listed.text) != (change.kind, &change.text))
    {
        changes.push(change);
    }
}

/// The run-time state on which the way of a packet depends.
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

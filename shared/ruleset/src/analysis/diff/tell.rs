//! Puts differences in an admin's words, each with an example.

use super::blocks::{self, Blocks};
use super::compare::{Difference, Differences, Side};
use super::cover::Piece;
use super::{Change, ChangeKind};
use crate::analysis::route::Route;
use crate::analysis::sets::{Budgeted, Field, Point, Set, Space, Value};
use crate::analysis::words::listed;

use crate::error::quoted;
use crate::{Hook, State};

/// The most lines for one difference in one chain.
const MAX_LINES: usize = 20;

/// The most where each takes long, or where all rules start or stop at once: to list what they
/// refuse would only retell them.
const FEW_LINES: usize = 4;

/// The most lines of one kind in one chain. There is a difference for each target of a NAT rule.
const MAX_OF_A_KIND: usize = 40;

pub(super) struct Teller<'a> {
    pub(super) old: &'a Side,
    pub(super) new: &'a Side,
    pub(super) blocks: &'a Blocks<'a>,
    /// Both are in audit mode.
    pub(super) is_trial: bool,
}

impl Teller<'_> {
    pub(super) fn tell_blocks(
        &self,
        space: &mut Space<'_>,
        changes: &mut Vec<Change>,
    ) -> Budgeted<()> {
        for (name, sources) in &self.blocks.added {
            if let Some((point, was_accepted)) =
                blocks::example(space, sources, self.new, self.old)?
            {
                let traffic = format!(
                    "everything from {}, by the block list {}",
                    listed(sources.ranges()),
                    quoted(name)
                );

                let difference = if was_accepted {
                    Difference::Blocked
                } else {
                    Difference::Dropped
                };

                let change = self.change(space, &difference, &traffic, &point)?;
                changes.push(Change {
                    rule: Some(format!("block:{name}")),
                    ..change
                });
            }
        }

        for (name, sources) in &self.blocks.removed {
            if let Some((point, is_accepted)) = blocks::example(space, sources, self.old, self.new)?
            {
                let sources = listed(sources.ranges());
                let name = quoted(name);
                let (difference, verb) = if is_accepted {
                    (Difference::Allowed, "accept")
                } else {
                    (Difference::Rejected, "reject")
                };

                let traffic = format!(
                    "what its rules {verb} from {sources}, which left the block list {name}"
                );
                changes.push(self.change(space, &difference, &traffic, &point)?);
            }
        }

        Ok(())
    }

    pub(super) fn tell(
        &self,
        space: &mut Space<'_>,
        differences: Differences,
        changes: &mut Vec<Change>,
    ) -> Budgeted<()> {
        if differences.0.is_empty() {
            return Ok(());
        }

        // "tcp/22 from anywhere" is said although the loopback, say, was let in all along.
        let entries = self.old.route.entries().chain(self.new.route.entries());
        let built_in = entries.filter(|(_, entry)| entry.is_housekeeping());
        let mut unspoken: Vec<Set> = built_in.map(|(_, entry)| entry.own).collect();
        unspoken.push(space.states(|state| state == State::Untracked)?);
        unspoken.sort_unstable();
        unspoken.dedup();

        let first = changes.len();
        let mut outcome = Ok(());
        for (difference, parts) in &differences.0 {
            let kind = difference.kind();
            let told = changes[first..]
                .iter()
                .filter(|change| change.kind == kind)
                .count();

            if told >= MAX_OF_A_KIND {
                add(
                    changes,
                    Change::new(kind, "changes more of this kind than is listed here"),
                );
                continue;
            }

            outcome = outcome.and(self.tell_one(space, difference, parts, &unspoken, changes));
        }

        outcome
    }

    fn tell_one(
        &self,
        space: &mut Space<'_>,
        difference: &Difference,
        parts: &[Set],
        unspoken: &[Set],
        changes: &mut Vec<Change>,
    ) -> Budgeted<()> {
        // The parts of a great many rules are too costly to join, and far more than can be listed.
        let (joined, further) = parts.split_at(parts.len().min(8));
        let mut rest = space.sets.or_all(joined)?;
        let all = rest;
        let is_wholesale =
            self.old.accepts_all != self.new.accepts_all && difference.kind().affects_verdicts();

        for _ in 0..if is_wholesale || space.sets.is_wide(all) {
            FEW_LINES
        } else {
            MAX_LINES
        } {
            let Some(piece) = Piece::grow(space, rest, all, unspoken)? else {
                break;
            };

            let set = piece.set(space)?;
            let mut traffic = piece.in_words(space)?;
            let point = match self.is_blocked(&piece.point) {
                true => space
                    .sets
                    .and(rest, set)
                    .and_then(|part| self.unblocked(space, part))?,
                false => Some(piece.point.clone()),
            };

            if self.meets_a_block(space, &piece) {
                traffic += ", block lists aside";
            }

            if let Some(point) = point {
                add(changes, self.change(space, difference, &traffic, &point)?);
            }

            rest = space.sets.minus(rest, set)?;
        }

        for &part in [rest].iter().chain(further) {
            if let Some(point) = self.unblocked(space, part)? {
                add(
                    changes,
                    self.change(space, difference, "more than is listed here", &point)?,
                );
                break;
            }
        }

        Ok(())
    }

    fn change(
        &self,
        space: &mut Space<'_>,
        difference: &Difference,
        traffic: &str,
        point: &Point,
    ) -> Budgeted<Change> {
        let hook = self.new.route.hook;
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
        let mut limits = |route| limits(space, route, point);
        let mut text = match difference {
            Difference::Allowed => format!("{} {traffic}", does("allow")),
            Difference::Blocked => format!("{} {traffic}", does("block")),
            Difference::MayBeAllowed => {
                format!("{may} allow {traffic}: {}", limits(&self.new.route)?)
            }
            Difference::MayBeBlocked => {
                format!("{may} block {traffic}: {}", limits(&self.new.route)?)
            }
            Difference::Unlimited => {
                format!(
                    "{} {traffic}; it was: {}",
                    does("always allow"),
                    limits(&self.old.route)?
                )
            }
            Difference::Relimited => {
                let now = limits(&self.new.route)?;
                let before = limits(&self.old.route)?;
                format!(
                    "{} {traffic} differently: {now}; it was: {before}",
                    does("limit")
                )
            }
            Difference::Rejected => format!("{} {traffic}, instead of dropping it", does("reject")),
            Difference::Dropped => format!("{} {traffic}, instead of rejecting it", does("drop")),
            Difference::Gained(aspect) => {
                format!("{} {traffic}{}", does(aspect.verb), aspect.detail)
            }
            Difference::Lost(aspect) if is_later => {
                format!("will no longer {} {traffic}{}", aspect.verb, aspect.detail)
            }
            Difference::Lost(aspect) => {
                format!("no longer {}s {traffic}{}", aspect.verb, aspect.detail)
            }
            Difference::Rationed(aspect) => {
                let verb = does(aspect.verb);
                let limits = limits(&self.new.route)?;
                format!(
                    "{verb} {traffic}{}, under other limits: {limits}",
                    aspect.detail
                )
            }
        };

        if kind.affects_verdicts() && self.is_trial {
            kind = ChangeKind::Mode;
            text = format!("were it not in audit mode: {text}");
        } else if kind.affects_verdicts() && is_later {
            kind = ChangeKind::Expiry;
        }

        Ok(Change {
            example: Some(space.packet(
                point,
                hook,
                self.old.route.tested.union(self.new.route.tested),
            )),
            rule: self
                .new
                .route
                .decider(space, point)?
                .map(|entry| entry.rule.title()),
            ..Change::new(kind, text)
        })
    }

    fn is_blocked(&self, point: &Point) -> bool {
        self.blocks
            .aside
            .iter()
            .any(|set| set.contains(point.get(Field::From).address()))
    }

    fn meets_a_block(&self, space: &Space<'_>, piece: &Piece) -> bool {
        let sources = || space.to_addresses(piece.condition(Field::From));
        self.blocks
            .aside
            .iter()
            .any(|set| match piece.condition(Field::From) {
                Set::ALL => !set.is_empty(),
                _ => !set.intersection(&sources()).is_empty(),
            })
    }

    fn unblocked(&self, space: &mut Space<'_>, mut set: Set) -> Budgeted<Option<Point>> {
        match space.pick(set) {
            Some(point) if self.is_blocked(&point) => {}
            point => return Ok(point),
        }

        let sources = space.side(set, Field::From)?;
        for block in &self.blocks.aside {
            let blocked = space.address_set(Field::From, &block.intersection(&sources))?;
            set = space.sets.minus(set, blocked)?;
        }

        Ok(space.pick(set))
    }
}

/// A NAT rule is met on the way to two chains, and is told once.
fn add(changes: &mut Vec<Change>, change: Change) {
    if changes
        .iter()
        .all(|told| (told.kind, &told.text) != (change.kind, &change.text))
    {
        changes.push(change);
    }
}

/// The run-time state on which the way of a packet depends.
fn limits(space: &mut Space<'_>, route: &Route, point: &Point) -> Budgeted<String> {
    let mut words = Vec::new();
    for stage in &route.stages {
        for entry in &stage.entries {
            let rule = &entry.rule;

            if entry.is_final()
                && !space.sets.reaches(entry.set, Field::FIRST_UNKNOWN)
                && space.sets.contains(entry.set, point)
            {
                break;
            }

            let possible = if rule.depends_on_history() {
                space.possible(entry.set)?
            } else {
                Set::NONE
            };

            if space.sets.contains(possible, point) {
                let recent = rule
                    .matches
                    .iter()
                    .filter(|condition| condition.recent().is_some());

                let mut tests: Vec<String> = recent.map(ToString::to_string).collect();
                tests.extend(rule.connections.map(|connections| connections.to_string()));
                tests.extend(rule.limit.map(|limit| limit.to_string()));
                words.push(format!("{} {}", rule.action, tests.join(" and ")));
            }
        }
    }

    Ok(if words.is_empty() {
        "no limit".into()
    } else {
        listed(words)
    })
}

//! Cuts a set of packets into a few cubes, each of which one rule, or one line of a plan, could
//! describe.
//!
//! A cube starts as the path of one example packet through the set's diagram. Then each field is
//! left free if the cube still stays inside the set, and the remaining fields are widened as far as
//! they can be. The caller subtracts the cube and repeats.

use crate::analysis::sets::{Budgeted, Field, FieldSet, Level, PacketSets, Point, Set};

/// The packets that have one of some values in each of some fields, such as "tcp/80-81 from
/// 10.0.0.0/8".
pub(super) struct Cube {
    /// The values of each field that is not free, in the order of the fields.
    constraints: Vec<(Field, Set)>,
    /// The packet that it was grown around.
    pub(super) point: Point,
}

impl Cube {
    /// Grows a cube around a plausible packet of `rest`, as large as it can be within `all`.
    /// Returns `None` if `rest` is empty.
    ///
    /// The `implicit` sets go without saying, so it may cover them too, except those that the
    /// packet itself is in.
    pub(super) fn grow(
        sets: &mut PacketSets<'_>,
        rest: Set,
        all: Set,
        implicit: &[Set],
    ) -> Budgeted<Option<Self>> {
        let mut first = rest;
        if sets.diagrams.splits_at_or_after(rest, Field::Time.level()) {
            let present = sets.at_present()?;
            first = sets.prefer(rest, &[present])?;
        }

        let Some(point) = sets.pick(first) else {
            return Ok(None);
        };

        let others = implicit
            .iter()
            .copied()
            .filter(|&set| !sets.diagrams.contains(set, &point));

        let others: Vec<Set> = others.collect();
        let others = sets.diagrams.or_all(&others)?;
        let explicit = sets.diagrams.minus(sets.packets, others)?;
        let outside = sets.diagrams.minus(explicit, all)?;

        let mut cube = Self {
            constraints: path_constraints(sets, rest, &point)?,
            point,
        };

        cube.free_fields(sets, outside)?;
        cube.widen(sets, rest, outside)?;

        Ok(Some(cube))
    }

    /// Drops each constraint without which the cube still has no packet of `outside`.
    fn free_fields(&mut self, sets: &mut PacketSets<'_>, outside: Set) -> Budgeted<()> {
        // The service is tried last, as it tells a reader the most.
        let mut fields: Vec<Field> = self.constraints.iter().map(|(field, _)| *field).collect();
        fields.sort_by_key(|field| *field == Field::Service);

        for field in fields {
            let others = self.without(sets, Some(field))?;
            if !sets.diagrams.intersects(others, outside)? {
                self.constraints.retain(|(kept, _)| *kept != field);
            }
        }

        Ok(())
    }

    /// Gives each constraint all the values that cover some of `rest` and nothing of `outside`.
    fn widen(&mut self, sets: &mut PacketSets<'_>, rest: Set, outside: Set) -> Budgeted<()> {
        for at in (0..self.constraints.len()).rev() {
            let field = self.constraints[at].0;

            // Widened, it would name a state that goes without saying.
            if field == Field::State {
                continue;
            }

            let others = self.without(sets, Some(field))?;
            let kept = FieldSet::of(&[field]);
            let forbidden = sets.diagrams.project(others, outside, kept)?;
            let needed = sets.diagrams.project(others, rest, kept)?;
            let mut values = sets.diagrams.minus(needed, forbidden)?;

            // "everything but tcp/22" need not name what the built-in steps take.
            if field == Field::Service
                && sets.diagrams.edges(forbidden).len() < sets.diagrams.edges(values).len()
            {
                values = sets.diagrams.not(forbidden)?;
            }

            self.constraints[at].1 = values;
        }

        Ok(())
    }

    pub(super) fn set(&self, sets: &mut PacketSets<'_>) -> Budgeted<Set> {
        self.without(sets, None)
    }

    /// The values that it allows in `field`.
    pub(super) fn constraint(&self, field: Field) -> Set {
        self.constraints
            .iter()
            .find(|(own, _)| *own == field)
            .map_or(Set::ALL, |(_, set)| *set)
    }

    /// Describes it, as in "tcp/5432 from 10.2.0.0/16".
    pub(super) fn describe(&self, sets: &mut PacketSets<'_>) -> Budgeted<String> {
        let mut words = vec![sets.describe(Field::Service, self.constraint(Field::Service))?];
        let mut constraints = self.constraints.clone();
        constraints.sort_by_key(|(field, _)| match field {
            Field::From => 0,
            Field::To => 1,
            _ => 2,
        });

        if self.constraint(Field::From) == Set::ALL && self.constraint(Field::To) == Set::ALL {
            words.push("from anywhere".into());
        }

        for (field, set) in constraints {
            if field != Field::Service {
                words.push(sets.describe(field, set)?);
            }
        }

        Ok(words.join(" "))
    }

    /// Its packets if `field` is left free.
    fn without(&self, sets: &mut PacketSets<'_>, field: Option<Field>) -> Budgeted<Set> {
        // From the last level up, no operation copies what it has already made.
        let kept = self
            .constraints
            .iter()
            .rev()
            .filter(|(own, _)| Some(*own) != field);
        sets.diagrams.and_all(kept.map(|(_, set)| *set))
    }
}

/// For each field, the values that take the same path through the diagram of `set` as `point`.
fn path_constraints(
    sets: &mut PacketSets<'_>,
    mut set: Set,
    point: &Point,
) -> Budgeted<Vec<(Field, Set)>> {
    let mut constraints: Vec<(Field, Set)> = Vec::new();
    while let Some(field) = Field::at(sets.diagrams.level(set)) {
        let level: Level = sets.diagrams.level(set);
        let child = sets.diagrams.child(set, point.at(level));
        let edges = sets.diagrams.edges(set);
        let same = edges
            .iter()
            .enumerate()
            .filter(|(_, edge)| edge.child == child);

        let spans: Vec<_> = same
            .map(|(at, edge)| (edge.start, edges.get(at + 1).map(|next| next.start)))
            .collect();
        let mut values = sets.diagrams.within(level, spans)?;

        if let Some((_, other_bits)) = constraints.pop_if(|(last, _)| *last == field) {
            values = sets.diagrams.and(other_bits, values)?;
        }

        constraints.push((field, values));
        set = child;
    }

    Ok(constraints)
}

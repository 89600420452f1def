//! Covers a set of packets with a few blocks, each of which one rule could describe.

use crate::analysis::sets::{Budgeted, Field, FieldSet, Level, PacketSets, Point, Set};

/// The packets that meet a condition on each of some fields.
pub(super) struct Cube {
    /// In the order of the fields.
    constraints: Vec<(Field, Set)>,
    pub(super) point: Point,
}

impl Cube {
    /// A piece around a natural packet of `rest`, as large as it can be within `all`. It may also
    /// cover the `implicit` sets, but for those that the packet itself is in.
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

        // The service is the last that a reader would do without.
        let mut fields: Vec<Field> = cube.constraints.iter().map(|(field, _)| *field).collect();
        fields.sort_by_key(|field| *field == Field::Service);

        for &field in &fields {
            let others = cube.without(sets, Some(field))?;
            if !sets.diagrams.intersects(others, outside)? {
                cube.constraints.retain(|(kept, _)| *kept != field);
            }
        }

        for at in (0..cube.constraints.len()).rev() {
            let field = cube.constraints[at].0;

            // It would come to name a state that is unspoken.
            if field == Field::State {
                continue;
            }

            let others = cube.without(sets, Some(field))?;
            let level = FieldSet::of(&[field]);
            let forbidden = sets.diagrams.project(others, outside, level)?;
            let needed = sets.diagrams.project(others, rest, level)?;
            let mut values = sets.diagrams.minus(needed, forbidden)?;

            // "everything but tcp/22" need not name what the built-in steps take.
            if field == Field::Service
                && sets.diagrams.edges(forbidden).len() < sets.diagrams.edges(values).len()
            {
                values = sets.diagrams.not(forbidden)?;
            }

            cube.constraints[at].1 = values;
        }

        Ok(Some(cube))
    }

    pub(super) fn set(&self, sets: &mut PacketSets<'_>) -> Budgeted<Set> {
        self.without(sets, None)
    }

    pub(super) fn constraint(&self, field: Field) -> Set {
        self.constraints
            .iter()
            .find(|(own, _)| *own == field)
            .map_or(Set::ALL, |(_, set)| *set)
    }

    /// As in "tcp/5432 from 10.2.0.0/16".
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

        for (field, set) in constraints
            .into_iter()
            .filter(|(field, _)| *field != Field::Service)
        {
            words.push(sets.describe(field, set)?);
        }

        Ok(words.join(" "))
    }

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

/// The packets that take the same way through the diagram as `point`.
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

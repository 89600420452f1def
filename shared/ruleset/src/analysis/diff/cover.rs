//! Covers a set of packets with a few blocks, each of which one rule could describe.

use crate::analysis::sets::{Budgeted, Field, Level, Levels, Point, Set, Space};

/// The packets that meet a condition on each of some fields.
pub(super) struct Piece {
    /// In the order of the fields.
    conditions: Vec<(Field, Set)>,
    pub(super) point: Point,
}

impl Piece {
    /// A piece around a natural packet of `rest`, as large as it can be within `all`. It may also
    /// cover the `unspoken` sets, but for those that the packet itself is in.
    pub(super) fn grow(
        space: &mut Space<'_>,
        rest: Set,
        all: Set,
        unspoken: &[Set],
    ) -> Budgeted<Option<Self>> {
        let mut first = rest;
        if space.sets.reaches(rest, Field::Time.level()) {
            let present = space.at_present()?;
            first = space.narrowed(rest, &[present])?;
        }

        let Some(point) = space.pick(first) else {
            return Ok(None);
        };

        let others = unspoken
            .iter()
            .copied()
            .filter(|&set| !space.sets.contains(set, &point));

        let others: Vec<Set> = others.collect();
        let others = space.sets.or_all(&others)?;
        let spoken_of = space.sets.minus(space.packets, others)?;
        let outside = space.sets.minus(spoken_of, all)?;

        let mut piece = Self {
            conditions: cell(space, rest, &point)?,
            point,
        };

        // The service is the last that a reader would do without.
        let mut fields: Vec<Field> = piece.conditions.iter().map(|(field, _)| *field).collect();
        fields.sort_by_key(|field| *field == Field::Service);

        for &field in &fields {
            let others = piece.without(space, Some(field))?;
            if !space.sets.meet(others, outside)? {
                piece.conditions.retain(|(kept, _)| *kept != field);
            }
        }

        for at in (0..piece.conditions.len()).rev() {
            let field = piece.conditions[at].0;

            // It would come to name a state that is unspoken.
            if field == Field::State {
                continue;
            }

            let others = piece.without(space, Some(field))?;
            let level = Levels::of(&[field]);
            let forbidden = space.sets.project(others, outside, level)?;
            let needed = space.sets.project(others, rest, level)?;
            let mut values = space.sets.minus(needed, forbidden)?;

            // "everything but tcp/22" need not name what the built-in steps take.
            if field == Field::Service
                && space.sets.edges(forbidden).len() < space.sets.edges(values).len()
            {
                values = space.sets.not(forbidden)?;
            }

            piece.conditions[at].1 = values;
        }

        Ok(Some(piece))
    }

    pub(super) fn set(&self, space: &mut Space<'_>) -> Budgeted<Set> {
        self.without(space, None)
    }

    pub(super) fn condition(&self, field: Field) -> Set {
        self.conditions
            .iter()
            .find(|(own, _)| *own == field)
            .map_or(Set::ALL, |(_, set)| *set)
    }

    /// As in "tcp/5432 from 10.2.0.0/16".
    pub(super) fn in_words(&self, space: &mut Space<'_>) -> Budgeted<String> {
        let mut words = vec![space.in_words(Field::Service, self.condition(Field::Service))?];
        let mut conditions = self.conditions.clone();
        conditions.sort_by_key(|(field, _)| match field {
            Field::From => 0,
            Field::To => 1,
            _ => 2,
        });

        if self.condition(Field::From) == Set::ALL && self.condition(Field::To) == Set::ALL {
            words.push("from anywhere".into());
        }

        for (field, set) in conditions
            .into_iter()
            .filter(|(field, _)| *field != Field::Service)
        {
            words.push(space.in_words(field, set)?);
        }

        Ok(words.join(" "))
    }

    fn without(&self, space: &mut Space<'_>, field: Option<Field>) -> Budgeted<Set> {
        // From the last level up, no operation copies what it has already made.
        let kept = self
            .conditions
            .iter()
            .rev()
            .filter(|(own, _)| Some(*own) != field);
        space.sets.and_all(kept.map(|(_, set)| *set))
    }
}

/// The packets that take the same way through the diagram as `point`.
fn cell(space: &mut Space<'_>, mut set: Set, point: &Point) -> Budgeted<Vec<(Field, Set)>> {
    let mut conditions: Vec<(Field, Set)> = Vec::new();
    while let Some(field) = Field::at(space.sets.level(set)) {
        let level: Level = space.sets.level(set);
        let child = space.sets.child(set, point.at(level));
        let edges = space.sets.edges(set);
        let same = edges
            .iter()
            .enumerate()
            .filter(|(_, edge)| edge.child == child);

        let spans: Vec<_> = same
            .map(|(at, edge)| (edge.start, edges.get(at + 1).map(|next| next.start)))
            .collect();
        let mut values = space.sets.within(level, spans)?;

        if let Some((_, other_bits)) = conditions.pop_if(|(last, _)| *last == field) {
            values = space.sets.and(other_bits, values)?;
        }

        conditions.push((field, values));
        set = child;
    }

    Ok(conditions)
}

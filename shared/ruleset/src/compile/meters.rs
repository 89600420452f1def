//! What keeps state from one packet to the next: rate limits, connection counts and recent lists.

use std::collections::{BTreeSet, HashMap};

use super::alternative::Alternative;
use super::ir::{Elements, Field, Line, Object, Objects, Set, Statement};
use super::keywords::{KeyType, SetOp};
use crate::address::Family;
use crate::model::{Connections, CountKey, Effect, Limit, Match, Recent, Side, Unit};
use crate::{Digest, RuleSet};

/// For each recent list, the seconds and hits that rules ask it about.
pub(super) type RecentQueries<'a> = HashMap<&'a str, BTreeSet<(Option<u32>, u32)>>;

pub(super) fn recent_queries(rules: &RuleSet) -> RecentQueries<'_> {
    let mut recent_queries = RecentQueries::new();
    let matches = rules.rules().flat_map(|rule| &rule.matches);
    for recent in matches.filter_map(Match::recent) {
        recent_queries
            .entry(&recent.list)
            .or_default()
            .insert((recent.seconds, recent.hits));
    }

    recent_queries
}

/// Adds the set of the addresses for which `recent` holds. Returns its name and the packet's key.
pub(super) fn recent_set(
    recent: &Recent,
    family: Family,
    objects: &mut Objects,
) -> (String, Field) {
    let Recent {
        list,
        side,
        seconds,
        hits,
    } = recent;

    let list = Digest::of([list]).short();
    let seconds = seconds.unwrap_or(0);
    let name = format!(
        "recent_{list}_{hits}_in_{seconds}_{}",
        family.pick("v4", "v6")
    );

    let elements = Elements::Dynamic {
        timeout: seconds.into(),
        has_limits: false,
    };

    objects.insert(
        name.clone(),
        Object::Set(Set::of_addresses(family, elements)),
    );

    (name, Field::address(family, *side))
}

/// The lines of an effect that remembers or forgets an address: some for each way in which rules
/// query the list.
pub(super) fn update_recent_list(
    effect: &Effect,
    list: &str,
    side: Side,
    queries: &RecentQueries<'_>,
    objects: &mut Objects,
) -> Vec<Line> {
    let mut lines = Vec::new();
    for &(seconds, hits) in queries.get(list).into_iter().flatten() {
        let recent = Recent {
            list: list.to_owned(),
            side,
            seconds,
            hits,
        };
        for family in Family::BOTH {
            lines.extend(update_recent_set(effect, &recent, family, objects));
        }
    }

    lines
}

fn update_recent_set(
    effect: &Effect,
    recent: &Recent,
    family: Family,
    objects: &mut Objects,
) -> Vec<Line> {
    let (set, key) = recent_set(recent, family, objects);
    let update = |op, set, each| Statement::Update {
        op,
        set,
        key: key.clone(),
        each,
    };

    let mut hits_set = None;
    if recent.hits > 1 {
        let name = format!("{set}_hits");
        let elements = Elements::Dynamic {
            timeout: recent.seconds.unwrap_or(0).into(),
            has_limits: true,
        };
        objects.insert(
            name.clone(),
            Object::Set(Set::of_addresses(family, elements)),
        );
        hits_set = Some(name);
    }

    let Effect::Remember { refresh, .. } = effect else {
        let sets = [set].into_iter().chain(hits_set);
        return sets
            .map(|set| vec![update(SetOp::Delete, set, None)])
            .collect();
    };

    let mut line = Vec::new();
    if let Some(hits_set) = hits_set {
        let has_enough_hits = Box::new(Statement::Limit(hit_limit(recent)));
        line.push(update(SetOp::Update, hits_set, Some(has_enough_hits)));
    }
    let op = if *refresh { SetOp::Update } else { SetOp::Add };
    line.push(update(op, set, None));

    vec![line]
}

/// The limit that an address exceeds once it has `recent.hits` hits. The kernel keeps no times of
/// hits, so they are counted in a token bucket that holds one less than that.
fn hit_limit(recent: &Recent) -> Limit {
    let spare = recent.hits - 1;
    let seconds = recent.seconds.unwrap_or(u32::MAX);

    Limit {
        rate: (u64::from(spare) * 86_400 / u64::from(seconds)).max(1) as u32,
        unit: Unit::Day,
        burst: spare,
        per: CountKey::SOURCE,
        over: true,
    }
}

/// The alternatives into which a rule must be split, so that each line can build the key that its
/// limit or count is kept by.
pub(super) fn key_alternatives(count_key: CountKey) -> Vec<Alternative> {
    let base = if count_key.port {
        Alternative::with_ports()
    } else {
        Alternative::any()
    };

    if !(count_key.source || count_key.destination) {
        return vec![base];
    }

    let families = Family::BOTH.map(|family| Alternative::in_family(family, Vec::new()));
    families
        .iter()
        .filter_map(|family| family.and(&base))
        .collect()
}

/// The statement for a rate limit. All the lines with the same `id` and limit share it.
pub(super) fn limit(
    id: &str,
    limit: Limit,
    family: Option<Family>,
    objects: &mut Objects,
) -> Statement {
    let name = format!(
        "{id}_limit_{}",
        &Digest::of([limit.to_string()]).short()[..8]
    );

    if limit.per.words().is_empty() {
        objects.insert(name.clone(), Object::Limit(limit));
        return Statement::SharedLimit(name);
    }

    // A source is forgotten only once its bucket would be full again.
    let refill = limit.unit.seconds() * u64::from(limit.burst.div_ceil(limit.rate));
    let elements = Elements::Dynamic {
        timeout: refill.clamp(10, 30 * 86_400),
        has_limits: true,
    };

    let (set, key) = meter(name, limit.per, family, elements, objects);
    Statement::Update {
        op: SetOp::Update,
        set,
        key,
        each: Some(Box::new(Statement::Limit(limit))),
    }
}

/// The statement for a limit on connections.
pub(super) fn connections(
    id: &str,
    connections: Connections,
    family: Option<Family>,
    objects: &mut Objects,
) -> Statement {
    let name = format!(
        "{id}_count_{}",
        &Digest::of([connections.to_string()]).short()[..8]
    );

    let (set, key) = meter(name, connections.per, family, Elements::Counts, objects);
    let each = Some(Box::new(Statement::Connections(connections)));
    Statement::Update {
        op: SetOp::Add,
        set,
        key,
        each,
    }
}

/// Adds a set with an element for each thing that is counted apart. Returns its name and the
/// packet's key.
fn meter(
    mut name: String,
    count_key: CountKey,
    family: Option<Family>,
    elements: Elements,
    objects: &mut Objects,
) -> (String, Field) {
    let mut parts = Vec::new();
    if let Some(family) = family
        && (count_key.source || count_key.destination)
    {
        name += family.pick("_v4", "_v6");
        let sides = [
            (count_key.source, Side::From),
            (count_key.destination, Side::To),
        ];
        for (_, side) in sides.into_iter().filter(|(is_in, _)| *is_in) {
            let mut field = Field::address(family, side);
            if let Some(length) = count_key.prefix(family) {
                field = field.without_host_bits(family, family.bits() - u32::from(length));
            }
            parts.push((KeyType::address(family), field));
        }
    }

    if count_key.port {
        parts.push((KeyType::Port, Field::DPORT));
    }

    if parts.is_empty() {
        // One element, so that all of a rule's lines share the count.
        parts.push((KeyType::Mark, Field::Meta("mark").masked(0)));
    }

    let (key, fields): (Vec<KeyType>, Vec<Field>) = parts.into_iter().unzip();
    objects.insert(name.clone(), Object::Set(Set { key, elements }));

    match <[Field; 1]>::try_from(fields) {
        Ok([field]) => (name, field),
        Err(fields) => (name, Field::Concat(fields)),
    }
}

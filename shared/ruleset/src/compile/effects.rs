//! What needs state in the kernel or changes a packet: limits, recent lists, marks and answers.

use std::collections::{BTreeSet, HashMap};

use super::alternative::Alternative;
use super::ir::{
    Chain, Elements, Field, Line, NftVerdict, Object, Objects, Set, Statement, Value, states,
};
use super::keywords::{KeyType, SetOp};
use crate::address::Family;
use crate::model::{
    Answer, Connections, Effect, HELPERS, Limit, Match, NewMark, Recent, Scope, Side, Unit, name_in,
};
use crate::ranges::low_bits;
use crate::service::TCP;
use crate::{Digest, ENDED_MARK, RuleSet, State};

/// How the names start of the chains that answer a rejected packet. None of them returns.
const REJECT_CHAIN_PREFIX: &str = "answer_";

const SYN: u32 = 2;

/// For each recent list, the seconds and hits that rules ask it about.
pub(super) type RecentQueries<'a> = HashMap<&'a str, BTreeSet<(Option<u32>, u32)>>;

pub(super) fn recent_queries(rules: &RuleSet) -> RecentQueries<'_> {
    let mut recent_queries = RecentQueries::new();
    for recent in rules
        .rules()
        .flat_map(|rule| &rule.matches)
        .filter_map(Match::recent)
    {
        recent_queries
            .entry(&recent.list)
            .or_default()
            .insert((recent.seconds, recent.hits));
    }

    recent_queries
}

/// A statement that the packet does not suit ends its line, so each effect has lines of its own.
pub(super) fn lines(
    effect: &Effect,
    recent_queries: &RecentQueries<'_>,
    objects: &mut Objects,
) -> Vec<Line> {
    let (mark, connection_mark) = (Field::Meta("mark"), Field::Conntrack("mark"));
    let set = |field, value: u32| {
        vec![Statement::Assign(
            field,
            Field::Constant(Value::Number(value)),
        )]
    };

    let in_header = |v4, v6, value: u8| {
        [Field::Header("ip", v4), Field::Header("ip6", v6)]
            .map(|field| set(field, value.into()))
            .into()
    };

    match effect {
        Effect::Untrack => vec![vec![Statement::Untrack]],
        Effect::Trace => vec![set(Field::Meta("nftrace"), 1)],
        Effect::Dscp(value) => in_header("dscp", "dscp", *value),
        Effect::HopLimit(value) => in_header("ttl", "hoplimit", *value),
        Effect::Mark {
            mask,
            to: NewMark::Value(value),
        } => {
            vec![vec![set_mark_bits(&mark, *mask, *value)]]
        }
        Effect::ConnectionMark {
            mask,
            to: NewMark::Value(value),
        } => {
            vec![vec![set_mark_bits(&connection_mark, *mask, *value)]]
        }
        Effect::Mark {
            mask: u32::MAX,
            to: NewMark::Other,
        } => {
            vec![vec![Statement::Assign(
                mark,
                connection_mark.masked(!ENDED_MARK),
            )]]
        }
        Effect::ConnectionMark {
            mask,
            to: NewMark::Other,
        } if *mask == !ENDED_MARK => {
            let copy = |ended: u32| {
                let is_so = connection_mark
                    .clone()
                    .masked(ENDED_MARK)
                    .is(Value::Number(ended));
                let value = mark.clone().masked(!ENDED_MARK).with(ended);
                vec![is_so, Statement::Assign(connection_mark.clone(), value)]
            };

            vec![copy(0), copy(ENDED_MARK)]
        }
        Effect::Mark {
            mask,
            to: NewMark::Other,
        } => copy_bits(&connection_mark, &mark, *mask),
        Effect::ConnectionMark {
            mask,
            to: NewMark::Other,
        } => copy_bits(&mark, &connection_mark, *mask),
        Effect::ClampMss(size) => {
            let size = size.map_or(Field::Route("mtu"), |size| {
                Field::Constant(Value::Number(size.into()))
            });
            let is_syn = Field::Header("tcp", "flags")
                .masked(SYN)
                .is(Value::Number(SYN));

            vec![vec![
                is_syn,
                Statement::Assign(Field::TcpOption(Some("size")), size),
            ]]
        }
        Effect::Helper(name) => {
            let known = HELPERS.iter().filter(|(known, _)| known == name);
            let uses =
                known.flat_map(|&(kind, protocols)| protocols.iter().map(move |&one| (kind, one)));
            uses.map(|(kind, protocol)| helper(kind, protocol, objects))
                .collect()
        }
        Effect::Remember { list, side, .. } | Effect::Forget { list, side } => {
            let mut lines = Vec::new();
            for &(seconds, hits) in recent_queries.get(list.as_str()).into_iter().flatten() {
                let recent = Recent {
                    list: list.clone(),
                    side: *side,
                    seconds,
                    hits,
                };

                for family in Family::BOTH {
                    lines.extend(update_recent_list(effect, &recent, family, objects));
                }
            }

            lines
        }
    }
}

fn set_mark_bits(mark: &Field, mask: u32, value: u32) -> Statement {
    let changed = match mask {
        u32::MAX => Field::Constant(Value::Number(value)),
        _ => mark.clone().masked(!mask).with(value),
    };
    Statement::Assign(mark.clone(), changed)
}

/// nft 1.0.6 cannot combine two fields, so a part of a mark is copied bit by bit.
fn copy_bits(from: &Field, to: &Field, mask: u32) -> Vec<Line> {
    let tracked = states([State::New, State::Established, State::Related].into_iter());
    let clear = tracked
        .into_iter()
        .chain([set_mark_bits(to, mask, 0)])
        .collect();
    let bits = (0..32)
        .map(|bit| 1 << bit)
        .filter(|bit| mask & !ENDED_MARK & bit != 0);

    let copy = |bit| {
        let is_set = from.clone().masked(bit).differs_from(Value::Number(0));
        vec![is_set, Statement::Assign(to.clone(), to.clone().with(bit))]
    };

    [clear].into_iter().chain(bits.map(copy)).collect()
}

fn helper(kind: &'static str, protocol: u8, objects: &mut Objects) -> Line {
    let word = if protocol == TCP { "tcp" } else { "udp" };
    let name = format!("helper_{}_{word}", kind.replace(['.', '-'], "_"));
    objects.insert(
        name.clone(),
        Object::Helper {
            kind,
            protocol: word,
        },
    );

    vec![
        Field::PROTOCOL.is(Value::Number(protocol.into())),
        Statement::Helper(name),
    ]
}

/// The set of the addresses for which `recent` holds, and the packet's key in it.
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

    (
        name,
        Field::address(
            family,
            if *side == Side::From {
                "saddr"
            } else {
                "daddr"
            },
        ),
    )
}

/// The kernel keeps no times of hits, so they are counted in a token bucket that holds one less
/// than `hits`, and an address is listed when it finds that empty.
fn update_recent_list(
    effect: &Effect,
    recent: &Recent,
    family: Family,
    objects: &mut Objects,
) -> Vec<Line> {
    let (set, key) = recent_set(recent, family, objects);
    let bucket = (recent.hits > 1).then(|| {
        let spare = recent.hits - 1;
        let seconds = recent.seconds.unwrap_or(u32::MAX);
        let rate = (u64::from(spare) * 86_400 / u64::from(seconds)).max(1) as u32;
        let limit = Limit {
            rate,
            unit: Unit::Day,
            burst: spare,
            per: Scope::SOURCE,
            over: true,
        };

        let elements = Elements::Dynamic {
            timeout: recent.seconds.unwrap_or(0).into(),
            has_limits: true,
        };

        objects.insert(
            format!("{set}_hits"),
            Object::Set(Set::of_addresses(family, elements)),
        );

        (format!("{set}_hits"), Box::new(Statement::Limit(limit)))
    });

    let update = |op, set, each| Statement::Update {
        op,
        set,
        key: key.clone(),
        each,
    };

    let Effect::Remember { refresh, .. } = effect else {
        let sets = [set].into_iter().chain(bucket.map(|(set, _)| set));
        return sets
            .map(|set| vec![update(SetOp::Delete, set, None)])
            .collect();
    };

    let count = bucket.map(|(set, limit)| update(SetOp::Update, set, Some(limit)));
    vec![
        count
            .into_iter()
            .chain([update(
                if *refresh { SetOp::Update } else { SetOp::Add },
                set,
                None,
            )])
            .collect(),
    ]
}

/// The lines that a rule needs so that each can build the key of its `scope`.
pub(super) fn key_alternatives(scope: Scope) -> Vec<Alternative> {
    let base = if scope.port {
        Alternative::with_ports()
    } else {
        Alternative::any()
    };

    if !(scope.source || scope.destination) {
        return vec![base];
    }

    let families = Family::BOTH.map(|family| Alternative::in_family(family, Vec::new()));
    families
        .iter()
        .filter_map(|family| family.and(&base))
        .collect()
}

/// All the lines with the same `id` share a limit.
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

/// A set with an element for each thing that is counted apart, and the packet's key in it.
fn meter(
    mut name: String,
    scope: Scope,
    family: Option<Family>,
    elements: Elements,
    objects: &mut Objects,
) -> (String, Field) {
    let mut parts = Vec::new();
    if let Some(family) = family.filter(|_| scope.source || scope.destination) {
        name += family.pick("_v4", "_v6");
        let sides = [(scope.source, "saddr"), (scope.destination, "daddr")];
        for (_, side) in sides.into_iter().filter(|(is_in, _)| *is_in) {
            let mut field = Field::address(family, side);
            if let Some(length) = scope.prefix(family) {
                let mask = family.address(!low_bits(family.bits() - u32::from(length)));
                field = Field::Masked(Box::new(field), Value::Address(mask));
            }
            parts.push((KeyType::address(family), field));
        }
    }

    parts.extend(scope.port.then_some((KeyType::Port, Field::DPORT)));

    if parts.is_empty() {
        // One element, so that all of a rule's lines share the count.
        parts.push((KeyType::Mark, Field::Meta("mark").masked(0)));
    }

    let (key, fields): (Vec<KeyType>, Vec<Field>) = parts.into_iter().unzip();
    objects.insert(name.clone(), Object::Set(Set { key, elements }));

    (
        name,
        <[Field; 1]>::try_from(fields).map_or_else(Field::Concat, |[field]| field),
    )
}

/// An answer that only some packets can get goes through a chain that rejects the others too.
pub(super) fn reject(answer: Answer, objects: &mut Objects) -> Statement {
    let is_suitable = match answer {
        Answer::PortUnreachable
        | Answer::HostUnreachable
        | Answer::NetUnreachable
        | Answer::AdminProhibited => return Statement::Reject(answer),
        Answer::TcpReset => Field::PROTOCOL.is(Value::Number(TCP.into())),
        Answer::ProtocolUnreachable | Answer::NetProhibited | Answer::HostProhibited => {
            Statement::is_family(Family::Ipv4)
        }
        Answer::PolicyFail | Answer::RejectRoute => Statement::is_family(Family::Ipv6),
    };

    let name = format!(
        "{REJECT_CHAIN_PREFIX}{}",
        name_in(&Answer::NAMES, &answer).replace('-', "_")
    );

    let lines = vec![
        vec![is_suitable, Statement::Reject(answer)],
        vec![Statement::Reject(Answer::PortUnreachable)],
    ];
    objects.insert(name.clone(), Object::Chain(Chain { base: None, lines }));
    Statement::Verdict(NftVerdict::Goto(name))
}

/// Whether the statement can hand the packet back undecided: to the calling chain, or to the policy
/// of a base chain. A `goto` can, unless its target rejects every packet.
pub(super) fn can_return(statement: &Statement) -> bool {
    match statement {
        Statement::Verdict(NftVerdict::Return) => true,
        Statement::Verdict(NftVerdict::Goto(target)) => !target.starts_with(REJECT_CHAIN_PREFIX),
        _ => false,
    }
}

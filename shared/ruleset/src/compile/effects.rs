//! The statements that change a packet or its connection, and those that reject it.

use super::ir::{Field, Line, NftVerdict, Object, Objects, Statement, Value, states};
use super::meters::{self, RecentQueries};
use crate::address::Family;
use crate::model::{Effect, HELPERS, NewMark, RejectWith, name_in};
use crate::service::TCP;
use crate::{ENDED_MARK, State};

/// The prefix of the chains that reject a packet with a particular answer. None of them returns.
const REJECT_CHAIN_PREFIX: &str = "answer_";

const SYN: u32 = 2;

const MARK: Field = Field::Meta("mark");
const CONNECTION_MARK: Field = Field::Conntrack("mark");

/// The lines that carry out an effect. Each effect has its own, since a statement that does not
/// suit the packet ends its line.
pub(super) fn lines(
    effect: &Effect,
    queries: &RecentQueries<'_>,
    objects: &mut Objects,
) -> Vec<Line> {
    match *effect {
        Effect::Untrack => vec![vec![Statement::Untrack]],
        Effect::Trace => vec![assign(Field::Meta("nftrace"), 1)],
        Effect::Dscp(value) => assign_in_header("dscp", "dscp", value),
        Effect::HopLimit(value) => assign_in_header("ttl", "hoplimit", value),
        Effect::Mark { mask, to } => set_packet_mark(mask, to),
        Effect::ConnectionMark { mask, to } => set_connection_mark(mask, to),
        Effect::ClampMss(size) => vec![clamp_mss(size)],
        Effect::Helper(ref name) => {
            let mut lines = Vec::new();
            for &(kind, protocols) in HELPERS.iter().filter(|(kind, _)| kind == name) {
                for &protocol in protocols {
                    lines.push(helper(kind, protocol, objects));
                }
            }
            lines
        }
        Effect::Remember { ref list, side, .. } | Effect::Forget { ref list, side } => {
            meters::update_recent_list(effect, list, side, queries, objects)
        }
    }
}

fn assign(field: Field, value: u32) -> Line {
    vec![Statement::Assign(
        field,
        Field::Constant(Value::Number(value)),
    )]
}

/// Sets a field of the IP header, which each family names in its own way.
fn assign_in_header(v4: &'static str, v6: &'static str, value: u8) -> Vec<Line> {
    vec![
        assign(Field::Header("ip", v4), value.into()),
        assign(Field::Header("ip6", v6), value.into()),
    ]
}

fn set_packet_mark(mask: u32, to: NewMark) -> Vec<Line> {
    match to {
        NewMark::Value(value) => vec![vec![set_mark_bits(&MARK, mask, value)]],
        NewMark::Other if mask == u32::MAX => {
            let copy = Statement::Assign(MARK, CONNECTION_MARK.masked(!ENDED_MARK));
            vec![vec![copy]]
        }
        NewMark::Other => copy_bits(&CONNECTION_MARK, &MARK, mask),
    }
}

fn set_connection_mark(mask: u32, to: NewMark) -> Vec<Line> {
    // A whole copy must keep the bit `ENDED_MARK`, so there is a line for each of its values.
    let copy_keeping = |ended: u32| {
        vec![
            CONNECTION_MARK.masked(ENDED_MARK).is(Value::Number(ended)),
            Statement::Assign(CONNECTION_MARK, MARK.masked(!ENDED_MARK).with(ended)),
        ]
    };

    match to {
        NewMark::Value(value) => vec![vec![set_mark_bits(&CONNECTION_MARK, mask, value)]],
        NewMark::Other if mask == !ENDED_MARK => vec![copy_keeping(0), copy_keeping(ENDED_MARK)],
        NewMark::Other => copy_bits(&MARK, &CONNECTION_MARK, mask),
    }
}

fn clamp_mss(size: Option<u16>) -> Line {
    let size = match size {
        Some(size) => Field::Constant(Value::Number(size.into())),
        None => Field::Route("mtu"),
    };
    let is_syn = Field::Header("tcp", "flags")
        .masked(SYN)
        .is(Value::Number(SYN));

    vec![
        is_syn,
        Statement::Assign(Field::TcpOption(Some("size")), size),
    ]
}

fn set_mark_bits(mark: &Field, mask: u32, value: u32) -> Statement {
    let changed = match mask {
        u32::MAX => Field::Constant(Value::Number(value)),
        _ => mark.clone().masked(!mask).with(value),
    };
    Statement::Assign(mark.clone(), changed)
}

/// Copies the bits under `mask` one by one, since nft 1.0.6 cannot combine two fields.
fn copy_bits(from: &Field, to: &Field, mask: u32) -> Vec<Line> {
    let tracked = states([State::New, State::Established, State::Related]);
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

    vec![Statement::is_protocol(protocol), Statement::Helper(name)]
}

/// The statement that rejects a packet. An answer that suits only some packets goes through a
/// chain, which sends "port unreachable" to the others.
pub(super) fn reject(answer: RejectWith, objects: &mut Objects) -> Statement {
    let is_suitable = match answer {
        RejectWith::PortUnreachable
        | RejectWith::HostUnreachable
        | RejectWith::NetUnreachable
        | RejectWith::AdminProhibited => return Statement::Reject(answer),
        RejectWith::TcpReset => Statement::is_protocol(TCP),
        RejectWith::ProtocolUnreachable
        | RejectWith::NetProhibited
        | RejectWith::HostProhibited => Statement::is_family(Family::Ipv4),
        RejectWith::PolicyFail | RejectWith::RejectRoute => Statement::is_family(Family::Ipv6),
    };

    let name = format!(
        "{REJECT_CHAIN_PREFIX}{}",
        name_in(&RejectWith::NAMES, &answer).replace('-', "_")
    );

    let lines = vec![
        vec![is_suitable, Statement::Reject(answer)],
        vec![Statement::Reject(RejectWith::PortUnreachable)],
    ];
    objects.insert(name.clone(), Object::regular_chain(lines));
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

//! Translates nft's `reject`, and the targets of its NAT statements.

use serde_json::Value as Json;

use super::fields::icmp_code;
use super::json::{members, word};
use super::values::{self, word_in};
use crate::address::{Family, parse_address};
use crate::error::{Flaw, quoted};
use crate::import::keywords;
use crate::import::parsed::{NatKind, Step, translation, unsupported};
use crate::import::traffic::Traffic;
use crate::model::{Action, NatOptions, RejectWith};
use crate::ranges::Ranges;
use crate::service::TCP;

/// The answer for each code of ICMP's "destination unreachable".
const ICMPV4_ANSWERS: &[(u64, RejectWith)] = &[
    (0, RejectWith::NetUnreachable),
    (1, RejectWith::HostUnreachable),
    (2, RejectWith::ProtocolUnreachable),
    (3, RejectWith::PortUnreachable),
    (9, RejectWith::NetProhibited),
    (10, RejectWith::HostProhibited),
    (13, RejectWith::AdminProhibited),
];

const ICMPV6_ANSWERS: &[(u64, RejectWith)] = &[
    (0, RejectWith::NetUnreachable),
    (1, RejectWith::AdminProhibited),
    (3, RejectWith::HostUnreachable),
    (4, RejectWith::PortUnreachable),
    (5, RejectWith::PolicyFail),
    (6, RejectWith::RejectRoute),
];

/// The codes of `icmpx`, which nft has for both families.
const ICMPX_CODES: &str = "no-route=0 port-unreachable=1 host-unreachable=2 admin-prohibited=3";

const ICMPX_ANSWERS: &[(u64, RejectWith)] = &[
    (0, RejectWith::NetUnreachable),
    (1, RejectWith::PortUnreachable),
    (2, RejectWith::HostUnreachable),
    (3, RejectWith::AdminProhibited),
];

/// The steps for a `reject`: a match on the packets that can get its answer, and the action.
pub(super) fn reject(inner: &Json) -> Result<Vec<Step>, Flaw> {
    let code = &inner["expr"];
    let icmp = |family, answers| -> Result<_, Flaw> {
        let code = values::number(code, &|word| icmp_code(word, family))?;
        Ok((Traffic::family(family), by_code(answers, code)?))
    };

    let (within, answer) = match word(&inner["type"]) {
        "tcp reset" => (
            Traffic::protocols(&Ranges::one(TCP.into())),
            RejectWith::TcpReset,
        ),
        "icmp" => icmp(Family::Ipv4, ICMPV4_ANSWERS)?,
        "icmpv6" => icmp(Family::Ipv6, ICMPV6_ANSWERS)?,
        _ if code.is_null() => (Traffic::default(), RejectWith::PortUnreachable),
        _ => {
            let code = values::number(code, &|word| word_in(ICMPX_CODES, word))?;
            (Traffic::default(), by_code(ICMPX_ANSWERS, code)?)
        }
    };

    let action = Step::Act(Action::Reject, answer, NatOptions::default());
    Ok(vec![within.into(), action])
}

fn by_code(answers: &[(u64, RejectWith)], code: u64) -> Result<RejectWith, Flaw> {
    match answers.iter().find(|(known, _)| *known == code) {
        Some(&(_, answer)) => Ok(answer),
        None => Err(unsupported("this answer to a rejected packet")),
    }
}

pub(super) fn nat_flags(flags: &Json) -> Result<NatOptions, Flaw> {
    let mut mapping = NatOptions::default();
    for flag in members(flags) {
        match word(flag) {
            "random" | "fully-random" => mapping.random = true,
            "persistent" => mapping.persistent = true,
            flag => return Err(unsupported(format!("a translation with {}", quoted(flag)))),
        }
    }

    Ok(mapping)
}

/// The steps for a translation to one target: a match on the address's family, and the action. From
/// a map, `address` may be a concatenation that has the port too.
pub(super) fn nat_target(
    kind: NatKind,
    address: &Json,
    port: &Json,
    mapping: NatOptions,
) -> Result<Vec<Step>, Flaw> {
    let (address, port) = match address.get("concat") {
        Some(both) => (&both[0], &both[1]),
        None => (address, port),
    };
    let address = match address {
        Json::Null => None,
        Json::String(address) => Some(parse_address(address)?),
        _ => return Err(unsupported("translating to a range of addresses")),
    };

    let ports = values::numbers(members(port).iter(), &keywords::port)?;
    let ports = ports.iter().next();
    let ports = ports.map(|(first, last)| (first as u16, last as u16));

    let within = match address {
        Some(address) => Traffic::family(Family::of(address)),
        None => Traffic::default(),
    };
    Ok(vec![
        within.into(),
        translation(kind, address, ports, mapping)?,
    ])
}

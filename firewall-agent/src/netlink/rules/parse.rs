//! Parses a rule's expressions.

use super::model::{Expression, Extension, Source, Verdict};
use super::sets::Sets;
use crate::netlink::Attributes;

/// Parses one expression. `None` if it has no bearing on a packet's way.
pub(super) fn expression(listed: Attributes<'_>, sets: &mut Sets<'_>) -> Option<Expression> {
    const NAMED_COUNTER: u32 = 1;
    const CONNECTION_MARK: u32 = 3;

    let name = listed.text(1)?;
    let data = listed.get(2).unwrap_or(Attributes(&[]));
    match name {
        "counter" | "log" | "notrack" | "last" | "flow_offload" => None,
        "objref" if data.number(1) == Some(NAMED_COUNTER) => None,
        "ct" if data.number(2) == Some(CONNECTION_MARK) && data.number(1).is_none() => {
            Some(Expression::NeedsTracking)
        }
        // Without a register to load, these change the packet.
        "meta" | "ct" | "payload" if data.number(1).is_none() => None,
        _ => Some(parse_known(name, data, sets).unwrap_or(Expression::Unknown)),
    }
}

/// `None` for an expression that is not understood. The numbers are the attributes of each
/// expression in the kernel's `nf_tables.h`.
fn parse_known(name: &str, data: Attributes<'_>, sets: &mut Sets<'_>) -> Option<Expression> {
    const ADDRESS_TYPE: u32 = 3;
    const OF_THE_DESTINATION: u32 = 2;
    const DESTINATION_NAT: u32 = 1;

    let register = |kind: u16| offset(data.number(kind)?);
    let value = |kind: u16| Some(data.get(kind)?.get(1)?.0.to_vec());
    let size = |kind: u16| usize::try_from(data.number(kind)?).ok();

    let load = |source| {
        Some(Expression::Load {
            register: register(1)?,
            source,
        })
    };

    match name {
        "immediate" if data.number(1)? == 0 => {
            Verdict::parse(data.get(2)?).map(Expression::Verdict)
        }
        "immediate" => load(Source::Constant(value(2)?)),
        "payload" => load(Source::Payload {
            base: data.number(2)?,
            offset: size(3)?,
            length: size(4)?,
        }),
        "meta" => load(Source::Meta(data.number(2)?)),
        "ct" if data.number(2)? == 0 => load(Source::ConnectionState),
        "fib" if data.number(2)? == ADDRESS_TYPE && data.number(3)? & OF_THE_DESTINATION != 0 => {
            load(Source::DestinationType)
        }
        "ct" | "fib" => load(Source::Unknown),
        "bitwise" => Some(Expression::Bitwise {
            from: register(1)?,
            to: register(2)?,
            mask: value(4)?,
            xor: value(5)?,
        }),
        "cmp" => Some(Expression::Compare {
            register: register(1)?,
            operator: data.number(2)?,
            value: value(3)?,
        }),
        "range" => Some(Expression::Range {
            register: register(1)?,
            negated: data.number(2)? == 1,
            first: value(3)?,
            last: value(4)?,
        }),
        // A map of anything but verdicts writes to a register.
        "lookup" if data.number(3).is_none_or(|to| to == 0) => Some(Expression::Lookup {
            register: register(2)?,
            negated: data.number(5).is_some_and(|flags| flags & 1 != 0),
            elements: sets.elements(data.text(1)?),
        }),
        "reject" => Some(Expression::Verdict(Verdict::Drop)),
        "queue" => Some(Expression::Verdict(Verdict::Accept)),
        "nat" if data.number(1)? == DESTINATION_NAT => Some(Expression::Dnat {
            address: register(3),
            port: register(5),
        }),
        "nat" | "masq" | "redir" => Some(Expression::NeedsTracking),
        "match" => parse_extension(data).map(Expression::Match),
        "target" => parse_extension(data).map(Expression::Target),
        _ => None,
    }
}

fn parse_extension(data: Attributes<'_>) -> Option<Extension> {
    Some(Extension {
        name: data.text(1)?.to_owned(),
        revision: data.number(2)?,
        info: data.get(3)?.0.to_vec(),
    })
}

/// A register's offset in bytes. The kernel numbers the same registers twice: from 1 as four of 16
/// bytes, and from 8 as words.
fn offset(register: u32) -> Option<usize> {
    match usize::try_from(register).ok()? {
        wide @ 1..=4 => Some(16 * (wide - 1)),
        word @ 8..=23 => Some(4 * (word - 8)),
        _ => None,
    }
}

//! The statements and expressions of a rule, as typed JSON.

use std::net::IpAddr;

use nftables::expr::{self, NamedExpression};
use nftables::stmt::{self, JumpTarget, NATFamily};

use super::schema::{self, Expression};
use crate::address::Family;
use crate::compile::ir::{
    Field, NftVerdict, Operator, Statement, Value, mapping_flags, reject_arguments,
};
use crate::compile::names::KernelNames;
use crate::model::{Limit, NatOptions, Property, Translation, Unit, name_in};

/// Encodes the parts of rules, giving each object the name that it has in the kernel.
#[derive(Clone, Copy)]
pub(super) struct Encoder<'a> {
    pub(super) names: &'a KernelNames,
}

impl<'a> Encoder<'a> {
    pub(super) fn statement(self, statement: &'a Statement) -> schema::Statement<'a> {
        use schema::Statement::Standard;

        match statement {
            Statement::Match(field, operator, value) => schema::Statement::Match {
                left: self.field(field),
                op: match operator {
                    Operator::Is => stmt::Operator::EQ,
                    Operator::IsNot => stmt::Operator::NEQ,
                    Operator::Has => stmt::Operator::IN,
                },
                right: self.value(value),
            },
            Statement::Counter(name) => {
                let counter = stmt::Counter::Named(self.names.of(name).into());
                Standard(stmt::Statement::Counter(counter))
            }
            Statement::Limit(limit) => Standard(stmt::Statement::Limit(rate(limit))),
            Statement::SharedLimit(name) => schema::Statement::NamedLimit(self.names.of(name)),
            Statement::Connections(connections) => {
                Standard(stmt::Statement::CTCount(stmt::CTCount {
                    val: expr::Expression::Number(connections.count),
                    inv: Some(connections.over),
                }))
            }
            Statement::Update { op, set, key, each } => schema::Statement::Set {
                op: *op,
                elem: self.field(key),
                set: self.set_reference(set),
                stmt: each.iter().map(|each| self.statement(each)).collect(),
            },
            Statement::Assign(field, value) => schema::Statement::Mangle {
                key: self.field(field),
                value: self.field(value),
            },
            Statement::Untrack => schema::Statement::Notrack(()),
            Statement::Helper(name) => {
                Standard(stmt::Statement::CTHelper(self.names.of(name).into()))
            }
            Statement::Log { prefix, group } => Standard(stmt::Statement::Log(Some(stmt::Log {
                prefix: Some(prefix.into()),
                ..stmt::Log::new(group.map(u32::from))
            }))),
            Statement::Verdict(jump) => Standard(self.verdict(jump)),
            Statement::VerdictMap(field, map) => schema::Statement::Vmap {
                key: self.field(field),
                data: self.set_reference(map),
            },
            Statement::Reject(answer) => match reject_arguments(*answer) {
                Some((kind, code)) => schema::Statement::Reject { kind, code },
                None => Standard(stmt::Statement::Reject(None)),
            },
            Statement::Translate(translation, mapping) => nat(*translation, *mapping),
        }
    }

    pub(super) fn verdict(self, jump: &'a NftVerdict) -> stmt::Statement<'a> {
        let target = |chain: &'a str| JumpTarget {
            target: self.names.of(chain).into(),
        };

        match jump {
            NftVerdict::Accept => stmt::Statement::Accept(None),
            NftVerdict::Drop => stmt::Statement::Drop(None),
            NftVerdict::Return => stmt::Statement::Return(None),
            NftVerdict::Jump(chain) => stmt::Statement::Jump(target(chain)),
            NftVerdict::Goto(chain) => stmt::Statement::Goto(target(chain)),
        }
    }

    fn field(self, field: &'a Field) -> Expression<'a> {
        let named = |named| Expression::Standard(expr::Expression::Named(named));
        let conntrack = |key: &'static str, dir| {
            named(NamedExpression::CT(expr::CT {
                key: key.into(),
                family: None,
                dir,
            }))
        };

        match *field {
            Field::Header(protocol, field) => {
                let payload = expr::PayloadField {
                    protocol: protocol.into(),
                    field: field.into(),
                };
                named(NamedExpression::Payload(expr::Payload::PayloadField(
                    payload,
                )))
            }
            Field::Meta(key) => Expression::Meta { key },
            Field::Conntrack(key) => conntrack(key, None),
            Field::Original(key) => conntrack(key, Some(expr::CTDir::Original)),
            Field::Fib(flags, result) => Expression::Fib { flags, result },
            Field::Route(key) => Expression::Rt { key },
            Field::TcpOption(field) => Expression::TcpOption {
                name: "maxseg",
                field,
            },
            Field::RoutingHeader(field) => Expression::Exthdr { name: "rt", field },
            Field::Masked(ref field, ref mask) => {
                Expression::And(Box::new(self.field(field)), self.value(mask))
            }
            Field::Or(ref field, bits) => Expression::Or(Box::new(self.field(field)), bits),
            Field::Concat(ref parts) => {
                Expression::Concat(parts.iter().map(|part| self.field(part)).collect())
            }
            Field::Constant(ref value) => Expression::Standard(self.value(value)),
        }
    }

    pub(super) fn value(self, value: &'a Value) -> expr::Expression<'a> {
        use expr::Expression::{Boolean, List, Named, Number};

        let word = |word: &'a str| expr::Expression::String(word.into());
        let text = |text: String| expr::Expression::String(text.into());

        match value {
            Value::Number(number) => Number(*number),
            Value::Word(name) => word(name),
            Value::Exists(exists) => Boolean(*exists),
            Value::Mac(mac) => text(Property::Mac.value_name(*mac)),
            Value::Interface(name) => word(name),
            Value::Address(address) => text(address.to_string()),
            Value::Prefix(address, length) => Named(NamedExpression::Prefix(expr::Prefix {
                addr: Box::new(text(address.to_string())),
                len: (*length).into(),
            })),
            Value::Range(ends) => range(ends.each_ref().map(|end| self.value(end))),
            Value::Flags(flags) if flags.len() == 1 => word(flags[0]),
            Value::Flags(flags) => List(flags.iter().copied().map(word).collect()),
            Value::AnyOf(values) => {
                let members = values.iter().map(|value| self.value(value));
                Named(NamedExpression::Set(
                    members.map(expr::SetItem::Element).collect(),
                ))
            }
            Value::InSet(name) => text(self.set_reference(name)),
        }
    }

    fn set_reference(self, name: &str) -> String {
        format!("@{}", self.names.of(name))
    }
}

pub(super) fn rate(limit: &Limit) -> stmt::Limit<'static> {
    stmt::Limit {
        rate: limit.rate,
        rate_unit: None,
        per: Some(name_in(&Unit::NAMES, &limit.unit).into()),
        burst: Some(limit.burst),
        burst_unit: None,
        inv: limit.over.then_some(true),
    }
}

fn range(ends: [expr::Expression<'_>; 2]) -> expr::Expression<'_> {
    expr::Expression::Range(Box::new(expr::Range { range: ends }))
}

fn nat(translation: Translation, mapping: NatOptions) -> schema::Statement<'static> {
    let family = |address: IpAddr| Family::of(address).pick(NATFamily::IP, NATFamily::IP6);
    let number = |port: u16| expr::Expression::Number(port.into());

    let (_, address, port) = translation.parts();
    let port = match (port, mapping.source_ports) {
        (Some(port), _) => Some(number(port)),
        (None, Some((first, last))) if first == last => Some(number(first)),
        (None, Some((first, last))) => Some(range([number(first), number(last)])),
        (None, None) => None,
    };
    let arguments = schema::Nat {
        addr: address,
        family: address.map(family),
        port,
        flags: mapping_flags(mapping),
    };

    match translation {
        Translation::Masquerade => schema::Statement::Masquerade(arguments),
        Translation::Snat { .. } => schema::Statement::Snat(arguments),
        Translation::Dnat { .. } => schema::Statement::Dnat(arguments),
        Translation::Redirect { .. } => schema::Statement::Redirect(arguments),
    }
}

/// An upper estimate of the statement's size in netlink.
pub(super) fn statement_bytes(statement: &Statement) -> usize {
    let value_bytes = |value: &Value| match value {
        Value::AnyOf(values) => 384 + 72 * values.len(),
        Value::Range(_) | Value::Prefix(..) | Value::Flags(_) => 112,
        Value::InSet(name) => name.len(),
        _ => 16,
    };

    match statement {
        Statement::Match(Field::Masked(..), _, value) => 224 + value_bytes(value),
        Statement::Match(_, _, value) => 112 + value_bytes(value),
        Statement::Update { .. }
        | Statement::Translate(..)
        | Statement::Assign(..)
        | Statement::VerdictMap(..) => 448,
        _ => 128,
    }
}

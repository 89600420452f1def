//! nft's JSON. This is the one module that knows the `nftables` crate, which lacks `meta time`,
//! named limits, limits in sets and verdict maps; those and the commands are written by hand.

use std::collections::HashMap;

use nftables::expr::{Expression, NamedExpression, Prefix, Range, SetItem};
use nftables::stmt::{self, JumpTarget};
use serde_json::{Value as Json, json};

use super::TABLE;
use super::ir::{
    Chain, Elements, Field, Jump, Line, Object, Operator, Set, Statement, Value, mapping_flags,
};
use crate::address::Family;
use crate::model::{Limit, Mapping, Property, Translation, Unit, name_in};

/// The names that objects have in the kernel, where they are not the program's own.
#[derive(Clone, Debug, Default)]
pub(super) struct Names(pub(super) HashMap<String, String>);

/// One command, with an estimate from above of its size in netlink.
pub(super) struct Command {
    pub(super) json: String,
    pub(super) bytes: usize,
}

pub(super) fn document<'a>(commands: impl IntoIterator<Item = &'a Command>) -> String {
    let commands: Vec<&str> = commands
        .into_iter()
        .map(|command| command.json.as_str())
        .collect();
    format!("{{\"nftables\":[\n{}\n]}}\n", commands.join(",\n"))
}

pub(super) fn table(verb: &str) -> Command {
    Command {
        json: json!({verb: {"table": {"family": "inet", "name": TABLE}}}).to_string(),
        bytes: 64,
    }
}

/// `kind` is `chain`, `set`, `map`, `counter` or `limit`.
pub(super) fn named(verb: &str, kind: &str, name: &str) -> Command {
    command(verb, kind, json!({"name": name}), 64 + name.len())
}

/// `elements` are JSON, and each takes at most `each` bytes.
pub(super) fn elements(verb: &str, set: &str, elements: &[String], each: usize) -> Command {
    let head = format!(r#""family":"inet","table":"{TABLE}","name":"{set}""#);
    let json = format!(
        r#"{{"{verb}":{{"element":{{{head},"elem":[{}]}}}}}}"#,
        elements.join(",")
    );

    Command {
        json,
        bytes: 128 + each * elements.len(),
    }
}

pub(super) fn element(value: &Value, timeout: Option<i64>) -> String {
    let value = json!(Names::default().value(value));
    timeout.map_or_else(
        || value.to_string(),
        |timeout| json!({"elem": {"val": value, "timeout": timeout}}).to_string(),
    )
}

pub(super) fn kind(object: &Object) -> &'static str {
    match object {
        Object::Counter => "counter",
        Object::Limit(_) => "limit",
        Object::Helper { .. } => "ct helper",
        Object::Set(Set {
            elements: Elements::Verdicts(_),
            ..
        }) => "map",
        Object::Set(_) => "set",
        Object::Chain(_) => "chain",
    }
}

/// Adds an object, without its elements or rules.
pub(super) fn declare(name: &str, object: &Object) -> Command {
    let mut fields = match object {
        Object::Counter | Object::Chain(Chain { base: None, .. }) => json!({}),
        Object::Limit(limit) => rate(limit),
        Object::Helper { kind, protocol } => {
            json!({"type": kind, "protocol": protocol, "l3proto": "inet"})
        }
        Object::Chain(Chain {
            base: Some(base), ..
        }) => json!({
            "type": base.kind,
            "hook": base.hook,
            "prio": base.priority,
            "policy": if base.drops { "drop" } else { "accept" },
        }),
        Object::Set(set) => set_fields(set),
    };

    fields["name"] = name.into();

    let bytes = if matches!(
        object,
        Object::Counter | Object::Chain(Chain { base: None, .. })
    ) {
        96
    } else {
        192
    };

    command("add", kind(object), fields, bytes + name.len())
}

pub(super) fn set_fields(set: &Set) -> Json {
    let mut fields = match set.key[..] {
        [only] => json!({"type": only}),
        _ => json!({"type": set.key}),
    };

    if let Elements::Verdicts(_) = set.elements {
        fields["map"] = "verdict".into();
    }

    if !set.flags().is_empty() {
        fields["flags"] = set.flags().into();
    }

    if let Elements::Dynamic {
        timeout: timeout @ 1..,
        ..
    } = set.elements
    {
        fields["timeout"] = timeout.into();
    }

    if let Some(size) = set.size() {
        fields["size"] = size.into();
    }

    fields
}

fn command(verb: &str, kind: &str, mut fields: Json, bytes: usize) -> Command {
    fields["family"] = "inet".into();
    fields["table"] = TABLE.into();
    // `json!` would copy the fields.
    Command {
        json: format!(r#"{{"{verb}":{{"{kind}":{fields}}}}}"#),
        bytes,
    }
}

fn rate(limit: &Limit) -> Json {
    let mut fields = json!({"rate": limit.rate, "per": name_in(&Unit::NAMES, &limit.unit), "burst": limit.burst});
    if limit.over {
        fields["inv"] = true.into();
    }
    fields
}

impl Names {
    pub(super) fn of<'a>(&'a self, name: &'a str) -> &'a str {
        self.0.get(name).map_or(name, String::as_str)
    }

    pub(super) fn rule(&self, chain: &str, line: &Line) -> Command {
        let mut fields = json!({"chain": self.of(chain)});
        fields["expr"] = line
            .iter()
            .map(|statement| self.statement(statement))
            .collect();

        command(
            "add",
            "rule",
            fields,
            224 + line.iter().map(statement_bytes).sum::<usize>(),
        )
    }

    pub(super) fn map_element(&self, key: &Value, jump: &Jump) -> String {
        json!([self.value(key), self.verdict(jump)]).to_string()
    }

    fn statement(&self, statement: &Statement) -> Json {
        json!(match statement {
            Statement::Match(field, operator, value) => {
                let op = match operator {
                    Operator::Is => stmt::Operator::EQ,
                    Operator::IsNot => stmt::Operator::NEQ,
                    Operator::Has => stmt::Operator::IN,
                };
                return json!({"match": {"op": op, "left": self.field(field), "right": self.value(value)}});
            }
            Statement::Limit(limit) => return json!({"limit": rate(limit)}),
            Statement::SharedLimit(name) => return json!({"limit": self.of(name)}),
            Statement::Connections(connections) => {
                return json!({"ct count": {"val": connections.count, "inv": connections.over}});
            }
            Statement::Update {
                verb,
                set,
                key,
                each,
            } => {
                let mut update = json!({"op": verb, "elem": self.field(key), "set": format!("@{}", self.of(set))});
                if let Some(each) = each {
                    update["stmt"] = json!([self.statement(each)]);
                }
                return json!({"set": update});
            }
            Statement::Assign(field, value) => {
                return json!({"mangle": {"key": self.field(field), "value": self.field(value)}});
            }
            Statement::Helper(name) => return json!({"ct helper": self.of(name)}),
            Statement::Reject(Some((kind, None))) => return json!({"reject": {"type": kind}}),
            Statement::Reject(Some((kind, Some(code)))) =>
                return json!({"reject": {"type": kind, "expr": code}}),
            Statement::Translate(translation, mapping) => return translate(*translation, *mapping),
            Statement::LookUp(field, map) => {
                return json!({"vmap": {"key": self.field(field), "data": format!("@{}", self.of(map))}});
            }
            Statement::Untrack => return json!({"notrack": null}),
            Statement::Counter(name) =>
                stmt::Statement::Counter(stmt::Counter::Named(self.of(name).into())),
            Statement::Log { prefix, group } => {
                let log = stmt::Log::new(group.map(u32::from));
                stmt::Statement::Log(Some(stmt::Log {
                    prefix: Some(prefix.into()),
                    ..log
                }))
            }
            Statement::Verdict(jump) => self.verdict(jump),
            Statement::Reject(None) => stmt::Statement::Reject(None),
        })
    }

    fn verdict<'a>(&'a self, jump: &'a Jump) -> stmt::Statement<'a> {
        match jump {
            Jump::Accept => stmt::Statement::Accept(None),
            Jump::Drop => stmt::Statement::Drop(None),
            Jump::Return => stmt::Statement::Return(None),
            Jump::Call(chain) => stmt::Statement::Jump(JumpTarget {
                target: self.of(chain).into(),
            }),
            Jump::Goto(chain) => stmt::Statement::Goto(JumpTarget {
                target: self.of(chain).into(),
            }),
        }
    }

    fn field(&self, field: &Field) -> Json {
        match field {
            Field::Header(protocol, field) => {
                json!({"payload": {"protocol": protocol, "field": field}})
            }
            Field::Meta(key) => json!({"meta": {"key": key}}),
            Field::Connection(key) => json!({"ct": {"key": key}}),
            Field::Original(key) => json!({"ct": {"key": key, "dir": "original"}}),
            Field::Fib(flags, result) => json!({"fib": {"result": result, "flags": flags}}),
            Field::Route(key) => json!({"rt": {"key": key}}),
            Field::TcpOption(None) => json!({"tcp option": {"name": "maxseg"}}),
            Field::TcpOption(Some(field)) => {
                json!({"tcp option": {"name": "maxseg", "field": field}})
            }
            Field::RoutingHeader(field) => json!({"exthdr": {"name": "rt", "field": field}}),
            Field::Or(field, bits) => json!({"|": [self.field(field), bits]}),
            Field::Joined(parts) => {
                json!({"concat": parts.iter().map(|part| self.field(part)).collect::<Vec<_>>()})
            }
            Field::Constant(value) => json!(self.value(value)),
            Field::Masked(field, mask) => json!({"&": [self.field(field), self.value(mask)]}),
        }
    }

    fn value<'a>(&self, value: &'a Value) -> Expression<'a> {
        let text = |text: String| Expression::String(text.into());
        match value {
            Value::Number(number) => Expression::Number(*number),
            Value::Word(word) => Expression::String((*word).into()),
            Value::Exists(exists) => Expression::Boolean(*exists),
            Value::Mac(mac) => text(Property::Mac.value_name(*mac)),
            Value::Interface(name) => Expression::String(name.into()),
            Value::Address(address) => text(address.to_string()),
            Value::Prefix(address, length) => {
                let prefix = Prefix {
                    addr: Box::new(text(address.to_string())),
                    len: (*length).into(),
                };
                Expression::Named(NamedExpression::Prefix(prefix))
            }
            Value::Range(ends) => Expression::Range(Box::new(Range {
                range: ends.each_ref().map(|end| self.value(end)),
            })),
            Value::Flags(flags) if flags.len() == 1 => Expression::String(flags[0].into()),
            Value::Flags(flags) => Expression::List(
                flags
                    .iter()
                    .map(|flag| Expression::String((*flag).into()))
                    .collect(),
            ),
            Value::AnyOf(values) => Expression::Named(NamedExpression::Set(
                values
                    .iter()
                    .map(|value| SetItem::Element(self.value(value)))
                    .collect(),
            )),
            Value::InSet(name) => text(format!("@{}", self.of(name))),
        }
    }
}

fn translate(translation: Translation, mapping: Mapping) -> Json {
    let (kind, address, port) = translation.parts();
    let mut fields = json!({});
    if let Some(address) = address {
        fields["addr"] = address.to_string().into();
        fields["family"] = Family::of(address).pick("ip", "ip6").into();
    }

    if let Some((first, last)) = port.map(|port| (port, port)).or(mapping.source_ports) {
        fields["port"] = json!(Names::default().value(&Value::numbers(first, last)));
    }

    if !mapping_flags(mapping).is_empty() {
        fields["flags"] = mapping_flags(mapping).into();
    }

    json!({kind: fields})
}

fn statement_bytes(statement: &Statement) -> usize {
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
        | Statement::LookUp(..) => 448,
        _ => 128,
    }
}

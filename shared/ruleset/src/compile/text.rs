//! A program in nft's own syntax, for people to read.

use std::fmt::{self, Display, Formatter, Write};
use std::net::IpAddr;

use super::ir::{
    Chain, Elements, Field, NftVerdict, Object, Operator, Prefixes, Set, Statement, Value,
    mapping_flags, reject_arguments, seconds_left,
};
use super::{Program, TABLE};
use crate::model::{Limit, NatOptions, Property, Translation, Unit, name_in};

/// A script for `nft -f` that replaces our table.
pub(super) fn table(program: &Program) -> String {
    let mut text =
        format!("table inet {TABLE}\ndelete table inet {TABLE}\ntable inet {TABLE} {{\n");

    let mut objects: Vec<(&String, &Object)> = program.objects.iter().collect();
    objects.sort_by_key(|(_, object)| match object {
        Object::Counter | Object::Limit(_) | Object::Helper { .. } => (0, None),
        Object::Set(_) => (1, None),
        Object::Chain(Chain {
            base: Some(base), ..
        }) => (2, Some((base.hook, base.priority))),
        Object::Chain(_) => (3, None),
    });

    for (name, object) in objects {
        // Writing to a string cannot fail.
        let _ = match object {
            Object::Counter => writeln!(text, "\tcounter {name} {{}}"),
            Object::Limit(limit) => writeln!(text, "\tlimit {name} {{ {}; }}", rate(limit)),
            Object::Helper { kind, protocol } => {
                writeln!(
                    text,
                    "\tct helper {name} {{ type \"{kind}\" protocol {protocol}; }}"
                )
            }
            Object::Set(set) => write_set(&mut text, name, set, program),
            Object::Chain(chain) => write_chain(&mut text, name, chain, program),
        };
    }

    text + "}\n"
}

fn write_set(text: &mut String, name: &str, set: &Set, program: &Program) -> fmt::Result {
    let (kind, data) = match set.elements {
        Elements::Verdicts(_) => ("map", " : verdict"),
        _ => ("set", ""),
    };

    writeln!(
        text,
        "\n\t{kind} {name} {{\n\t\ttype {}{data}",
        joined(&set.key, " . ")
    )?;

    if !set.flags().is_empty() {
        writeln!(text, "\t\tflags {}", set.flags().join(", "))?;
    }

    let elements: Vec<String> = match &set.elements {
        Elements::Addresses(Prefixes { family, firsts, .. }) => firsts
            .iter()
            .map(|&number| family.address(number).to_string())
            .collect(),
        Elements::Expiring { until, .. } => until
            .iter()
            .map(|(value, expiry)| match expiry {
                Some(expiry) => format!("{value} timeout {}s", seconds_left(*expiry, program.now)),
                None => value.to_string(),
            })
            .collect(),
        Elements::Fixed(values) | Elements::Ranges(values) => {
            values.iter().map(Value::to_string).collect()
        }
        Elements::Verdicts(pairs) => pairs
            .iter()
            .map(|(key, jump)| format!("{key} : {jump}"))
            .collect(),
        Elements::Dynamic { .. } | Elements::Counts => Vec::new(),
    };

    if let Some(timeout) = set.timeout() {
        writeln!(text, "\t\ttimeout {timeout}s")?;
    }

    if let Some(size) = set.size() {
        writeln!(text, "\t\tsize {size}")?;
    }

    if !elements.is_empty() {
        writeln!(
            text,
            "\t\telements = {{\n\t\t\t{}\n\t\t}}",
            elements.join(",\n\t\t\t")
        )?;
    }

    writeln!(text, "\t}}")
}

fn write_chain(text: &mut String, name: &str, chain: &Chain, program: &Program) -> fmt::Result {
    writeln!(text, "\n\tchain {name} {{")?;

    if let Some(base) = chain.base {
        let kind = base.kind;
        let policy = if base.drops { "drop" } else { "accept" };
        writeln!(
            text,
            "\t\ttype {kind} hook {} priority {}; policy {policy};",
            base.hook, base.priority
        )?;
    }

    for line in &chain.lines {
        let rule = line.iter().find_map(|statement| match statement {
            Statement::Counter(name) => program.counters.get(name),
            _ => None,
        });

        let comment = rule.map(|rule| format!("  # {}", rule.origin.title(&rule.rule)));
        writeln!(
            text,
            "\t\t{}{}",
            joined(line, " "),
            comment.unwrap_or_default()
        )?;
    }

    writeln!(text, "\t}}")
}

fn joined<T: Display>(parts: &[T], separator: &str) -> String {
    parts
        .iter()
        .map(T::to_string)
        .collect::<Vec<_>>()
        .join(separator)
}

fn rate(limit: &Limit) -> String {
    let over = if limit.over { "over " } else { "" };
    format!(
        "rate {over}{}/{} burst {} packets",
        limit.rate,
        name_in(&Unit::NAMES, &limit.unit),
        limit.burst
    )
}

impl Display for Statement {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Match(field, Operator::IsNot, value) => write!(formatter, "{field} != {value}"),
            Self::Match(field @ Field::Masked(..), Operator::Is, value) => {
                write!(formatter, "{field} == {value}")
            }
            Self::Match(field, _, value) => write!(formatter, "{field} {value}"),
            Self::Counter(name) => write!(formatter, "counter name {name}"),
            Self::Limit(limit) => write!(formatter, "limit {}", rate(limit)),
            Self::SharedLimit(name) => write!(formatter, "limit name {name}"),
            Self::Connections(count) => {
                let over = if count.over { "over " } else { "" };
                write!(formatter, "ct count {over}{}", count.count)
            }
            Self::Update { op, set, key, each } => match each {
                Some(each) => write!(formatter, "{op} @{set} {{ {key} {each} }}"),
                None => write!(formatter, "{op} @{set} {{ {key} }}"),
            },
            Self::Assign(field, value) => write!(formatter, "{field} set {value}"),
            Self::Untrack => formatter.write_str("notrack"),
            Self::Helper(name) => write!(formatter, "ct helper set \"{name}\""),
            Self::Log { prefix, group } => match group {
                Some(group) => write!(formatter, "log prefix \"{prefix}\" group {group}"),
                None => write!(formatter, "log prefix \"{prefix}\""),
            },
            Self::Verdict(jump) => jump.fmt(formatter),
            Self::VerdictMap(field, map) => write!(formatter, "{field} vmap @{map}"),
            Self::Reject(answer) => match reject_arguments(*answer) {
                None => formatter.write_str("reject"),
                Some((kind, None)) => write!(formatter, "reject with {kind}"),
                Some((kind, Some(code))) => write!(formatter, "reject with {kind} {code}"),
            },
            Self::Translate(translation, mapping) => {
                formatter.write_str(&translate(*translation, *mapping))
            }
        }
    }
}

fn translate(translation: Translation, mapping: NatOptions) -> String {
    let (kind, address, port) = translation.parts();
    let ports = port.map(|port| (port, port)).or(mapping.source_ports);
    let mut text = match (address, ports) {
        (Some(IpAddr::V4(address)), _) => format!("{kind} ip to {address}"),
        (Some(address), Some(_)) => format!("{kind} ip6 to [{address}]"),
        (Some(address), None) => format!("{kind} ip6 to {address}"),
        (None, Some(_)) => format!("{kind} to "),
        (None, None) => kind.to_owned(),
    };
    if let Some((first, last)) = ports {
        text += &format!(":{}", Value::numbers(first, last));
    }

    let flags = mapping_flags(mapping);
    if flags.is_empty() {
        text
    } else {
        format!("{text} {}", flags.join(","))
    }
}

impl Display for NftVerdict {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Accept => formatter.write_str("accept"),
            Self::Drop => formatter.write_str("drop"),
            Self::Return => formatter.write_str("return"),
            Self::Jump(chain) => write!(formatter, "jump {chain}"),
            Self::Goto(chain) => write!(formatter, "goto {chain}"),
        }
    }
}

impl Display for Field {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(protocol, field) => write!(formatter, "{protocol} {field}"),
            Self::Meta(key) => write!(formatter, "meta {key}"),
            Self::Conntrack(key) => write!(formatter, "ct {key}"),
            Self::Original(key) => write!(formatter, "ct original {key}"),
            Self::Fib(flags, result) => write!(formatter, "fib {} {result}", flags.join(" . ")),
            Self::Route(key) => write!(formatter, "rt {key}"),
            Self::TcpOption(None) => formatter.write_str("tcp option maxseg"),
            Self::TcpOption(Some(field)) => write!(formatter, "tcp option maxseg {field}"),
            Self::RoutingHeader(field) => write!(formatter, "rt {field}"),
            Self::Or(field, bits) => write!(formatter, "{field} | {bits}"),
            Self::Concat(parts) => formatter.write_str(&joined(parts, " . ")),
            Self::Constant(value) => value.fmt(formatter),
            Self::Masked(field, mask) => write!(formatter, "{field} & {mask}"),
        }
    }
}

impl Display for Value {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(formatter),
            Self::Word(word) => formatter.write_str(word),
            Self::Exists(exists) => formatter.write_str(if *exists { "exists" } else { "missing" }),
            Self::Mac(mac) => formatter.write_str(&Property::Mac.value_name(*mac)),
            Self::Interface(name) => write!(formatter, "\"{name}\""),
            Self::Address(address) => address.fmt(formatter),
            Self::Prefix(address, length) => write!(formatter, "{address}/{length}"),
            Self::Range(ends) => formatter.write_str(&joined(&ends[..], "-")),
            Self::Flags(flags) => formatter.write_str(&flags.join(",")),
            Self::AnyOf(values) => write!(formatter, "{{ {} }}", joined(values, ", ")),
            Self::InSet(name) => write!(formatter, "@{name}"),
        }
    }
}

//! Commands for `nft -j`. In this crate, only this module writes them or uses the `nftables` crate.
//!
//! A command is built as a typed value from [`schema`], and [`Command::new`] renders it at once,
//! since the text is much smaller than the value.

mod rule;
mod schema;

use nftables::schema::{CTHelper, Chain as NftChain, Table};
use nftables::types::{NfChainPolicy, NfChainType, NfFamily, NfHook};
use serde_json::Value as Json;

use super::TABLE;
use super::ir::{BaseChain, Elements, Line, NftVerdict, Object, Set, Value};
use super::keywords::{ChainType, ObjectKind};
use super::names::KernelNames;
use crate::Hook;
use rule::Encoder;
pub(super) use schema::Element;
use schema::{Name, OneOrMany};

/// Netlink bytes of a rule, before its statements.
pub(super) const RULE_BYTES: usize = 224;

/// A rendered command, or several that must stay in one batch.
pub(super) struct Command {
    json: String,
    /// An upper estimate of its size in netlink.
    pub(super) bytes: usize,
}

/// What a command does with a set's elements.
#[derive(Clone, Copy)]
pub(super) enum ElementChange {
    Add,
    Delete,
}

impl Command {
    fn new(command: &schema::Command<'_>, bytes: usize) -> Self {
        // Serialising fails only on a map whose keys are not strings, and the schema has none.
        let mut json = serde_json::to_string(command).unwrap_or_default();
        json.shrink_to_fit();

        Self { json, bytes }
    }

    /// This command and then `next`, joined so that no batch ends between them.
    pub(super) fn followed_by(self, next: Self) -> Self {
        Self {
            json: [self.json, next.json].join(",\n"),
            bytes: self.bytes + next.bytes,
        }
    }
}

/// The input for one run of `nft -j -f -`, with a command on each line.
pub(super) fn document<'a>(commands: impl IntoIterator<Item = &'a Command>) -> String {
    let lines: Vec<&str> = commands
        .into_iter()
        .map(|command| command.json.as_str())
        .collect();

    format!("{{\"nftables\":[\n{}\n]}}\n", lines.join(",\n"))
}

pub(super) fn add_table() -> Command {
    Command::new(&schema::Command::Add(table()), 64)
}

pub(super) fn delete_table() -> Command {
    Command::new(&schema::Command::Delete(table()), 64)
}

fn table() -> schema::Object<'static> {
    schema::Object::Table(Table {
        family: NfFamily::INet,
        name: TABLE.into(),
        handle: None,
    })
}

/// Empties a chain, a set or a map.
pub(super) fn flush(kind: &ObjectKind, name: &str) -> Command {
    let object = schema::Object::named(kind, name);
    Command::new(&schema::Command::Flush(object), 64 + name.len())
}

pub(super) fn delete(kind: &ObjectKind, name: &str) -> Command {
    let object = schema::Object::named(kind, name);
    Command::new(&schema::Command::Delete(object), 64 + name.len())
}

/// Adds an object, without its elements or rules.
pub(super) fn declare(name: &str, object: &Object) -> Command {
    let kind = object.kind();
    let (declaration, bytes) = match object {
        Object::Counter => (schema::Object::named(&kind, name), 96),
        Object::Chain(chain) => match chain.base {
            Some(base) => (schema::Object::Chain(base_chain(name, base)), 192),
            None => (schema::Object::named(&kind, name), 96),
        },
        Object::Limit(limit) => {
            let limit = schema::Limit {
                name: Name::new(name),
                rate: rule::rate(limit),
            };
            (schema::Object::Limit(limit), 192)
        }
        Object::Helper { kind, protocol } => {
            (schema::Object::Helper(helper(name, kind, protocol)), 192)
        }
        Object::Set(set) if kind == ObjectKind::Map => {
            (schema::Object::Map(set_declaration(name, set)), 192)
        }
        Object::Set(set) => (schema::Object::Set(set_declaration(name, set)), 192),
    };

    Command::new(&schema::Command::Add(declaration), bytes + name.len())
}

fn base_chain(name: &str, base: BaseChain) -> NftChain<'_> {
    let chain_type = match base.kind {
        ChainType::Filter => NfChainType::Filter,
        ChainType::Nat => NfChainType::NAT,
        ChainType::Route => NfChainType::Route,
    };
    let hook = match base.hook {
        Hook::Prerouting => NfHook::Prerouting,
        Hook::Input => NfHook::Input,
        Hook::Forward => NfHook::Forward,
        Hook::Output => NfHook::Output,
        Hook::Postrouting => NfHook::Postrouting,
    };
    let policy = if base.drops {
        NfChainPolicy::Drop
    } else {
        NfChainPolicy::Accept
    };

    NftChain {
        family: NfFamily::INet,
        table: TABLE.into(),
        name: name.into(),
        _type: Some(chain_type),
        hook: Some(hook),
        prio: Some(base.priority),
        policy: Some(policy),
        ..NftChain::default()
    }
}

fn helper<'a>(name: &'a str, kind: &'a str, protocol: &'a str) -> CTHelper<'a> {
    CTHelper {
        family: NfFamily::INet,
        table: TABLE.into(),
        name: name.into(),
        handle: None,
        _type: kind.into(),
        protocol: Some(protocol.into()),
        l3proto: Some("inet".into()),
    }
}

fn set_declaration<'a>(name: &'a str, set: &'a Set) -> schema::Set<'a> {
    let key = match &set.key[..] {
        [only] => OneOrMany::One(*only),
        parts => OneOrMany::Many(parts),
    };
    let map = match set.elements {
        Elements::Verdicts(_) => Some(schema::MapData::Verdict),
        _ => None,
    };

    schema::Set {
        name: Name::new(name),
        key,
        map,
        flags: set.flags(),
        timeout: set.timeout(),
        size: set.size(),
    }
}

/// Whether `listed`, a set as nft lists it, has the type, timeout and size of `set`.
pub(super) fn is_declared_as(listed: &Json, set: &Set) -> bool {
    let Ok(wanted) = serde_json::to_value(set_declaration("", set)) else {
        return false;
    };

    ["type", "timeout", "size"]
        .iter()
        .all(|key| listed[key] == wanted[key])
}

/// Appends a rule to the chain that the program calls `chain`.
pub(super) fn add_rule(names: &KernelNames, chain: &str, line: &Line) -> Command {
    let encoder = Encoder { names };
    let rule = schema::Rule {
        family: NfFamily::INet,
        table: TABLE,
        chain: names.of(chain),
        expr: line
            .iter()
            .map(|statement| encoder.statement(statement))
            .collect(),
    };
    let bytes = RULE_BYTES + line.iter().map(rule::statement_bytes).sum::<usize>();

    Command::new(&schema::Command::Add(schema::Object::Rule(rule)), bytes)
}

/// Adds or deletes elements, each of which takes at most `bytes_each` in netlink.
pub(super) fn change_elements(
    change: ElementChange,
    set: &str,
    elements: &[Element<'_>],
    bytes_each: usize,
) -> Command {
    let object = schema::Object::Element(schema::Elements {
        name: Name::new(set),
        elem: elements,
    });
    let command = match change {
        ElementChange::Add => schema::Command::Add(object),
        ElementChange::Delete => schema::Command::Delete(object),
    };

    Command::new(&command, 128 + bytes_each * elements.len())
}

impl<'a> Element<'a> {
    /// An element that the kernel removes after `timeout` seconds, if that is given.
    pub(super) fn value(names: &'a KernelNames, value: &'a Value, timeout: Option<i64>) -> Self {
        let val = Encoder { names }.value(value);

        match timeout {
            Some(timeout) => Self::Expiring { val, timeout },
            None => Self::Value(val),
        }
    }

    /// An element of a verdict map.
    pub(super) fn verdict(names: &'a KernelNames, key: &'a Value, jump: &'a NftVerdict) -> Self {
        let encoder = Encoder { names };
        Self::Verdict(encoder.value(key), Box::new(encoder.verdict(jump)))
    }
}

//! The parts of nft's JSON schema for which the `nftables` crate (0.6.3) has no right type.
//!
//! Each type says what the crate's lacks, and uses the crate's types within it where it can. The
//! crate keeps flags in hash sets, whose order changes from run to run, so those are ours too.

use std::net::IpAddr;

use nftables::types::NfFamily;
use nftables::{expr, schema, stmt};
use serde::{Serialize, Serializer};

use crate::compile::TABLE;
use crate::compile::keywords::{KeyType, ObjectKind, SetOp};

/// One command. The crate's cannot hold our objects.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Command<'a> {
    Add(Object<'a>),
    Delete(Object<'a>),
    Flush(Object<'a>),
}

/// What a command acts on.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Object<'a> {
    Table(schema::Table<'a>),
    Chain(schema::Chain<'a>),
    Rule(Rule<'a>),
    Set(Set<'a>),
    Map(Set<'a>),
    Element(Elements<'a>),
    Limit(Limit<'a>),
    #[serde(rename = "ct helper")]
    Helper(schema::CTHelper<'a>),
    #[serde(untagged)]
    Named(Named<'a>),
}

/// An object of any kind, by its name alone. The crate wants a set's type even to delete it, and
/// gives a counter `"bytes": null`.
pub(super) struct Named<'a> {
    kind: &'a ObjectKind,
    name: Name<'a>,
}

/// The name of an object in our table.
#[derive(Serialize)]
pub(super) struct Name<'a> {
    family: NfFamily,
    table: &'static str,
    name: &'a str,
}

/// A rule. The crate's cannot hold our statements.
#[derive(Serialize)]
pub(super) struct Rule<'a> {
    pub(super) family: NfFamily,
    pub(super) table: &'static str,
    pub(super) chain: &'a str,
    pub(super) expr: Vec<Statement<'a>>,
}

/// A set or a map. The crate has neither verdict maps nor the key types of ICMP.
#[derive(Serialize)]
pub(super) struct Set<'a> {
    #[serde(flatten)]
    pub(super) name: Name<'a>,
    #[serde(rename = "type")]
    pub(super) key: OneOrMany<'a, KeyType>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) map: Option<MapData>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub(super) flags: &'a [&'a str],
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) timeout: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) size: Option<usize>,
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum OneOrMany<'a, T> {
    One(T),
    Many(&'a [T]),
}

/// What a map's keys lead to.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum MapData {
    Verdict,
}

/// Elements of the set or map `name`.
#[derive(Serialize)]
pub(super) struct Elements<'a> {
    #[serde(flatten)]
    pub(super) name: Name<'a>,
    pub(super) elem: &'a [Element<'a>],
}

/// One element of a set or map.
#[derive(Serialize)]
pub(in crate::compile) enum Element<'a> {
    /// With a timeout in seconds. The crate writes the other properties as `null`.
    #[serde(rename = "elem")]
    Expiring {
        val: expr::Expression<'a>,
        timeout: i64,
    },
    /// The crate would allocate a string for each address of a list.
    #[serde(untagged)]
    Address(IpAddr),
    #[serde(untagged)]
    Value(expr::Expression<'a>),
    /// A key and its verdict.
    #[serde(untagged)]
    Verdict(expr::Expression<'a>, Box<stmt::Statement<'a>>),
}

/// A named limit. The crate's writes `"inv": null`.
#[derive(Serialize)]
pub(super) struct Limit<'a> {
    #[serde(flatten)]
    pub(super) name: Name<'a>,
    #[serde(flatten)]
    pub(super) rate: stmt::Limit<'a>,
}

/// One statement of a rule. `Match`, `Mangle` and `Vmap` are here only to hold our expressions.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Statement<'a> {
    Match {
        left: Expression<'a>,
        op: stmt::Operator,
        right: expr::Expression<'a>,
    },
    Mangle {
        key: Expression<'a>,
        value: Expression<'a>,
    },
    Vmap {
        key: Expression<'a>,
        data: String,
    },
    /// The crate cannot refer to a limit by name.
    #[serde(rename = "limit")]
    NamedLimit(&'a str),
    /// The crate's lacks `delete` and `stmt`.
    Set {
        op: SetOp,
        elem: Expression<'a>,
        set: String,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        stmt: Vec<Statement<'a>>,
    },
    /// The crate lacks the codes `policy-fail` and `reject-route`.
    Reject {
        #[serde(rename = "type")]
        kind: &'static str,
        #[serde(rename = "expr", skip_serializing_if = "Option::is_none")]
        code: Option<&'static str>,
    },
    /// The crate writes a bare string, where nft wants `{"notrack": null}`.
    Notrack(()),
    Masquerade(Nat<'a>),
    Snat(Nat<'a>),
    Dnat(Nat<'a>),
    Redirect(Nat<'a>),
    #[serde(untagged)]
    Standard(stmt::Statement<'a>),
}

/// The arguments of a NAT statement, with the flags in a fixed order.
#[derive(Serialize)]
pub(super) struct Nat<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) addr: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) family: Option<stmt::NATFamily>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) port: Option<expr::Expression<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) flags: Vec<&'static str>,
}

/// An expression. `And`, `Or` and `Concat` are here only to hold the others.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Expression<'a> {
    /// The crate lacks the keys `time` and `ipsec`.
    Meta {
        key: &'static str,
    },
    /// The crate lacks the key `ipsec`.
    Rt {
        key: &'static str,
    },
    /// With the flags in a fixed order.
    Fib {
        flags: &'static [&'static str],
        result: &'static str,
    },
    /// The crate's writes `"field": null`.
    #[serde(rename = "tcp option")]
    TcpOption {
        name: &'static str,
        #[serde(skip_serializing_if = "Option::is_none")]
        field: Option<&'static str>,
    },
    /// The crate's writes `"offset": null`.
    Exthdr {
        name: &'static str,
        field: &'static str,
    },
    #[serde(rename = "&")]
    And(Box<Self>, expr::Expression<'a>),
    #[serde(rename = "|")]
    Or(Box<Self>, u32),
    Concat(Vec<Self>),
    #[serde(untagged)]
    Standard(expr::Expression<'a>),
}

impl<'a> Object<'a> {
    pub(super) fn named(kind: &'a ObjectKind, name: &'a str) -> Self {
        Self::Named(Named {
            kind,
            name: Name::new(name),
        })
    }
}

impl<'a> Name<'a> {
    pub(super) fn new(name: &'a str) -> Self {
        Self {
            family: NfFamily::INet,
            table: TABLE,
            name,
        }
    }
}

impl Serialize for Named<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map([(self.kind.keyword(), &self.name)])
    }
}

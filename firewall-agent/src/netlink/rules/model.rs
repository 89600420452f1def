//! Chains and rules in the form in which the kernel runs them.

use std::sync::Arc;

use crate::netlink::Attributes;

/// What names a table.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TableId {
    /// The kernel's number for its family.
    pub(crate) family: u8,
    pub(crate) name: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Chain {
    pub(crate) table: TableId,
    pub(crate) name: String,
    /// The kernel's number for its hook, if it has one.
    pub(crate) hook: Option<u32>,
    pub(crate) drops_by_default: bool,
    pub(crate) rules: Vec<Vec<Expression>>,
    /// Its table has too many rules to read, so `rules` is empty.
    pub(crate) is_partial: bool,
}

/// One instruction of a rule. Registers are given as offsets in bytes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expression {
    Load {
        register: usize,
        source: Source,
    },
    Bitwise {
        from: usize,
        to: usize,
        mask: Vec<u8>,
        xor: Vec<u8>,
    },
    /// `operator` is, from 0: `==`, `!=`, `<`, `<=`, `>`, `>=`.
    Compare {
        register: usize,
        operator: u32,
        value: Vec<u8>,
    },
    Range {
        register: usize,
        negated: bool,
        first: Vec<u8>,
        last: Vec<u8>,
    },
    /// `elements` is `None` if the set is too large, has ranges of several fields, or cannot be read.
    Lookup {
        register: usize,
        negated: bool,
        elements: Option<Arc<[Element]>>,
    },
    Verdict(Verdict),
    /// A DNAT, with the registers of its address and port.
    Dnat {
        address: Option<usize>,
        port: Option<usize>,
    },
    /// Any other translation, or a use of the connection's mark.
    NeedsTracking,
    Match(Extension),
    Target(Extension),
    /// One that is not understood. It may end the rule, and may write to any register.
    Unknown,
}

/// A match or a target of iptables.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Extension {
    pub(crate) name: String,
    pub(crate) revision: u32,
    /// Its C structure.
    pub(crate) info: Vec<u8>,
}

/// What an [`Expression::Load`] puts in its register.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Constant(Vec<u8>),
    /// `base` is 1 for the network header, and 2 for the transport header.
    Payload {
        base: u32,
        offset: usize,
        length: usize,
    },
    Meta(u32),
    ConnectionState,
    DestinationType,
    Unknown,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Verdict {
    Accept,
    Drop,
    Continue,
    Return,
    Jump(String),
    Goto(String),
}

/// An element of a set, or of a verdict map.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Element {
    pub(crate) key: Vec<u8>,
    /// The key is the first after a range.
    pub(crate) ends_range: bool,
    pub(crate) verdict: Option<Verdict>,
}

impl Verdict {
    /// The numbers are the verdict codes of the kernel's `nf_tables.h`.
    pub(super) fn parse(data: Attributes<'_>) -> Option<Self> {
        let verdict = data.get(2)?;
        let chain = || verdict.text(2).map(str::to_owned);

        match verdict.number(1)?.cast_signed() {
            0 => Some(Self::Drop),
            -1 | -2 => Some(Self::Continue),
            -3 => chain().map(Self::Jump),
            -4 => chain().map(Self::Goto),
            -5 => Some(Self::Return),
            _ => Some(Self::Accept),
        }
    }
}

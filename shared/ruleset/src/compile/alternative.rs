//! One of the kernel rules that a firewall rule becomes, while its matches are being gathered.

use super::ir::{Field, Line, Statement, Value};
use crate::address::Family;
use crate::ranges::Ranges;
use crate::service::WITH_PORTS;

/// Matches that fit on one line. The family and protocols are kept apart from the rest, so that
/// contradictions are found and each is matched once.
#[derive(Clone, Debug)]
pub(super) struct Alternative {
    pub(super) family: Option<Family>,
    pub(super) protocols: Ranges<u8>,
    pub(super) statements: Line,
}

impl Alternative {
    pub(super) fn any() -> Self {
        Self {
            family: None,
            protocols: Ranges::all(),
            statements: Vec::new(),
        }
    }

    pub(super) fn of(statement: Statement) -> Self {
        Self {
            statements: vec![statement],
            ..Self::any()
        }
    }

    pub(super) fn in_family(family: Family, statements: Line) -> Self {
        Self {
            family: Some(family),
            statements,
            ..Self::any()
        }
    }

    pub(super) fn in_protocols(protocols: Ranges<u8>) -> Self {
        Self {
            protocols,
            ..Self::any()
        }
    }

    /// Matches the protocols that have ports.
    pub(super) fn with_ports() -> Self {
        Self::in_protocols(protocols(WITH_PORTS))
    }

    /// Both together, or `None` if no packet can match both.
    pub(super) fn and(&self, other: &Self) -> Option<Self> {
        if self.family.zip(other.family).is_some_and(|(a, b)| a != b) {
            return None;
        }

        let protocols = self.protocols.intersection(&other.protocols);
        if protocols.is_empty() {
            return None;
        }

        let statements = [&self.statements[..], &other.statements].concat();

        Some(Self {
            family: self.family.or(other.family),
            protocols,
            statements,
        })
    }

    pub(super) fn into_line(self) -> Line {
        let mut line = Vec::new();

        // nft itself adds a match of the family before a match of an IP header.
        if let Some(family) = self.family
            && !self.statements.iter().any(reads_network_header)
        {
            line.push(Statement::is_family(family));
        }

        if !self.protocols.is_all() {
            let protocols = self
                .protocols
                .iter()
                .map(|(first, last)| Value::numbers(first, last));
            line.push(Field::PROTOCOL.is(Value::any_of(protocols)));
        }

        line.extend(self.statements);
        line
    }
}

fn reads_network_header(statement: &Statement) -> bool {
    let is_header = |field: &Field| matches!(field, Field::Header("ip" | "ip6", _));
    match statement {
        Statement::Match(Field::Masked(field, _), ..) => is_header(field),
        Statement::Match(field, ..) => is_header(field),
        _ => false,
    }
}

pub(super) fn protocols(numbers: impl IntoIterator<Item = u8>) -> Ranges<u8> {
    numbers.into_iter().map(|number| (number, number)).collect()
}

/// The alternatives for a packet that meets one of `left` and one of `right`.
pub(super) fn product(left: &[Alternative], right: &[Alternative]) -> Vec<Alternative> {
    left.iter()
        .flat_map(|one| right.iter().filter_map(|other| one.and(other)))
        .collect()
}

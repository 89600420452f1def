//! A host's rules as they are read from its dumps, in one form for iptables and nftables.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::Remark;
use super::names::{UniqueNames, slug};
use super::traffic::Traffic;
use crate::address::{AddressSet, Family};
use crate::model::{Action, Connections, Effect, Limit, NatOptions, RejectWith, Translation};
use crate::service::Ports;
use crate::{Flaw, Hook, Verdict};

/// How much of a line a message quotes.
const MAX_QUOTED: usize = 400;

/// Everything that has been read from the dumps.
#[derive(Default)]
pub(super) struct Parsed {
    pub(super) tables: Vec<Table>,
    /// Named sets of addresses, by names that a configuration can have.
    pub(super) objects: BTreeMap<String, AddressSet>,
    /// The names that the dumps give to sets of addresses, for when a rule uses one whole.
    pub(super) address_names: Vec<(AddressSet, String)>,
    /// Likewise for sets of ports.
    pub(super) port_names: Vec<(Ports, String)>,
    /// The gaps that are not rules. A rule's gap stays in its chain.
    pub(super) gaps: Vec<Remark>,
    pub(super) notes: Vec<Remark>,
    /// The reasons of `notes`.
    noted: HashSet<String>,
    /// The names of objects, recent lists and shared limits.
    names: UniqueNames,
}

pub(super) struct Table {
    pub(super) name: String,
    /// `None` is both families.
    pub(super) family: Option<Family>,
    pub(super) chains: Vec<Chain>,
}

pub(super) struct Chain {
    pub(super) name: String,
    /// `None` for a chain that is only jumped to.
    pub(super) base: Option<BaseChain>,
    pub(super) location: Location,
    pub(super) lines: Vec<ParsedRule>,
}

/// How a chain is attached to a hook.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct BaseChain {
    pub(super) hook: Hook,
    pub(super) priority: i32,
    pub(super) is_nat: bool,
    pub(super) policy: Verdict,
}

/// One rule of a dump.
pub(super) struct ParsedRule {
    pub(super) location: Location,
    pub(super) comment: Option<String>,
    /// What it does, or why it cannot be expressed.
    pub(super) steps: Result<Vec<Step>, Flaw>,
}

/// Where something stands in a dump.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Location {
    pub(super) file: Arc<str>,
    pub(super) line: usize,
    pub(super) text: Arc<str>,
    /// The `#` comments that go with it.
    pub(super) comments: Arc<[String]>,
}

/// A part of a rule. The kernel takes the steps in order, and stops at a match that fails.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Step {
    Match(Box<Traffic>),
    /// Matches if none of these does.
    Unless(Vec<Traffic>),
    /// Matches if one of these does, and goes on with its steps. No packet matches two.
    Choice(Vec<(Traffic, Vec<Step>)>),
    Connections(Connections),
    /// A rate limit, with the name under which rules share it.
    Limit(Limit, Option<String>),
    Effect(Effect),
    /// Logging, with its prefix.
    Log(Option<String>),
    Act(Action, RejectWith, NatOptions),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum NatKind {
    Masquerade,
    Snat,
    Dnat,
    Redirect,
}

impl Parsed {
    /// Adds a note. Each reason is given once, at its first line.
    pub(super) fn note(&mut self, location: &Location, reason: impl Into<String>) {
        let reason = reason.into();
        if self.noted.insert(reason.clone()) {
            self.notes.push(location.remark(reason));
        }
    }

    pub(super) fn gap(&mut self, location: &Location, reason: impl ToString) {
        self.gaps.push(location.remark(reason));
    }

    /// Takes a valid name like `wanted` that nothing else has.
    pub(super) fn claim(&mut self, wanted: &str) -> String {
        self.names.claim(&slug(wanted, "set"))
    }

    pub(super) fn note_logging(&mut self, location: &Location) {
        self.note(
            location,
            "logged packets become Spacewall events, at up to 100 a second for each rule; log levels, flags and groups are not kept",
        );
    }
}

impl Location {
    pub(super) fn new(file: &Arc<str>, line: usize, text: &str, comments: Vec<String>) -> Self {
        let end = text.floor_char_boundary(MAX_QUOTED);
        let text = format!(
            "{}{}",
            &text[..end],
            if end < text.len() { " ..." } else { "" }
        );

        Self {
            file: file.clone(),
            line,
            text: text.into(),
            comments: comments.into(),
        }
    }

    pub(super) fn remark(&self, reason: impl ToString) -> Remark {
        Remark {
            file: self.file.to_string(),
            line: self.line,
            text: self.text.to_string(),
            reason: reason.to_string(),
        }
    }
}

impl Step {
    pub(super) fn act(action: Action) -> Self {
        Self::Act(action, RejectWith::default(), NatOptions::default())
    }

    /// Matches the packets that are in one of `choices`, or in none if `wanted` is false.
    pub(super) fn one_of(choices: Vec<Traffic>, wanted: bool) -> Self {
        if wanted {
            Self::Choice(choices.into_iter().map(|one| (one, Vec::new())).collect())
        } else {
            Self::Unless(choices)
        }
    }

    /// Calls `visit` on each step, also inside choices.
    pub(super) fn each(steps: &mut [Self], visit: &mut impl FnMut(&mut Self)) {
        for step in steps {
            visit(step);
            if let Self::Choice(choices) = step {
                for (_, steps) in choices {
                    Self::each(steps, visit);
                }
            }
        }
    }
}

impl From<Traffic> for Step {
    fn from(traffic: Traffic) -> Self {
        Self::Match(Box::new(traffic))
    }
}

/// The step for a translation to `address` and to the range `ports`.
pub(super) fn translation(
    kind: NatKind,
    address: Option<IpAddr>,
    ports: Option<(u16, u16)>,
    mut mapping: NatOptions,
) -> Result<Step, Flaw> {
    let (port, range) = match ports {
        Some((first, last)) if first == last => (Some(first), None),
        range => (None, range),
    };

    let translation = match (kind, address, range) {
        (NatKind::Masquerade, ..) => {
            mapping.source_ports = ports;
            Translation::Masquerade
        }
        (NatKind::Snat, Some(address), _) => {
            mapping.source_ports = range;
            Translation::Snat { address, port }
        }
        (NatKind::Dnat, Some(address), None) => Translation::Dnat { address, port },
        (NatKind::Redirect, _, None) => Translation::Redirect { port },
        (.., None) => return Err(unsupported("translating the port alone")),
        _ => return Err(unsupported("translating to a range of destination ports")),
    };

    Ok(Step::Act(
        Action::Translate(translation),
        RejectWith::default(),
        mapping,
    ))
}

/// The reason for a gap: Spacewall has no equivalent of `what`.
pub(super) fn unsupported(what: impl std::fmt::Display) -> Flaw {
    Flaw::new(format!("Spacewall has nothing like {what}"))
}

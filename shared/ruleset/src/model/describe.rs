//! Rules in words.

use std::fmt::{self, Display, Formatter, Write};
use std::net::SocketAddr;

use text::printable;

use super::{
    Action, Addresses, Hook, Limit, Match, Origin, Role, Rule, RuleSet, State, Translation, Unit,
    Verdict, name_in,
};
use crate::service::Services;

impl RuleSet {
    /// Each chain with a line for each rule, built-in steps included. Made for reading and for
    /// comparing as text.
    pub fn listing(&self) -> String {
        let mut listing = String::from(if self.is_audit() { "mode audit\n" } else { "" });
        for chain in self.expanded() {
            let _ = match chain.role {
                Role::Extra { hook, priority, .. } => {
                    writeln!(listing, "chain {} on {hook} at {priority}", printable(&chain.name))
                }
                _ => writeln!(listing, "chain {}", printable(&chain.name)),
            };
            for rule in &chain.rules {
                let _ = writeln!(listing, "  {}: {rule}", rule.title());
            }
        }
        listing
    }
}

impl Rule {
    pub(crate) fn title(&self) -> String {
        self.origin.title(&self.name)
    }

    /// What the rule matches, in words.
    pub(crate) fn traffic(&self) -> String {
        let words: Vec<String> = self.matches.iter().map(Match::to_string).collect();
        if words.is_empty() { "everything".into() } else { words.join(" ") }
    }
}

impl Origin {
    /// A rule's name, after its group's if it has one.
    pub fn title(&self, rule: &str) -> String {
        match self {
            Self::Group(group) => printable(&format!("{group}/{rule}")).into_owned(),
            Self::Builtin | Self::Firewall => printable(rule).into_owned(),
        }
    }
}

impl Display for Rule {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.action, self.traffic())?;
        self.limit.iter().try_for_each(|limit| write!(formatter, ", {limit}"))?;
        self.expires.iter().try_for_each(|expiry| write!(formatter, ", until {expiry}"))?;
        formatter.write_str(if self.log { ", logged" } else { "" })?;
        self.comment.iter().try_for_each(|comment| write!(formatter, "  # {}", printable(comment)))
    }
}

fn either(words: &[String]) -> String {
    if words.is_empty() { "nothing".into() } else { words.join(", ") }
}

impl Display for Match {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Family(family) => formatter.write_str(family.pick("IPv4", "IPv6")),
            Self::From(addresses) => write!(formatter, "from {addresses}"),
            Self::To(addresses) => write!(formatter, "to {addresses}"),
            Self::Service(services) => services.fmt(formatter),
            Self::Sport(ports) => write!(formatter, "sport {}", either(&ports.names())),
            Self::OriginalPort(ports) => {
                write!(formatter, "original port {}", either(&ports.names()))
            }
            Self::In(interfaces) => write!(formatter, "in {}", either(interfaces.patterns())),
            Self::Out(interfaces) => write!(formatter, "out {}", either(interfaces.patterns())),
            Self::State(states) => {
                let states: Vec<String> = states.iter().map(State::to_string).collect();
                write!(formatter, "state {}", either(&states))
            }
            Self::Not(inner) => write!(formatter, "not {inner}"),
        }
    }
}

impl Display for Services {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let (names, others) = (self.names(), self.complement().names());
        match others.len() {
            0 => formatter.write_str("any service"),
            count if count < names.len() => {
                write!(formatter, "any service but {}", either(&others))
            }
            _ => formatter.write_str(&either(&names)),
        }
    }
}

impl Display for Addresses {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ranges(set) => formatter.write_str(&either(&Vec::from(set.clone()))),
            Self::List { name, digest } => {
                write!(formatter, "list {} ({})", printable(name), &digest.short()[..8])
            }
        }
    }
}

impl Display for Limit {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let Self { rate, unit, burst, per_source, over } = self;
        let side = if *over { "over" } else { "up to" };
        let scope = if *per_source { " per source" } else { "" };
        write!(formatter, "{side} {rate}/{}{scope} (burst {burst})", name_in(&Unit::NAMES, unit))
    }
}

impl Display for Action {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Accept => formatter.write_str("accept"),
            Self::Drop => formatter.write_str("drop"),
            Self::Reject => formatter.write_str("reject"),
            Self::Continue => formatter.write_str("continue"),
            Self::Jump(chain) => write!(formatter, "jump to {}", printable(chain)),
            Self::Return => formatter.write_str("return"),
            Self::Translate(translation) => translation.fmt(formatter),
        }
    }
}

impl Display for Translation {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let (kind, address, port) = match *self {
            Self::Masquerade => return formatter.write_str("masquerade"),
            Self::Redirect { port } => return write!(formatter, "redirect to port {port}"),
            Self::Snat { address, port } => ("snat", address, port),
            Self::Dnat { address, port } => ("dnat", address, port),
        };
        match port {
            Some(port) => write!(formatter, "{kind} to {}", SocketAddr::new(address, port)),
            None => write!(formatter, "{kind} to {address}"),
        }
    }
}

macro_rules! by_name {
    ($($type:ty: $what:literal),*) => {$(
        impl Display for $type {
            fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
                formatter.pad(name_in(&Self::NAMES, self))
            }
        }

        impl std::str::FromStr for $type {
            type Err = crate::Flaw;

            fn from_str(word: &str) -> Result<Self, crate::Flaw> {
                crate::error::keyword($what, word, &Self::NAMES)
            }
        }
    )*};
}
by_name!(Hook: "chain", Verdict: "verdict", State: "state");

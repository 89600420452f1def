//! Rules in words.

use std::fmt::{self, Display, Formatter, Write};
use std::net::SocketAddr;

use text::printable;

use super::{
    Action, Addresses, Connections, CountKey, Effect, Hook, Limit, Match, NewMark, Origin, Recent,
    RejectWith, Role, Rule, RuleSet, Side, State, Translation, Unit, Verdict, name_in,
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
                    writeln!(
                        listing,
                        "chain {} on {hook} at {priority}",
                        printable(&chain.name)
                    )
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
        if words.is_empty() {
            "everything".into()
        } else {
            words.join(" ")
        }
    }

    /// Its options, limits, effects, expiry and logging, in words.
    pub(crate) fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if self.answer != RejectWith::default() {
            notes.push(format!(
                "with {}",
                name_in(&RejectWith::NAMES, &self.answer)
            ));
        }

        if let Some((first, last)) = self.mapping.source_ports {
            notes.push(format!("source ports {first}-{last}"));
        }
        if self.mapping.random {
            notes.push("random ports".into());
        }
        if self.mapping.persistent {
            notes.push("persistent".into());
        }

        if let Some(connections) = self.connections {
            notes.push(connections.to_string());
        }
        if let Some(limit) = self.limit {
            notes.push(limit.to_string());
        }
        if let Some(name) = &self.bucket {
            notes.push(format!("shared as {}", printable(name)));
        }

        notes.extend(self.effects.iter().map(Effect::to_string));
        if let Some(expiry) = self.expires {
            notes.push(format!("until {expiry}"));
        }
        if self.log {
            notes.push(match &self.log_prefix {
                Some(prefix) => format!("logged as \"{}\"", printable(prefix)),
                None => "logged".into(),
            });
        }

        notes
    }
}

impl Origin {
    /// The name of one of its rules as it is shown: `GROUP/RULE` for a group's. It is safe to
    /// print.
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
        for note in self.notes() {
            write!(formatter, ", {note}")?;
        }
        if let Some(comment) = &self.comment {
            write!(formatter, "  # {}", printable(comment))?;
        }

        Ok(())
    }
}

fn list_or_nothing(words: &[String]) -> String {
    if words.is_empty() {
        "nothing".into()
    } else {
        words.join(", ")
    }
}

impl Display for Match {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Family(family) => formatter.write_str(family.pick("IPv4", "IPv6")),
            Self::From(addresses) => write!(formatter, "from {addresses}"),
            Self::To(addresses) => write!(formatter, "to {addresses}"),
            Self::Service(services) => services.fmt(formatter),
            Self::Sport(ports) => write!(formatter, "sport {}", list_or_nothing(&ports.names())),
            Self::OriginalPort(ports) => {
                write!(
                    formatter,
                    "original port {}",
                    list_or_nothing(&ports.names())
                )
            }
            Self::OriginalTo(set) => {
                write!(
                    formatter,
                    "originally to {}",
                    list_or_nothing(&Vec::from(set.clone()))
                )
            }
            Self::Property(property_match) => {
                let names = list_or_nothing(&property_match.names())
                    .replacen("any, !", "not ", 1)
                    .replace('!', "");
                write!(
                    formatter,
                    "{} {names}",
                    property_match.property.key().replace('_', " ")
                )
            }
            Self::Recent(Recent {
                list,
                side,
                seconds,
                hits,
            }) => {
                write!(formatter, "{side} in recent list {}", printable(list))?;
                if *hits > 1 {
                    write!(formatter, " {hits} times")?;
                }
                if let Some(seconds) = seconds {
                    write!(formatter, " within {seconds} s")?;
                }
                Ok(())
            }
            Self::In(interfaces) => {
                write!(formatter, "in {}", list_or_nothing(interfaces.patterns()))
            }
            Self::Out(interfaces) => {
                write!(formatter, "out {}", list_or_nothing(interfaces.patterns()))
            }
            Self::State(states) => {
                let states: Vec<String> = states.iter().map(State::to_string).collect();
                write!(formatter, "state {}", list_or_nothing(&states))
            }
            Self::Not(inner) => write!(formatter, "not {inner}"),
        }
    }
}

impl Display for Services {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let names = self.names();
        let others = self.complement().names();
        match others.len() {
            0 => formatter.write_str("any service"),
            count if count < names.len() => {
                write!(formatter, "any service but {}", list_or_nothing(&others))
            }
            _ => formatter.write_str(&list_or_nothing(&names)),
        }
    }
}

impl Display for Addresses {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ranges(set) => formatter.write_str(&list_or_nothing(&Vec::from(set.clone()))),
            Self::List { name, digest } => {
                write!(
                    formatter,
                    "list {} ({})",
                    printable(name),
                    &digest.short()[..8]
                )
            }
        }
    }
}

impl Display for Limit {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let Self {
            rate,
            unit,
            burst,
            per: count_key,
            over,
        } = self;

        let side = if *over { "over" } else { "up to" };
        write!(
            formatter,
            "{side} {rate}/{}{count_key} (burst {burst})",
            name_in(&Unit::NAMES, unit)
        )
    }
}

impl Display for Connections {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let side = if self.over { "over" } else { "up to" };
        write!(formatter, "{side} {} connections{}", self.count, self.per)
    }
}

/// Writes nothing, or words that start with a space.
impl Display for CountKey {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        if !self.words().is_empty() {
            write!(formatter, " per {}", self.words().join(" and "))?;
        }

        if let Some(length) = self.ipv4_prefix {
            write!(formatter, " IPv4 /{length}")?;
        }
        if let Some(length) = self.ipv6_prefix {
            write!(formatter, " IPv6 /{length}")?;
        }

        Ok(())
    }
}

impl Display for Side {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.write_str(if *self == Self::From {
            "source"
        } else {
            "destination"
        })
    }
}

impl NewMark {
    /// The mark as a configuration writes it. The mask is left out if it is `whole`, and `other` is
    /// the word for the other mark.
    pub(crate) fn written(self, mask: u32, whole: u32, other: &str) -> String {
        let value = match self {
            Self::Value(value) => format!("{value:#x}"),
            Self::Other => other.into(),
        };

        if mask == whole {
            value
        } else {
            format!("{value}/{mask:#x}")
        }
    }
}

impl Display for Effect {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Untrack => formatter.write_str("not tracked"),
            Self::Mark { mask, to } => {
                write!(
                    formatter,
                    "sets mark {}",
                    to.written(*mask, u32::MAX, "of the connection")
                )
            }
            Self::ConnectionMark { mask, to } => {
                let mark = to.written(*mask, !crate::ENDED_MARK, "of the packet");
                write!(formatter, "sets connection mark {mark}")
            }
            Self::Dscp(value) => write!(formatter, "sets dscp {value}"),
            Self::HopLimit(value) => write!(formatter, "sets hop limit {value}"),
            Self::ClampMss(Some(size)) => write!(formatter, "clamps mss to {size}"),
            Self::ClampMss(None) => formatter.write_str("clamps mss to the path"),
            Self::Helper(name) => write!(formatter, "helper {}", printable(name)),
            Self::Remember {
                list,
                side,
                refresh,
            } => {
                let once = if *refresh { "" } else { " once" };
                write!(
                    formatter,
                    "remembers the {side}{once} in {}",
                    printable(list)
                )
            }
            Self::Forget { list, side } => {
                write!(formatter, "forgets the {side} in {}", printable(list))
            }
            Self::Trace => formatter.write_str("traced"),
        }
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
            Self::Goto(chain) => write!(formatter, "go to {}", printable(chain)),
            Self::Return => formatter.write_str("return"),
            Self::Translate(translation) => translation.fmt(formatter),
        }
    }
}

impl Display for Translation {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let (kind, address, port) = match *self {
            Self::Masquerade => return formatter.write_str("masquerade"),
            Self::Redirect { port: None } => return formatter.write_str("redirect"),
            Self::Redirect { port: Some(port) } => {
                return write!(formatter, "redirect to port {port}");
            }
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

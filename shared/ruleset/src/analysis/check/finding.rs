//! What `check` has to say.

use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};
use text::printable;

use crate::config::Spot;
use crate::{Item, Origin, Packet};

/// One thing that is wrong, or likely a mistake.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    pub kind: FindingKind,
    pub severity: Severity,
    /// The firewall that `example` is for. A finding about an object has none.
    pub firewall: Option<String>,
    /// The name of the rule or test.
    pub rule: Option<String>,
    pub origin: Option<Origin>,
    pub message: String,
    /// The titles of the other rules that bring it about.
    #[serde(default)]
    pub related: Vec<String>,
    pub example: Option<Packet>,
    /// The other firewalls for which the same holds.
    #[serde(default)]
    pub also_on: Vec<String>,
    pub file: Option<String>,
    pub line: Option<usize>,
    /// Every firewall, group and object that it reveals anything of.
    pub involves: Vec<Item>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FindingKind {
    /// The folder cannot be parsed or resolved.
    Invalid,
    TestFailed,
    /// A test depends on run-time state, or is beyond the budget.
    TestUndecided,
    /// A test holds now, and fails once a rule has expired.
    TestExpires,
    /// Earlier rules take every packet that the rule describes.
    Shadowed,
    /// The rule describes no packet that its chain can see.
    Unmatchable,
    /// Without the rule, every packet would fare the same.
    Redundant,
    Expired,
    /// A sensitive port is open to the world.
    Exposed,
    /// Two managed hosts disagree about traffic between them.
    Mismatch,
    /// A block list covers private or inventory addresses.
    BlocksOwn,
    /// A block list's file has no address.
    EmptyList,
    Unused,
    EmptySelector,
    /// Part of the analysis was left out.
    OverBudget,
    /// Whether a test holds depends on whether a container publishes its port.
    Published,
    /// From a newer server.
    #[serde(other)]
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// Refuses a push.
    Error,
    #[serde(other)]
    Warning,
}

impl Finding {
    /// An error that kept a folder from being read, for reports that list it with the findings.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(FindingKind::Invalid, message.into())
    }

    pub(super) fn new(kind: FindingKind, message: String) -> Self {
        use FindingKind::{Invalid, TestFailed, TestUndecided};

        let refuses = matches!(kind, Invalid | TestFailed | TestUndecided);
        Self {
            kind,
            severity: if refuses {
                Severity::Error
            } else {
                Severity::Warning
            },
            firewall: None,
            rule: None,
            origin: None,
            message,
            related: Vec::new(),
            example: None,
            also_on: Vec::new(),
            file: None,
            line: None,
            involves: Vec::new(),
        }
    }

    pub(super) fn at(self, spot: &Spot) -> Self {
        Self {
            file: Some(spot.file.to_string()),
            line: Some(spot.line),
            ..self
        }
    }
}

impl Display for Finding {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: ", self.severity)?;

        match (&self.firewall, self.also_on.len()) {
            (None, _) => {}
            (Some(id), 0) => write!(formatter, "{}: ", printable(id))?,
            (Some(id), more) => write!(formatter, "{} and {more} more: ", printable(id))?,
        }

        formatter.write_str(&printable(&self.message))?;
        self.example
            .iter()
            .try_for_each(|packet| write!(formatter, "; for example {packet}"))?;

        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(formatter, " ({}:{line})", printable(file)),
            _ => Ok(()),
        }
    }
}

impl Display for Severity {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.pad(if *self == Self::Error {
            "error"
        } else {
            "warning"
        })
    }
}

//! The findings that `check` returns.

use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};
use text::printable;

use crate::config::SourceLocation;
use crate::{Item, Origin, Packet};

/// Something that is wrong with a configuration, or likely a mistake.
///
/// It displays as one line, with its severity, firewall, message, example and place in the files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// What sort of problem it is.
    pub kind: FindingKind,
    /// Whether it stops a push.
    pub severity: Severity,
    /// The firewall that it was found on, and that `example` is for. A finding that is about no
    /// firewall in particular, such as an unused object, has none.
    pub firewall: Option<String>,
    /// The name of the rule or test that it is about.
    pub rule: Option<String>,
    /// Where that rule or test comes from: the firewall, a group or a built-in step.
    pub origin: Option<Origin>,
    /// The problem in one sentence, without the firewall and the example.
    pub message: String,
    /// The titles of up to 100 other rules that cause it, such as those that shadow the rule.
    #[serde(default)]
    pub related: Vec<String>,
    /// A packet that shows the problem, and that can be given to [`trace`](crate::trace()).
    pub example: Option<Packet>,
    /// The other firewalls for which the same holds.
    #[serde(default)]
    pub also_on: Vec<String>,
    /// The path, within the folder, of the file that holds the rule, test or object.
    pub file: Option<String>,
    /// The line in that file, counted from 1.
    pub line: Option<usize>,
    /// Every firewall, group, inventory entry and object that the finding reveals anything of.
    pub involves: Vec<Item>,
}

/// The sorts of [`Finding`]. `Invalid`, `TestFailed` and `TestUndecided` are errors, and the others
/// are warnings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FindingKind {
    /// The folder cannot be parsed or resolved.
    Invalid,
    /// A packet that a test describes gets another verdict than the test expects.
    TestFailed,
    /// A test cannot be proved: it depends on run-time state or on a published port, or is beyond
    /// the budget.
    TestUndecided,
    /// A test holds now, and fails once a rule has expired.
    TestExpires,
    /// Earlier rules, alone or together, take every packet that the rule matches.
    Shadowed,
    /// The rule matches no packet that its chain can see, or the test describes no packet.
    Unmatchable,
    /// Without the rule, every packet would be treated the same.
    Redundant,
    /// The rule's expiry time has passed.
    Expired,
    /// A sensitive port is open to the world.
    Exposed,
    /// Two managed hosts disagree about traffic between them.
    Mismatch,
    /// A block list covers private or inventory addresses.
    BlocksOwn,
    /// A block list's file has no address.
    EmptyList,
    /// No rule uses an address or service object.
    Unused,
    /// A group applies to no host, or a rule's `host:` or `label:` address matches none that has an
    /// address.
    EmptySelector,
    /// Part of the analysis was left out, as it would have taken too much work.
    OverBudget,
    /// Whether a test holds depends on whether a container publishes its port.
    Published,
    /// A kind that this version does not know, from a newer server.
    #[serde(other)]
    Other,
}

/// How serious a [`Finding`] is. Errors sort before warnings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// The server refuses a push that has this finding.
    Error,
    /// Likely a mistake, but the configuration can be used. An unknown severity is read as this.
    #[serde(other)]
    Warning,
}

impl Finding {
    /// Makes a finding of an error that kept a folder from being read, so that a report can list it
    /// with the others.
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

    pub(super) fn at(self, location: &SourceLocation) -> Self {
        Self {
            file: Some(location.file.to_string()),
            line: Some(location.line),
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
        if let Some(packet) = &self.example {
            write!(formatter, "; for example {packet}")?;
        }

        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(formatter, " ({}:{line})", printable(file)),
            _ => Ok(()),
        }
    }
}

impl Display for Severity {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Error => "error",
            Self::Warning => "warning",
        })
    }
}

//! Events, as they are in `eventC`.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::request::{display_name, is_default};

/// The type of an event's entry.
pub const TYPE: &str = "event";

/// The most bytes of text in one field.
pub const MAX_TEXT: usize = 2000;

/// Something that happened on a firewall or in the SMC.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// The firewall that it is about, or `smc`.
    pub source: String,
    /// What happened.
    pub kind: Kind,
    /// When it happened.
    pub time: Timestamp,
    /// How often it happened. For a correlated alert, on how many firewalls.
    pub count: u64,
    /// How serious it is.
    #[serde(default)]
    pub severity: Severity,
    /// The organisation that it belongs to. The SMC sets it, whatever the writer says.
    #[serde(default, skip_serializing_if = "is_default")]
    pub organisation: String,
    /// Its place among all events. The SMC sets it when the event is read.
    #[serde(default, skip_serializing_if = "is_default")]
    pub id: u64,
    /// The packet's source address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<IpAddr>,
    /// The packet's destination address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<IpAddr>,
    /// The packet's protocol and port, such as `tcp/22`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<String>,
    /// The rule's name, or an alert's signature.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// The group that the rule is from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    /// The chain that the rule is in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chain: Option<String>,
    /// `accept`, `drop`, `reject`, `would-drop` or `would-reject`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<String>,
    /// A description for people.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// Whether an alert is about a reply, so that `from` did not open the connection.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reply: bool,
}

/// What an [`Event`] is about.
///
/// CONTRIBUTING.md has the steps to add a kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// A firewall logged a packet.
    Packet,
    /// Rules were committed or taken back.
    Apply,
    /// Something other than the agent changed its table.
    Drift,
    /// Something failed, or needs attention.
    Error,
    /// An agent connected.
    Online,
    /// An agent's connection ended.
    Offline,
    /// An agent was suspended on its host.
    Suspended,
    /// A suspended agent was resumed.
    Resumed,
    /// A scan, a sweep or an IDS alert on one firewall.
    Alert,
    /// One source has raised alerts on several firewalls.
    Correlated,
    /// A count of the events that a rate limit or a full queue dropped.
    Skipped,
    /// A kind that a later release has added.
    #[serde(other)]
    Other,
}

/// How serious an [`Event`] is, from least to most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// Normal operation.
    #[default]
    Info,
    /// Worth a look.
    Warning,
    /// Something failed.
    Error,
    /// Someone must act.
    Critical,
}

/// Selects events. Every part that is given must match.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Filter {
    /// The event's source.
    pub firewall: Option<String>,
    /// The kinds, of which one must match. If it is empty, any kind does.
    pub kinds: Vec<Kind>,
    /// The lowest severity.
    pub severity: Severity,
    /// The rule, as `NAME` or `GROUP/NAME`.
    pub rule: Option<String>,
    /// A network that contains the event's `from` or `to`.
    pub address: Option<IpNet>,
    /// The earliest time.
    pub since: Option<Timestamp>,
    /// The time before which it must have happened.
    pub until: Option<Timestamp>,
}

impl Event {
    /// An event that happened once, with no details.
    pub fn new(source: &str, kind: Kind, severity: Severity, time: Timestamp) -> Self {
        Self {
            source: source.to_owned(),
            kind,
            time,
            count: 1,
            severity,
            organisation: String::new(),
            id: 0,
            from: None,
            to: None,
            service: None,
            rule: None,
            group: None,
            chain: None,
            verdict: None,
            message: None,
            reply: false,
        }
    }

    /// Sets the message, cut to [`MAX_TEXT`] bytes.
    #[must_use]
    pub fn with_message(self, message: &str) -> Self {
        Self {
            message: Some(shortened(message)),
            ..self
        }
    }

    /// Whether it is an alert that counts against its source address.
    ///
    /// Alerts about replies do not, nor do IDS signatures of the lowest severity.
    pub fn is_probe(&self) -> bool {
        let is_note = self.rule.is_some() && self.severity == Severity::Info;

        self.kind == Kind::Alert && !self.reply && !is_note
    }

    /// The rule as `NAME`, or as `GROUP/NAME` if it is from a group.
    pub fn rule_title(&self) -> Option<String> {
        let rule = self.rule.as_ref()?;

        match &self.group {
            Some(group) => Some(format!("{group}/{rule}")),
            None => Some(rule.clone()),
        }
    }

    /// What happened, in one line. It contains text from a host, so escape it before printing.
    pub fn description(&self) -> String {
        let parts = [
            self.verdict.clone(),
            self.message
                .as_ref()
                .map(|message| message.replace('\n', " ")),
            self.service.clone(),
            self.from.map(|from| format!("from {from}")),
            self.to.map(|to| format!("to {to}")),
            self.rule_title()
                .filter(|_| self.kind == Kind::Packet)
                .map(|rule| format!("by {rule}")),
        ];

        parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }
}

/// Cuts text to what one field may hold.
pub fn shortened(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT)].to_owned()
}

impl Filter {
    /// Whether the filter selects this event.
    pub fn matches(&self, event: &Event) -> bool {
        let names_rule = |rule: &String| {
            event.rule.as_ref() == Some(rule) || event.rule_title().as_ref() == Some(rule)
        };

        let holds = |net: IpNet| {
            event
                .from
                .iter()
                .chain(&event.to)
                .any(|end| net.contains(end))
        };

        self.firewall
            .as_ref()
            .is_none_or(|firewall| *firewall == event.source)
            && (self.kinds.is_empty() || self.kinds.contains(&event.kind))
            && event.severity >= self.severity
            && self.rule.as_ref().is_none_or(names_rule)
            && self.address.is_none_or(holds)
            && self.since.is_none_or(|since| event.time >= since)
            && self.until.is_none_or(|until| event.time < until)
    }
}

impl Kind {
    /// Every kind that a user can name.
    pub const ALL: [Self; 11] = [
        Self::Packet,
        Self::Apply,
        Self::Drift,
        Self::Error,
        Self::Online,
        Self::Offline,
        Self::Suspended,
        Self::Resumed,
        Self::Alert,
        Self::Correlated,
        Self::Skipped,
    ];

    /// Whether only the SMC raises this kind, so that no firewall may report it.
    pub fn is_server_only(self) -> bool {
        matches!(self, Self::Online | Self::Offline | Self::Correlated)
    }
}

impl FromStr for Kind {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        one_of(word, &Self::ALL)
    }
}

impl FromStr for Severity {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        one_of(
            word,
            &[Self::Info, Self::Warning, Self::Error, Self::Critical],
        )
    }
}

fn one_of<T: Copy + ToString>(word: &str, all: &[T]) -> Result<T, String> {
    let names: Vec<String> = all.iter().map(T::to_string).collect();
    let place = names
        .iter()
        .position(|name| name.eq_ignore_ascii_case(word));
    place
        .map(|place| all[place])
        .ok_or_else(|| format!("use one of: {}", names.join(", ")))
}

// Flags, settings and metrics use these names too, so they are spelt as in JSON.
display_name!(Kind, "_");
display_name!(Severity, "_");

//! Events, as they are in `eventC`.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::request::{display_as_json, is_default};

/// The type of an event's entry.
pub const TYPE: &str = "event";

/// The most bytes of text in one field.
pub const MAX_TEXT: usize = 2000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// The firewall that it is about, or `smc`.
    pub source: String,
    pub kind: Kind,
    pub time: Timestamp,
    /// How often it happened. For a correlated alert, on how many firewalls.
    pub count: u64,
    #[serde(default)]
    pub severity: Severity,
    /// Set by the SMC, whatever the writer says.
    #[serde(default, skip_serializing_if = "is_default")]
    pub organisation: String,
    /// Its place among all events, set when it is read.
    #[serde(default, skip_serializing_if = "is_default")]
    pub id: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<IpAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<IpAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<String>,
    /// The rule's name, or an alert's signature.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// The group that the rule is from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chain: Option<String>,
    /// `accept`, `drop`, `reject`, `would-drop` or `would-reject`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// An alert is about a reply: `from` did not open the connection.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reply: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Packet,
    /// Rules were committed or taken back.
    Apply,
    Drift,
    Error,
    Online,
    Offline,
    Suspended,
    Resumed,
    /// A scan, a sweep or an IDS alert on one firewall.
    Alert,
    /// One source has raised alerts on several firewalls.
    Correlated,
    /// What a rate limit or a full queue kept from being reported.
    Skipped,
    #[serde(other)]
    Other,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    #[default]
    Info,
    Warning,
    Error,
    Critical,
}

/// Every part that is given must match.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Filter {
    pub firewall: Option<String>,
    /// Any of these, or any at all.
    pub kinds: Vec<Kind>,
    /// This or worse.
    pub severity: Severity,
    /// `NAME` or `GROUP/NAME`.
    pub rule: Option<String>,
    /// Holds `from` or `to`.
    pub address: Option<IpNet>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

impl Event {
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

    #[must_use]
    pub fn saying(self, message: &str) -> Self {
        Self {
            message: Some(shortened(message)),
            ..self
        }
    }

    /// Whether it is an alert that counts against its source. Neither a reply does, nor a note:
    /// an IDS signature of the lowest severity.
    pub fn is_probe(&self) -> bool {
        let is_note = self.rule.is_some() && self.severity == Severity::Info;

        self.kind == Kind::Alert && !self.reply && !is_note
    }

    /// The rule's name, after its group's if it has one.
    pub fn rule_title(&self) -> Option<String> {
        let rule = self.rule.as_ref()?;
        Some(
            self.group
                .as_ref()
                .map_or_else(|| rule.clone(), |group| format!("{group}/{rule}")),
        )
    }

    /// What happened, in one line. It holds a host's own words, so it is not safe to print as it is.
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

    /// Whether only the SMC can know of it, so that no firewall may report it.
    pub fn is_the_servers(self) -> bool {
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

display_as_json!(Kind, Severity);

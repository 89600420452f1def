//! Texts that more than one view or dialog shows.

use ipnet::IpNet;
use protocol::deploy::Options;
use ratatui::style::Style;
use ruleset::Row;
use ruleset::analysis::{Finding, Severity};
use space::{Error, ErrorKind};

use super::context::Context;
use super::draft::{Edit, Owner};
use super::remote::is_connection_error;
use super::theme;
use super::widgets::{Text, short_duration};
use crate::client::without_command_hint;
use crate::client::wording::{counted, short_list};

/// Why a request failed.
pub(crate) fn error(error: &Error) -> Text {
    match error.kind() {
        ErrorKind::Denied => {
            let advice = "7 Access shows what you may do; whoever keeps the policy can grant more.";
            vec![
                (
                    theme::BAD,
                    "The access policy does not allow you this.".to_owned(),
                ),
                (theme::PLAIN, without_command_hint(error)),
                (theme::PLAIN, advice.to_owned()),
            ]
        }
        ErrorKind::Unauthenticated => {
            let text = "Your login ended before the answer came. Try again.";
            vec![(theme::WARNING, text.to_owned())]
        }
        ErrorKind::Unreachable => vec![
            (theme::BAD, "The SMC cannot be reached.".to_owned()),
            (theme::PLAIN, error.to_string()),
        ],
        _ => vec![(theme::BAD, error.to_string())],
    }
}

/// Why a change failed, with a warning if only its answer may have been lost.
pub(crate) fn failed_change(cause: &Error) -> Text {
    let mut text = error(cause);
    if is_connection_error(cause) {
        let warning = "It may have taken effect all the same.";
        text.push((theme::WARNING, warning.to_owned()));
    }
    text
}

/// What a rule does, in one line.
pub(crate) fn rule(row: &Row) -> String {
    if row.notes.is_empty() {
        format!("{} {}", row.action, row.traffic)
    } else {
        format!("{} {}, {}", row.action, row.traffic, row.notes)
    }
}

/// Warns that a group's rule is not this firewall's alone. Empty for a firewall's own rule.
pub(crate) fn group_warning(owner: &Owner, context: &Context) -> Text {
    let (Owner::Group(group), Some(draft)) = (owner, &context.editing.draft) else {
        return Text::new();
    };

    let firewalls = draft.resolved.firewalls.values();
    let members = firewalls.filter(|firewall| firewall.groups.contains(group));
    let members = counted(members.count(), "firewall");
    vec![(
        theme::WARNING,
        format!("The group {group} applies to {members}."),
    )]
}

pub(crate) fn edits(edits: &[Edit]) -> Text {
    edits
        .iter()
        .map(|edit| (theme::PLAIN, format!("• {edit}")))
        .collect()
}

pub(crate) fn findings<'a>(findings: impl Iterator<Item = &'a Finding>) -> Text {
    findings
        .map(|finding| (finding_style(finding), format!("• {finding}")))
        .collect()
}

pub(crate) fn finding_style(finding: &Finding) -> Style {
    if finding.severity == Severity::Error {
        theme::BAD
    } else {
        theme::WARNING
    }
}

/// How a deployment would proceed, in one line.
pub(crate) fn deploy_options(options: &Options) -> String {
    let mut parts = Vec::new();
    if !options.canary.is_empty() {
        parts.push(format!("first on {}", short_list(&options.canary)));
    }
    parts.push(match options.wave_size {
        Some(size) => format!("{size} at a time"),
        None => "all at once".to_owned(),
    });
    if options.soak_seconds > 0 {
        let soak = short_duration(options.soak_seconds.try_into().unwrap_or(i64::MAX));
        parts.push(format!("{soak} between waves"));
    }
    if options.catch_up {
        parts.push("offline hosts catch up".to_owned());
    }
    if options.keep_connections {
        parts.push("open connections stay".to_owned());
    }

    parts.join(", ")
}

/// A network, or a single address without its prefix length.
pub(crate) fn network(network: IpNet) -> String {
    if network.prefix_len() == network.max_prefix_len() {
        network.addr().to_string()
    } else {
        network.to_string()
    }
}

//! Answers in words, the same in the subcommands and in the terminal UI.

use ipnet::IpNet;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use protocol::configure::{Goal, Plan};
use protocol::deploy::{BanOutcome, Deployment, Progress, State};
use protocol::monitor::Firewall;
use ruleset::Step;
use ruleset::analysis::ChangeKind;

pub(crate) const NO_FACTS: &str = "none: its agent has reported none, or the policy hides them";

/// What a line is about, for its colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tone {
    Heading,
    Allowed,
    Blocked,
    Warning,
    Plain,
    Faint,
}

/// A plan's changes and warnings, a line each.
pub fn plan(plan: &Plan) -> Vec<(Tone, String)> {
    if plan.moves.is_empty() {
        return vec![(Tone::Plain, "Nothing to deploy.".to_owned())];
    }

    let mut lines = Vec::new();
    for group in &plan.groups {
        lines.push((Tone::Heading, format!("{}:", group.title)));

        lines.extend(group.changes.iter().map(|change| match change.kind {
            ChangeKind::Allowed => (Tone::Allowed, format!("  + {change}")),
            ChangeKind::Blocked => (Tone::Blocked, format!("  - {change}")),
            _ => (Tone::Plain, format!("  ~ {change}")),
        }));

        if group.changes.is_empty() {
            lines.push((Tone::Plain, "  no packet changes verdict".to_owned()));
        }

        lines.extend(
            group
                .warnings
                .iter()
                .map(|warning| (Tone::Warning, format!("  warning: {warning}"))),
        );

        let ssh = failsafe(&group.failsafe_ssh);
        lines.push((
            Tone::Faint,
            format!("  always open: the path to the SMC; {ssh}"),
        ));

        if !group.builtin.is_empty() {
            lines.push((
                Tone::Faint,
                format!("  built-in steps: {}", group.builtin.join(", ")),
            ));
        }
    }

    if !plan.offline.is_empty() {
        lines.push((
            Tone::Warning,
            format!("Offline: {}", short_list(&plan.offline)),
        ));
    }

    if plan.needs_approval {
        lines.push((
            Tone::Warning,
            "A second person must approve this plan.".to_owned(),
        ));
    }

    lines
}

/// Each of a firewall's labels as `name=value`.
pub(crate) fn labels(firewall: &Firewall) -> Vec<String> {
    firewall
        .labels
        .iter()
        .map(|(name, value)| format!("{name}={value}"))
        .collect()
}

pub(crate) fn addresses(firewall: &Firewall) -> Vec<String> {
    firewall.addresses.iter().map(ToString::to_string).collect()
}

/// `online` or `offline`.
pub(crate) fn presence(firewall: &Firewall) -> &'static str {
    if firewall.online { "online" } else { "offline" }
}

/// One step of a traced packet's way, as an indented line.
pub(crate) fn trace_step(step: &Step) -> String {
    let Step { chain, action, .. } = step;
    let rule = step.origin.title(&step.rule);
    let may = if step.certain { "" } else { "may " };
    format!("  {chain}: {rule}: {may}{action}")
}

/// A mistake in a configuration, with its help, in one line.
pub(crate) fn diagnostic(diagnostic: &text::Diagnostic) -> String {
    match diagnostic.help() {
        Some(help) => format!("{}; {help}", diagnostic.message()),
        None => diagnostic.message().to_owned(),
    }
}

pub(crate) fn failsafe(sources: &[IpNet]) -> String {
    match sources {
        [] => "no failsafe SSH".to_owned(),
        sources => format!("failsafe SSH from {}", short_list(sources)),
    }
}

/// Where a deployment stands, in a sentence or two.
pub fn deployment(deployment: &Deployment) -> String {
    let Deployment { id, targets, .. } = deployment;
    let behind = targets
        .iter()
        .filter(|target| target.progress == Progress::CatchingUp);
    let behind: Vec<&String> = behind.map(|target| &target.planned.firewall).collect();

    let later = if behind.is_empty() {
        String::new()
    } else {
        format!(" Still to catch up: {}.", short_list(&behind))
    };

    match deployment.state {
        State::AwaitingApproval => {
            format!("Deployment {id} awaits approval: `admin-tui approve {id}`.")
        }
        State::Committed => format!(
            "Deployment {id} is committed on {}.{later}",
            counted(targets.len(), "firewall")
        ),
        State::Aborted => format!(
            "Deployment {id} is aborted, and every firewall keeps its old rules.{later} {}",
            deployment.reason.as_deref().unwrap_or_default()
        ),
        state => format!("Deployment {id} is {state}."),
    }
}

/// What a deployment is for, in a word or three.
pub fn goal(goal: Goal) -> String {
    match goal {
        Goal::Latest | Goal::Deployment(_) => "deploy".to_owned(),
        Goal::Previous => "rollback".to_owned(),
        Goal::Revision(revision) => format!("rollback to {revision}"),
    }
}

/// On which firewalls a ban, or its lifting, has taken effect.
pub fn ban(outcome: &BanOutcome) -> String {
    let mut text = format!("in force on {}", counted(outcome.applied.len(), "firewall"));
    if !outcome.later.is_empty() {
        text += &format!("; later on {}", short_list(&outcome.later));
    }

    if !outcome.refusing.is_empty() {
        text += &format!(
            "; refused by the own policy of {}",
            short_list(&outcome.refusing)
        );
    }

    text
}

/// A number with its noun: `1 rule`, `2 rules`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The first few items, and how many more there are.
pub(crate) fn short_list<T: ToString>(items: &[T]) -> String {
    const SHOWN: usize = 8;

    let first = items
        .iter()
        .take(SHOWN)
        .map(T::to_string)
        .collect::<Vec<_>>()
        .join(", ");

    if items.len() > SHOWN {
        format!("{first} and {} more", items.len() - SHOWN)
    } else {
        first
    }
}

pub(crate) fn local_time(time: Timestamp) -> String {
    time.to_zoned_datetime(TimeZone::system())
        .strftime("%Y-%m-%d %H:%M:%S")
        .to_string()
}

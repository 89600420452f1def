//! A firewall and its state, in words.

use protocol::monitor::{Details, Firewall, State};
use ratatui::style::Style;

use crate::client::facts;
use crate::client::wording::{self, NO_FACTS, short_list};
use crate::ui::context::Context;
use crate::ui::theme;
use crate::ui::widgets::Text;

pub(super) fn state_name(state: State) -> &'static str {
    match state {
        State::Cloned => "cloned",
        State::Drifted => "drifted",
        State::Suspended => "suspended",
        State::Ahead => "ahead",
        State::Behind => "behind",
        State::Deploying => "deploying",
        State::Pending => "pending",
        State::Unconfigured => "no rules",
        State::NotEnrolled => "unenrolled",
        State::InSync => "in sync",
        State::Unknown => "unknown",
    }
}

pub(super) fn sign_and_style(state: State) -> (char, Style) {
    match state {
        State::InSync => ('✓', theme::GOOD),
        State::Pending => ('↑', theme::WARNING),
        State::Deploying => ('»', theme::ACCENT),
        State::Behind | State::Ahead => ('≠', theme::WARNING),
        State::Cloned | State::Drifted => ('!', theme::BAD),
        State::Suspended => ('‖', theme::BAD),
        State::Unconfigured | State::NotEnrolled | State::Unknown => ('·', theme::FAINT),
    }
}

/// What the firewall's state means, and what to do about it.
fn state_meaning(firewall: &Firewall) -> String {
    let meaning = match firewall.state {
        State::InSync => "It runs the rules that were last saved for it.",
        State::Pending => {
            let rules = match firewall.pushed_revision {
                Some(revision) => format!("Revision {revision} is"),
                None => "Rules are".to_owned(),
            };
            return format!("{rules} saved and not deployed; p shows the plan.");
        }
        State::Deploying => "A deployment is under way; h shows it.",
        State::Behind => "It moves to the last deployment's outcome when it can.",
        State::Ahead => "It runs a later deployment than the SMC knows of; deploy again.",
        State::Cloned => "Nothing can be deployed to it.",
        State::Drifted => "Its agent cannot load its rules, so they may not be in force.",
        State::Suspended => "Suspended at its console; `firewall-agent resume` there ends that.",
        State::Unconfigured => "No rules are saved for it; Enter, then a, adds the first.",
        State::NotEnrolled => {
            "Its join token has not been used: run `firewall-agent enroll` there."
        }
        State::Unknown => "This client does not know its state; a newer one may.",
    };

    meaning.to_owned()
}

pub(super) fn labels(firewall: &Firewall) -> String {
    wording::labels(firewall).join(" ")
}

pub(super) fn addresses(firewall: &Firewall) -> String {
    wording::addresses(firewall).join(" ")
}

/// What the filter looks in.
pub(super) fn search_text(firewall: &Firewall) -> String {
    [
        &firewall.id,
        &firewall.organisation,
        wording::presence(firewall),
        state_name(firewall.state),
        &labels(firewall),
        &addresses(firewall),
    ]
    .join(" ")
}

/// For the pane under the list.
pub(super) fn summary(firewall: &Firewall, context: &Context) -> Text {
    let style = match firewall.state {
        State::InSync => theme::PLAIN,
        state => sign_and_style(state).1,
    };
    let mut text = vec![(style, state_meaning(firewall))];

    for problem in firewall.problem.iter().chain(&firewall.troubles) {
        text.push((theme::BAD, problem.clone()));
    }
    if !firewall.other_firewalls.is_empty() {
        let others = short_list(&firewall.other_firewalls);
        text.push((theme::WARNING, format!("Also filtered by {others}.")));
    }

    let mut remarks = Vec::new();
    if let Some(since) = firewall.since {
        let presence = wording::presence(firewall);
        remarks.push(format!("{presence} since {}", context.format_time(since)));
    }
    if !firewall.addresses.is_empty() {
        remarks.push(addresses(firewall));
    }
    remarks.push(wording::failsafe(&firewall.failsafe_ssh));
    text.push((theme::FAINT, remarks.join(" · ")));

    text
}

/// All that the list of firewalls says of one.
pub(super) fn full(firewall: &Firewall, context: &Context) -> Text {
    let agent = firewall.version.as_deref().unwrap_or("unknown");
    let fields = format!(
        "Organisation: {}\nLabels: {}\nMode: {}\nAgent: {agent}",
        firewall.organisation,
        labels(firewall),
        firewall.mode
    );

    let mut text = summary(firewall, context);
    text.push((theme::PLAIN, fields));
    text
}

/// As [`full`], with what its agent has found on the host.
pub(super) fn with_facts(details: &Details, context: &Context) -> Text {
    let mut text = full(&details.firewall, context);
    let Some(facts) = &details.facts else {
        text.push((theme::FAINT, format!("Facts: {NO_FACTS}")));
        return text;
    };

    for (heading, lines) in facts::sections(facts) {
        text.push((theme::STRONG, format!("\n{heading}")));
        for line in lines {
            text.push((theme::PLAIN, format!("  {line}")));
        }
    }

    text
}

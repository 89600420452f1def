//! What the history and the progress view both do with a deployment.

use protocol::deploy::{Cancel, Deployment, State};
use ratatui::style::Style;

use crate::ui::action::{Action, Confirmation};
use crate::ui::message::Change;
use crate::ui::theme;

pub(super) fn can_cancel(deployment: &Deployment) -> bool {
    matches!(deployment.state, State::Running | State::AwaitingApproval)
}

/// Asks whether to abort it, or says that it is too late.
pub(super) fn ask_to_cancel(deployment: &Deployment) -> Action {
    let Deployment { id, state, .. } = deployment;
    if !can_cancel(deployment) {
        return Action::warn(format!("Deployment {id} is {state} already."));
    }

    let request = Cancel {
        organisation: Some(deployment.organisation.clone()),
        deployment: *id,
    };
    let effect = "Every firewall keeps its old rules, or goes back to them.";

    Action::Confirm(Confirmation {
        title: format!("Abort deployment {id}?"),
        text: vec![(theme::PLAIN, effect.to_owned())],
        yes_label: "abort it",
        on_yes: vec![Action::Change(Change::Cancel(request))],
    })
}

pub(super) fn sign_and_style(state: State) -> (char, Style) {
    match state {
        State::Committed => ('✓', theme::GOOD),
        State::Aborted => ('✗', theme::BAD),
        State::Running => ('»', theme::ACCENT),
        State::AwaitingApproval | State::Unknown => ('?', theme::WARNING),
    }
}

//! Pushes the draft to the SMC.

use protocol::configure::{Goal, Push, Pushed};
use space::{Error, ErrorKind, Result};

use super::App;
use crate::client::wording::{counted, short_list};
use crate::ui::action::{Action, Confirmation, DraftAction};
use crate::ui::dialogs::FormDialog;
use crate::ui::draft::Edit;
use crate::ui::ids::FirewallId;
use crate::ui::message::Change;
use crate::ui::{describe, theme};

impl App {
    /// Whether the draft is ready and has edits. If not, a notice says why.
    pub(super) fn has_edits_to_save(&mut self) -> bool {
        let Some(draft) = self.ready_draft() else {
            return false;
        };

        if draft.edits.is_empty() {
            self.perform(Action::warn("There is nothing to save."));
        }
        !draft.edits.is_empty()
    }

    pub(super) fn push(&mut self, message: Option<String>) {
        let Some(draft) = self.ready_draft() else {
            return;
        };

        let mut summary: Vec<String> = draft.edits.iter().map(Edit::to_string).collect();
        summary.dedup();

        self.context.editing.is_pushing = true;
        self.send_change(Change::Push(Push {
            organisation: self.context.session.organisation_for_request(),
            folder: draft.folder.clone(),
            base: draft.pulled.base.clone(),
            message: message.unwrap_or_else(|| short_list(&summary)),
            prune: !draft.removed.is_empty(),
        }));
    }

    pub(super) fn on_pushed(&mut self, answer: Result<Pushed>) {
        self.context.editing.is_pushing = false;

        match answer {
            Ok(pushed) => self.on_saved(&pushed),
            Err(error) if error.kind() == ErrorKind::Conflict => self.on_push_conflict(&error),
            Err(error) => match self.dialogs.busy_form() {
                Some(form @ FormDialog::Save(_)) => form.on_request_failed(&error),
                _ => self.show_failed_change("Not saved", &error),
            },
        }
    }

    fn on_saved(&mut self, pushed: &Pushed) {
        let revision = pushed.revision;
        self.context.editing.is_pushed = true;
        self.context.editing.pushed_revision = revision;
        self.pull();
        self.load_fleet();

        self.perform(Action::inform(match pushed.affected.len() {
            0 => format!("Saved as revision {revision}. No firewall's rules change."),
            count => format!(
                "Saved as revision {revision}, ready for {}.",
                counted(count, "firewall")
            ),
        }));

        let Some(FormDialog::Save(form)) = self.dialogs.busy_form() else {
            return;
        };
        let then_plan = form.then_plan.take();
        self.dialogs.close_form();

        if let Some(mut firewalls) = then_plan {
            if firewalls.is_empty() {
                firewalls = pushed.affected.iter().map(FirewallId::new).collect();
            }
            self.open_plan(firewalls, Goal::Latest);
        }
    }

    fn on_push_conflict(&mut self, error: &Error) {
        if matches!(self.dialogs.busy_form(), Some(FormDialog::Save(_))) {
            self.dialogs.close_form();
        }

        let advice = "Nothing is saved. Your edits can be made again on top of theirs, for you to look over.";
        let mut text = describe::error(error);
        text.push((theme::PLAIN, advice.to_owned()));

        self.dialogs.confirm(Confirmation {
            title: "Someone else was first".to_owned(),
            text,
            yes_label: "redo my edits on theirs",
            on_yes: vec![Action::Draft(DraftAction::Pull)],
        });
    }
}

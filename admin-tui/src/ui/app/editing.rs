//! Keeps the draft: pulls it, and builds a new one for each edit.
//!
//! Building, listing and analysing run on another thread, and end in [`App::on_computed`].

use std::sync::Arc;

use protocol::configure::{Pull, Pulled};
use space::Error;

use super::App;
use crate::ui::action::{Action, DraftAction, RuleRef};
use crate::ui::context::editing::BuildReason;
use crate::ui::dialogs::FormDialog;
use crate::ui::draft::{Draft, Edit, EditError, Listing, Task, TaskOutput};
use crate::ui::ids::FirewallId;
use crate::ui::message::Query;
use crate::ui::screen::Screen;
use crate::ui::theme;
use crate::ui::views::View;

impl App {
    pub(super) fn change_draft(&mut self, action: DraftAction) {
        match action {
            DraftAction::Pull => self.pull(),
            DraftAction::Apply(edit) => {
                self.apply_edit(edit);
            }
            DraftAction::UndoLast => self.undo_last_edit(),
            DraftAction::Save { message } => self.push(message),
            DraftAction::OpenEditor(rule) => self.open_editor_at(rule.as_deref()),
            DraftAction::ReopenEditor(file) => self.open_editor(file),
        }
    }

    /// The draft, if it can be changed now. If it is busy, a notice says so.
    pub(super) fn ready_draft(&mut self) -> Option<Arc<Draft>> {
        if self.context.editing.is_busy() {
            self.perform(Action::warn(
                "The last change is still being worked in. Try again in a moment.",
            ));
            return None;
        }
        self.context.editing.draft.clone()
    }

    pub(super) fn pull(&mut self) {
        if self.context.editing.pull.start_loading() {
            let organisation = self.context.session.organisation_for_request();
            self.ask(Query::Pull(Pull { organisation }));
        }
    }

    /// Builds a draft on what has come, with any unsaved edits made again.
    pub(super) fn on_pulled(&mut self, answer: space::Result<Arc<Pulled>>) {
        let editing = &mut self.context.editing;
        let pulled = match answer {
            Ok(pulled) => pulled,
            Err(error) => return editing.pull.finish_loading(Err(error)),
        };
        editing.pull.finish_loading(Ok(()));

        // It was asked for before a change of organisation, or before our own push.
        let is_stale = !self.context.session.acts_for(&pulled.organisation)
            || pulled.revision < editing.pushed_revision;
        let is_known = editing
            .draft
            .as_ref()
            .is_some_and(|draft| draft.is_based_on(&pulled));

        if is_stale {
            self.pull();
        } else if editing.building.is_some() || editing.is_pushing {
            editing.must_pull_again = true;
        } else if editing.is_pushed || !is_known {
            let edits = editing.unsaved_edits().to_vec();
            self.build(pulled, edits, BuildReason::Pull);
        }
    }

    /// Returns whether the edit is being tried. It joins the draft only if the result is valid.
    pub(super) fn apply_edit(&mut self, edit: Edit) -> bool {
        let Some(draft) = self.ready_draft() else {
            return false;
        };

        let mut edits = draft.edits.clone();
        edits.push(edit.clone());
        self.build(draft.pulled.clone(), edits, BuildReason::Edit(edit));
        true
    }

    fn undo_last_edit(&mut self) {
        let Some(draft) = self.ready_draft() else {
            return;
        };
        let Some((last, others)) = draft.edits.split_last() else {
            return self.perform(Action::warn(
                "There is no unsaved edit. 4 History rolls a deployment back.",
            ));
        };

        self.perform(Action::inform(format!("Undone: {last}.")));
        self.build(draft.pulled.clone(), others.to_vec(), BuildReason::Undo);
    }

    fn build(&mut self, pulled: Arc<Pulled>, edits: Vec<Edit>, reason: BuildReason) {
        self.context.editing.building = Some(reason);
        let firewall = self.context.editing.firewall.clone().unwrap_or_default();
        self.perform(Action::Compute(Task::Build {
            pulled,
            edits,
            firewall,
        }));
    }

    pub(super) fn on_computed(&mut self, output: TaskOutput) {
        match output {
            TaskOutput::Built(outcome) => self.on_build_finished(outcome),
            TaskOutput::Listed(draft, listing) => {
                if self.context.editing.is_current(&draft) {
                    self.on_listed(listing);
                }
            }
            TaskOutput::Analysed(draft, findings) => {
                self.context.editing.is_analysing = false;
                if self.context.editing.is_current(&draft) {
                    self.context.editing.findings = Some(findings);
                } else {
                    self.analyse();
                }
            }
            TaskOutput::Previewed(values, outcome) => {
                if let Some(FormDialog::Rule(form)) = self.dialogs.form() {
                    let actions = form.on_previewed(&values, outcome, &self.context);
                    self.perform_all(actions);
                }
            }
            TaskOutput::Traced(values, outcome) => {
                if let Some(FormDialog::Trace(form)) = self.dialogs.form() {
                    let actions = form.on_traced(values, outcome, &self.context);
                    self.perform_all(actions);
                }
            }
        }
    }

    fn on_build_finished(&mut self, outcome: Result<(Arc<Draft>, Listing), EditError>) {
        if let Some(reason) = self.context.editing.building.take() {
            match outcome {
                Ok((draft, listing)) => self.on_built(reason, draft, listing),
                Err(error) => self.on_build_failed(reason, error),
            }
        }

        if std::mem::take(&mut self.context.editing.must_pull_again) {
            self.pull();
        }
    }

    fn on_built(&mut self, reason: BuildReason, draft: Arc<Draft>, listing: Listing) {
        if !self.context.session.acts_for(&draft.pulled.organisation) {
            return self.pull();
        }

        let editing = &mut self.context.editing;
        editing.draft = Some(draft.clone());
        editing.findings = None;
        editing.is_pushed = false;

        // The user may have turned to another firewall during the build.
        if editing.firewall.as_ref() == Some(&listing.firewall) {
            self.on_listed(listing);
        } else {
            self.list_rules();
        }
        self.analyse();

        match reason {
            BuildReason::Edit(edit) => self.on_edit_made(&edit),
            BuildReason::Pull if !draft.edits.is_empty() => {
                let revision = draft.pulled.revision;
                self.perform(Action::inform(format!(
                    "Your edits now stand on revision {revision}. Look them over, and save."
                )));
            }
            BuildReason::Pull | BuildReason::Undo => {}
        }
    }

    fn on_edit_made(&mut self, edit: &Edit) {
        let is_from_form = matches!(edit, Edit::Add { .. } | Edit::Change { .. });
        if is_from_form && self.dialogs.busy_form().is_some() {
            self.dialogs.close_form();
        }

        if let Some((owner, name)) = edit.resulting_rule() {
            self.perform(Action::SelectRule(RuleRef {
                origin: owner.origin(),
                name: name.to_owned(),
                chain: None,
            }));
        }

        self.perform(Action::inform("p saves and shows the plan."));
    }

    fn on_build_failed(&mut self, reason: BuildReason, error: EditError) {
        let editing = &mut self.context.editing;
        match reason {
            BuildReason::Edit(Edit::Add { .. } | Edit::Change { .. }) => {
                match self.dialogs.form() {
                    Some(FormDialog::Rule(form)) => form.on_rejected(&error),
                    _ => self.perform(Action::warn(error.brief)),
                }
            }
            BuildReason::Edit(Edit::File {
                path,
                before,
                after,
            }) => {
                self.offer_editor_again(path, before, after, error);
            }
            BuildReason::Edit(Edit::Move { .. }) => self.perform(Action::warn(error.brief)),
            BuildReason::Undo | BuildReason::Edit(Edit::Delete { .. }) => {
                let text = vec![(theme::BAD, error.full)];
                self.dialogs.show_text("That cannot be done", text);
            }
            BuildReason::Pull if editing.has_unsaved_edits() => {
                let advice = "Your edits are kept as they were. Undo (u) the one that clashes, and save again.";
                let text = vec![(theme::BAD, error.full), (theme::PLAIN, advice.to_owned())];
                self.dialogs
                    .show_text("Your edits do not fit the new revision", text);
            }
            BuildReason::Pull => {
                editing.draft = None;
                editing.listing = None;
                editing.is_pushed = false;
                editing.pull.error = Some(Error::invalid(error.full));
            }
        }
    }

    fn analyse(&mut self) {
        let editing = &mut self.context.editing;
        if let Some(draft) = editing.draft.clone()
            && !editing.is_analysing
        {
            editing.is_analysing = true;
            let now = self.context.now;
            self.perform(Action::Compute(Task::Analyse { draft, now }));
        }
    }

    /// Makes this the firewall that the rules view and its forms are about.
    pub(super) fn choose_firewall(&mut self, firewall: FirewallId) {
        let editing = &mut self.context.editing;
        if editing.firewall.as_ref() == Some(&firewall) {
            return;
        }

        editing.firewall = Some(firewall);
        editing.listing = None;
        self.views.rules.on_firewall_changed();
        self.list_rules();
    }

    fn list_rules(&mut self) {
        let editing = &self.context.editing;
        if let (Some(draft), Some(firewall)) = (editing.draft.clone(), editing.firewall.clone()) {
            self.perform(Action::Compute(Task::List { draft, firewall }));
        }
    }

    fn on_listed(&mut self, listing: Listing) {
        let editing = &mut self.context.editing;
        if editing.firewall.as_ref() != Some(&listing.firewall) {
            return;
        }

        match editing.listing.replace(listing) {
            None => self.views.rules.on_first_listing(&self.context),
            Some(_) => self.views.rules.apply_filter(&self.context),
        }
        self.run_pending_task();
    }

    /// Once the rules are listed, does what they were opened for, unless the user has moved on.
    pub(super) fn run_pending_task(&mut self) {
        if self.context.editing.listing.is_none() {
            return;
        }
        let Some(task) = self.views.rules.pending_task.take() else {
            return;
        };

        if self.screen == Screen::Rules && self.dialogs.is_empty() {
            let actions = self.views.rules.run_task(task, &self.context);
            self.perform_all(actions);
        }
    }
}

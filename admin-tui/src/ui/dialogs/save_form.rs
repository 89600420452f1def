//! The form that lists the unsaved edits, and takes the message to save them with.

use ruleset::analysis::Severity;

use crate::client::wording::{counted, short_list};
use crate::ui::action::{Action, DraftAction};
use crate::ui::context::Context;
use crate::ui::ids::FirewallId;
use crate::ui::widgets::{Field, Form};
use crate::ui::{describe, theme};

pub(crate) struct SaveForm {
    pub(super) form: Form,
    /// The firewalls to plan for afterwards. Empty means those that the edits affect.
    pub(crate) then_plan: Option<Vec<FirewallId>>,
}

impl SaveForm {
    pub(super) fn new(then_plan: Option<Vec<FirewallId>>, context: &Context) -> Option<Self> {
        let draft = context.editing.draft.as_ref()?;

        let title = format!("Save {}", counted(draft.edits.len(), "edit"));
        let submit_label = if then_plan.is_some() {
            "save and plan"
        } else {
            "save"
        };
        let help = "Why, for the history. No firewall changes until you deploy";
        let message = Field::new("message", "Message", help).placeholder("optional");
        let mut form = Form::new(title, submit_label, vec![message]);

        if !draft.removed.is_empty() {
            let warning = format!("This deletes {}.", short_list(&draft.removed));
            form.note.push((theme::BAD, warning));
        }

        let findings = context.editing.findings.iter().flatten();
        let errors = findings.filter(|finding| finding.severity == Severity::Error);
        form.note.extend(describe::findings(errors));
        form.note.extend(describe::edits(&draft.edits));

        Some(Self { form, then_plan })
    }

    pub(super) fn submit(&mut self, context: &Context) -> Vec<Action> {
        self.form.is_busy = context.editing.is_ready();
        let message = self.form.optional_value("message");
        vec![Action::Draft(DraftAction::Save { message })]
    }
}

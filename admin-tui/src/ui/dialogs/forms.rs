//! Every kind of form, behind one type.

use super::ban_form::BanForm;
use super::deploy_options_form::DeployOptionsForm;
use super::explain_form::ExplainForm;
use super::rule_form::RuleForm;
use super::save_form::SaveForm;
use super::trace_form::TraceForm;
use crate::ui::action::{Action, FormKind};
use crate::ui::context::Context;
use crate::ui::describe;
use crate::ui::widgets::Form;

pub(crate) enum FormDialog {
    Rule(RuleForm),
    Trace(TraceForm),
    Save(SaveForm),
    DeployOptions(DeployOptionsForm),
    Ban(BanForm),
    Explain(ExplainForm),
}

impl FormDialog {
    /// None if what the form needs, such as the draft, has not come yet.
    pub(crate) fn new(kind: FormKind, context: &Context) -> Option<Self> {
        Some(match kind {
            FormKind::NewRule { after, chain } => {
                Self::Rule(RuleForm::add(after.as_deref(), chain.as_deref(), context)?)
            }
            FormKind::AllowRule(event) => Self::Rule(RuleForm::allow(&event, context)?),
            FormKind::EditRule(rule) => Self::Rule(RuleForm::edit(rule, context)?),
            FormKind::Trace(values) => Self::Trace(TraceForm::new(&values, context)?),
            FormKind::Save { then_plan } => Self::Save(SaveForm::new(then_plan, context)?),
            FormKind::DeployOptions { options, targets } => {
                Self::DeployOptions(DeployOptionsForm::new(&options, &targets))
            }
            FormKind::Ban { address, reason } => Self::Ban(BanForm::new(address, &reason)),
            FormKind::Explain => Self::Explain(ExplainForm::new(context)?),
        })
    }

    /// Says why the form's request failed. What was typed is kept.
    pub(crate) fn on_request_failed(&mut self, error: &space::Error) {
        let form = self.widget();
        form.is_busy = false;
        form.note = describe::failed_change(error);
    }

    pub(super) fn widget(&mut self) -> &mut Form {
        match self {
            Self::Rule(dialog) => &mut dialog.form,
            Self::Trace(dialog) => &mut dialog.form,
            Self::Save(dialog) => &mut dialog.form,
            Self::DeployOptions(dialog) => &mut dialog.form,
            Self::Ban(dialog) => &mut dialog.form,
            Self::Explain(dialog) => &mut dialog.form,
        }
    }

    /// Updates the form's note. It is called when the form opens, and after each change.
    pub(super) fn validate(&mut self, context: &Context) -> Vec<Action> {
        match self {
            Self::Rule(dialog) => return dialog.validate(context),
            Self::Trace(dialog) => return dialog.validate(context),
            Self::Save(_) => {}
            Self::DeployOptions(dialog) => {
                dialog.validate();
            }
            Self::Ban(dialog) => {
                dialog.validate(context);
            }
            Self::Explain(dialog) => {
                dialog.validate();
            }
        }

        Vec::new()
    }

    pub(super) fn submit(&mut self, context: &Context) -> Vec<Action> {
        match self {
            Self::Rule(dialog) => dialog.submit(context),
            Self::Trace(dialog) => dialog.submit(),
            Self::Save(dialog) => dialog.submit(context),
            Self::DeployOptions(dialog) => dialog.submit(),
            Self::Ban(dialog) => dialog.submit(context),
            Self::Explain(dialog) => dialog.submit(),
        }
    }
}

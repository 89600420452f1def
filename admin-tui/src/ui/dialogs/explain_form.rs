//! The form that asks the access policy how it decides an operation, and why.

use space::{Entry, Explanation, Question, Stage};

use crate::ui::action::Action;
use crate::ui::context::Context;
use crate::ui::message::Query;
use crate::ui::widgets::{Field, FieldError, Form, Text, list_items};
use crate::ui::{describe, theme};

/// Rules that apply are listed first, and then those that came nearest to it.
const STAGE_ORDER: [Option<Stage>; 4] = [
    None,
    Some(Stage::Scope),
    Some(Stage::Condition),
    Some(Stage::Target),
];

pub(crate) struct ExplainForm {
    pub(super) form: Form,
}

impl ExplainForm {
    pub(super) fn new(context: &Context) -> Option<Self> {
        let identity = context.session.identity.as_ref()?;
        let fields = vec![
            Field::new("container", "Container", "Such as requestC or configC")
                .list(identity.containers.iter().cloned().collect()),
            Field::new("action", "Action", "The operation").choice(["read", "write", "take"]),
            Field::new(
                "subject",
                "Subject",
                "Who asks; a service that acts for someone has DA.role and so on",
            )
            .with_text(&identity.attributes.to_string()),
            Field::new("type", "Entry type", "Such as deployReq").placeholder("no entry"),
            Field::new("key", "Entry key", "Such as a firewall's id").placeholder("none"),
            Field::new("labels", "Entry labels", "Parted by commas").placeholder("none"),
            Field::new("value", "Entry value", "JSON").placeholder("null"),
        ];

        Some(Self {
            form: Form::new("Explain a decision", "explain", fields),
        })
    }

    /// The question that the form stands for. If there is none, the note says why.
    pub(super) fn validate(&mut self) -> Option<Question> {
        self.form.show_validation(parse_question(&self.form))
    }

    pub(super) fn submit(&mut self) -> Vec<Action> {
        let Some(question) = self.validate() else {
            return Vec::new();
        };

        self.form.is_busy = true;
        vec![Action::Ask(Query::Explain(Box::new(question)))]
    }

    pub(crate) fn on_explained(&mut self, answer: space::Result<Explanation>) -> Vec<Action> {
        self.form.is_busy = false;

        match answer {
            Ok(explanation) => {
                let action = self.form.value("action");
                let container = self.form.value("container");
                let title = format!("{action} on {container}");
                vec![Action::show_text(title, explanation_text(explanation))]
            }
            Err(error) => {
                self.form.note = describe::error(&error);
                Vec::new()
            }
        }
    }
}

fn parse_question(form: &Form) -> Result<Question, FieldError> {
    let container = form
        .optional_value("container")
        .ok_or_else(|| FieldError::new("container", "Name a container."))?;
    let action = form
        .value("action")
        .parse()
        .map_err(|_| FieldError::new("action", "Choose read, write or take."))?;
    let subject = form
        .value("subject")
        .parse()
        .map_err(|_| FieldError::new("subject", "Write it as [userId: eva, role: admin]."))?;

    let mut question = Question::new(subject, action, container);
    question.entry = parse_entry(form)?;
    Ok(question)
}

/// None if all of the entry's fields are empty.
fn parse_entry(form: &Form) -> Result<Option<Entry>, FieldError> {
    let keys = ["type", "key", "labels", "value"];
    if keys.iter().all(|key| form.value(key).is_empty()) {
        return Ok(None);
    }

    let value = match form.optional_value("value") {
        Some(json) => serde_json::from_str(&json)
            .map_err(|error| FieldError::new("value", format!("It is not JSON: {error}")))?,
        None => serde_json::Value::Null,
    };

    let mut entry = Entry::new(form.value("type"), value);
    if let Some(key) = form.optional_value("key") {
        entry = entry.with_key(key);
    }
    for label in list_items(&form.value("labels")) {
        entry = entry.with_label(label);
    }

    Ok(Some(entry))
}

fn explanation_text(mut explanation: Explanation) -> Text {
    let (style, decision) = match explanation.decision {
        Some(decision) => (theme::for_decision(decision), decision.to_string()),
        None => (theme::WARNING, "It depends on the entry".to_owned()),
    };
    let headline = format!("{decision} ({})", explanation.algorithm);
    let mut text = vec![(style.patch(theme::STRONG), headline)];

    explanation.rules.sort_by_key(|outcome| {
        STAGE_ORDER
            .iter()
            .position(|stage| *stage == outcome.stopped_at)
    });

    for outcome in explanation.rules {
        let (style, result) = match outcome.stopped_at {
            None => (theme::for_decision(outcome.effect), "applies"),
            Some(Stage::Scope) => (theme::PLAIN, "stops at its scope"),
            Some(Stage::Condition) => (theme::PLAIN, "stops at its condition"),
            Some(Stage::Target) => (theme::FAINT, "stops at its target"),
        };
        let line = format!(
            "• {} ({}) {result}: {}",
            outcome.rule, outcome.effect, outcome.reason
        );
        text.push((style, line));
    }

    text
}

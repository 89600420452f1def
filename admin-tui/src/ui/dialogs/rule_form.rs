//! The form that adds or edits a rule. The configuration's own parser checks every keystroke.

use std::sync::Arc;

use protocol::event::Event;
use ruleset::{Origin, Row};

use super::pending_check::PendingCheck;
use crate::ui::action::{Action, DraftAction};
use crate::ui::context::Context;
use crate::ui::draft::{
    Draft, Edit, EditError, FieldValues, ListedRule, Listing, Owner, Position, RuleList,
    SourceRule, Task,
};
use crate::ui::widgets::{Field, FieldError, Form};
use crate::ui::{describe, theme};

pub(crate) struct RuleForm {
    pub(super) form: Form,
    /// The rule that is edited. None for a new one.
    existing: Option<Arc<SourceRule>>,
    check: PendingCheck,
}

impl RuleForm {
    /// For a new rule, by default the last in `input`.
    pub(super) fn add(
        after: Option<&SourceRule>,
        chain: Option<&str>,
        context: &Context,
    ) -> Option<Self> {
        let mut form = new_rule_form(context)?;
        if let Some(rule) = after {
            form.set("place", &format!("after {}", rule.name));
        }
        if let Some(chain) = chain.filter(|chain| can_be_chosen(chain)) {
            form.set("chain", chain);
        }

        Some(Self::new(form, None))
    }

    /// For the narrowest new rule that accepts the packet that an event reports.
    pub(super) fn allow(event: &Event, context: &Context) -> Option<Self> {
        let mut form = new_rule_form(context)?;
        let rules = context.editing.rules();

        let service = event.service.as_deref().unwrap_or_default();
        let chain = event.chain.as_deref().unwrap_or("input");
        let name = unused_name(&format!("allow-{}", service.replace('/', "-")), rules);
        form.set("name", &name);
        form.set("chain", chain);
        form.set("service", service);

        // The firewall's own address is left out.
        if let Some(from) = event.from
            && chain != "output"
        {
            form.set("from", &from.to_string());
        }
        if let Some(to) = event.to
            && chain != "input"
        {
            form.set("to", &to.to_string());
        }

        let refusing = event.rule.as_deref().unwrap_or("default");
        let is_own =
            |rule: &ListedRule| rule.row.origin == Origin::Firewall && rule.row.name == refusing;
        if event.group.is_none() && rules.iter().any(is_own) {
            form.set("place", &format!("before {refusing}"));
        } else if refusing != "default" {
            let title = event.rule_title().unwrap_or_default();
            let warning =
                format!("{title} refused it, and may come before this rule; t traces the packet.");
            form.intro = vec![(theme::WARNING, warning)];
        }

        Some(Self::new(form, None))
    }

    pub(super) fn edit(rule: Arc<SourceRule>, context: &Context) -> Option<Self> {
        let draft = context.editing.draft.as_ref()?;
        let mut fields = main_fields(draft, context.editing.rules());
        fields.extend(further_fields());

        let title = format!("Edit {} of {}", rule.name, rule.owner);
        let mut form = Form::new(title, "keep", fields);
        for (key, _) in form.values() {
            form.set(key, rule.field(key));
        }
        form.intro = describe::group_warning(&rule.owner, context);

        Some(Self::new(form, Some(rule)))
    }

    fn new(form: Form, existing: Option<Arc<SourceRule>>) -> Self {
        Self {
            form,
            existing,
            check: PendingCheck::default(),
        }
    }

    /// Starts a preview of the edit, or says what is missing.
    pub(super) fn validate(&mut self, context: &Context) -> Vec<Action> {
        let Some(edit) = self.read_edit(context) else {
            return Vec::new();
        };

        let editing = &context.editing;
        let (Some(draft), Some(firewall)) = (&editing.draft, &editing.firewall) else {
            return Vec::new();
        };
        let Some(values) = self.check.start(&self.form) else {
            return Vec::new();
        };

        vec![Action::Compute(Task::Preview {
            draft: draft.clone(),
            edit,
            firewall: firewall.clone(),
            values,
        })]
    }

    pub(crate) fn on_previewed(
        &mut self,
        values: &FieldValues,
        outcome: Result<Option<Row>, EditError>,
        context: &Context,
    ) -> Vec<Action> {
        if !self.check.finish(&self.form, values) {
            return self.validate(context);
        }

        let outcome = outcome.map_err(|error| field_error(&error));
        if let Some(Some(row)) = self.form.show_validation(outcome) {
            self.show_preview(&row, context);
        }
        Vec::new()
    }

    fn show_preview(&mut self, row: &Row, context: &Context) {
        let summary = format!("{}: {}", row.chain, describe::rule(row));
        let is_wide_open = row.action == "accept" && row.traffic == "everything";
        self.form.note = if is_wide_open {
            vec![(theme::WARNING, format!("! {summary}"))]
        } else {
            vec![(theme::GOOD, format!("✓ {summary}"))]
        };

        // The form for an existing rule has this warning above its fields.
        if let Origin::Group(group) = &row.origin
            && self.existing.is_none()
        {
            let warning = describe::group_warning(&Owner::Group(group.clone()), context);
            self.form.note.extend(warning);
        }
    }

    pub(super) fn submit(&mut self, context: &Context) -> Vec<Action> {
        match self.read_edit(context) {
            Some(Edit::Change { values, .. }) if values.is_empty() => vec![Action::CloseForm],
            Some(edit) => {
                self.form.is_busy = context.editing.is_ready();
                vec![Action::Draft(DraftAction::Apply(edit))]
            }
            None => Vec::new(),
        }
    }

    /// Shows why the submitted edit could not be made.
    pub(crate) fn on_rejected(&mut self, error: &EditError) {
        self.form.is_busy = false;
        self.form.show_error(field_error(error));
        self.form.focus_on(error.key.as_deref().unwrap_or_default());
    }

    /// The edit that the form stands for. If there is none, the note says why.
    fn read_edit(&mut self, context: &Context) -> Option<Edit> {
        match self.parse_edit(context.editing.listing.as_ref()?) {
            Ok(edit) => Some(edit),
            Err(error) => {
                self.form.show_error(error);
                None
            }
        }
    }

    fn parse_edit(&self, listing: &Listing) -> Result<Edit, FieldError> {
        let was_nameless = self
            .existing
            .as_ref()
            .is_some_and(|rule| rule.field("name").is_empty());
        if self.form.value("name").is_empty() && !was_nameless {
            return Err(FieldError::new("name", "Give the rule a name."));
        }

        let mut values = self.form.values();
        if let Some(rule) = &self.existing {
            values.retain(|(key, text)| rule.field(key) != text);
            return Ok(Edit::Change {
                rule: rule.clone(),
                values,
            });
        }

        // The first two are not keys of a rule, and defaults are not written.
        values.retain(|(key, text)| {
            !matches!(
                (*key, text.as_str()),
                ("owner" | "place", _) | ("chain", "input") | ("log", "false")
            )
        });

        let advice = "Choose the firewall or one of its groups, with ← and →.";
        let owner = owners(listing)
            .find(|owner| owner.to_string() == self.form.value("owner"))
            .ok_or_else(|| FieldError::new("owner", advice))?;

        Ok(Edit::Add {
            owner,
            position: parse_position(&self.form.value("place"))?,
            values,
        })
    }
}

fn new_rule_form(context: &Context) -> Option<Form> {
    let draft = context.editing.draft.as_ref()?;
    let listing = context.editing.listing.as_ref()?;

    let mut fields = main_fields(draft, &listing.rules);
    fields.extend([
        Field::new(
            "owner",
            "Belongs to",
            "This firewall alone, or one of its groups",
        )
        .choice(owners(listing)),
        Field::new(
            "place",
            "Place",
            "Among its owner's rules; the first match wins",
        )
        .choice(positions(listing)),
    ]);
    fields.extend(further_fields());

    let title = format!("New rule for {}", listing.firewall);
    Some(Form::new(title, "add", fields))
}

fn main_fields(draft: &Draft, rules: &[ListedRule]) -> Vec<Field> {
    let mut chains = vec!["input", "forward", "output"];
    for rule in rules {
        let chain = rule.row.chain.as_str();
        if !chains.contains(&chain) && can_be_chosen(chain) {
            chains.push(chain);
        }
    }

    let address_help = "Names, addresses, networks, label:NAME=VALUE; !x leaves x out";
    vec![
        Field::new("name", "Name", "It shows in plans, events and traces"),
        Field::new(
            "service",
            "Service",
            "Names, or tcp/443, udp/8000-8099, icmp/echo-request",
        )
        .placeholder("any")
        .list(draft.service_names.clone()),
        Field::new("from", "From", address_help)
            .placeholder("anywhere")
            .list(draft.address_names.clone()),
        Field::new("to", "To", address_help)
            .placeholder("anywhere")
            .list(draft.address_names.clone()),
        Field::new("action", "Action", "drop is silent; reject answers")
            .choice(["accept", "drop", "reject"]),
        Field::new("chain", "Chain", "To this host, through it, or from it")
            .placeholder("input")
            .choice(chains),
    ]
}

fn further_fields() -> Vec<Field> {
    vec![
        Field::new("log", "Log", "Report its matches as events")
            .placeholder("false")
            .choice(["false", "true"])
            .with_text(""),
        Field::new("comment", "Comment", "Why the rule is there"),
        Field::new("expires", "Expires", "2030-01-31, or 2030-01-31T18:00:00Z")
            .placeholder("never"),
        Field::new("limit", "Limit", "Such as 10/second or 100/minute").placeholder("none"),
        Field::new("in", "In", "Arriving interfaces, such as eth0 or wg*")
            .placeholder("any interface"),
        Field::new("out", "Out", "Leaving interfaces, such as eth0 or wg*")
            .placeholder("any interface"),
        Field::new("sport", "Source port", "Such as 1024-65535").placeholder("any"),
    ]
}

/// Whether the form offers this chain. It leaves out generated names, such as `GROUP/CHAIN`.
fn can_be_chosen(chain: &str) -> bool {
    !chain.contains([':', '/'])
}

/// The firewall, and then its groups.
fn owners(listing: &Listing) -> impl Iterator<Item = Owner> {
    let groups = listing.groups.iter().cloned().map(Owner::Group);
    [Owner::Firewall(listing.firewall.clone())]
        .into_iter()
        .chain(groups)
}

/// The choices for a new rule's position. Those beside the firewall's own rules come first.
fn positions(listing: &Listing) -> Vec<String> {
    let mut neighbours: Vec<&SourceRule> = listing
        .rules
        .iter()
        .filter_map(|rule| rule.source.as_deref())
        .filter(|rule| rule.list == RuleList::Filter)
        .collect();
    neighbours.sort_by_key(|rule| rule.owner.origin() != Origin::Firewall);

    let mut positions = vec!["last".to_owned(), "first".to_owned()];
    for rule in neighbours {
        positions.push(format!("before {}", rule.name));
        positions.push(format!("after {}", rule.name));
    }
    positions
}

fn parse_position(text: &str) -> Result<Position, FieldError> {
    match text.split_once(' ') {
        None if text == "first" => Ok(Position::First),
        None if text == "last" => Ok(Position::Last),
        Some(("before", name)) => Ok(Position::Before(name.trim().to_owned())),
        Some(("after", name)) => Ok(Position::After(name.trim().to_owned())),
        _ => Err(FieldError::new(
            "place",
            "Write first, last, before RULE or after RULE.",
        )),
    }
}

/// `stem`, with a number after it if a rule has that name.
fn unused_name(stem: &str, rules: &[ListedRule]) -> String {
    let mut name = stem.to_owned();
    let mut number = 1;
    while rules.iter().any(|rule| rule.row.name == name) {
        number += 1;
        name = format!("{stem}-{number}");
    }
    name
}

fn field_error(error: &EditError) -> FieldError {
    FieldError::new(error.key.as_deref().unwrap_or_default(), &error.brief)
}

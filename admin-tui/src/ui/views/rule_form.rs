//! The form that adds or edits a rule. The configuration's own parser judges every keystroke.

use std::sync::Arc;

use protocol::event::Event;
use ruleset::{Origin, Row};

use super::{rules, rules_table};
use crate::ui::dialog::{self, Purpose};
use crate::ui::draft::{
    Draft, Edit, EditError, FieldValues, ListedRule, Owner, Position, SourceRule, Task,
};
use crate::ui::widgets::{Field, Form};
use crate::ui::{App, theme};

/// The rule that is edited. None for a new one.
pub(crate) type Target = Option<Arc<SourceRule>>;

pub(super) fn add(app: &mut App) {
    let own = app.rules.selected().and_then(|line| line.written.as_ref());
    let own = own.filter(|rule| rule.owner.origin() == Origin::Firewall && rule.list.0 == "rule");
    let place = own.map(|rule| format!("after {}", rule.name));

    let chain = app
        .rules
        .selected()
        .map(|line| line.row.chain.clone())
        .filter(|chain| !chain.contains([':', '/']));

    let Some(mut form) = new_form(app) else {
        return;
    };

    form.set("place", place.as_deref().unwrap_or("last"));
    form.set("chain", chain.as_deref().unwrap_or("input"));
    app.open_form(Purpose::Rule(None), form);
}

/// Opens the form with the narrowest rule that accepts what an event reports.
pub(super) fn allow(app: &mut App, event: &Event) {
    let Some(mut form) = new_form(app) else {
        return;
    };

    let service = event.service.as_deref().unwrap_or_default();
    let chain = event.chain.as_deref().unwrap_or("input");
    let lines = app
        .rules
        .listing
        .as_ref()
        .map_or(&[][..], |listing| &listing.lines);

    let stem = format!("allow-{}", service.replace('/', "-"));
    let mut names = [stem.clone()]
        .into_iter()
        .chain((2..).map(|number| format!("{stem}-{number}")));

    form.set(
        "name",
        &names
            .find(|name| lines.iter().all(|line| line.row.name != *name))
            .unwrap_or_default(),
    );
    form.set("chain", chain);
    form.set("service", service);

    for (key, address, is_own) in [
        ("from", event.from, chain == "output"),
        ("to", event.to, chain == "input"),
    ] {
        form.set(
            key,
            &address
                .filter(|_| !is_own)
                .map(|address| address.to_string())
                .unwrap_or_default(),
        );
    }

    let rule = event.rule.as_deref().unwrap_or("default");
    let is_own = |line: &ListedRule| line.row.origin == Origin::Firewall && line.row.name == rule;
    if event.group.is_none() && lines.iter().any(is_own) {
        form.set("place", &format!("before {rule}"));
    } else if rule != "default" {
        let title = event.rule_title().unwrap_or_default();
        form.intro = vec![(
            theme::WARNING,
            format!("{title} refused it, and may come before this rule; t traces the packet."),
        )];
    }

    app.open_form(Purpose::Rule(None), form);
}

pub(super) fn edit(app: &mut App) {
    let (Some(rule), Some(draft)) = (rules::selected_rule(app), app.rules.draft.clone()) else {
        return;
    };

    let mut form = Form::new(
        format!("Edit {} of {}", rule.name, rule.owner),
        "keep",
        fields(app, &draft, Vec::new()),
    );

    for (key, _) in form.values() {
        form.set(key, rule.field(key));
    }

    form.intro = rules::reach(app, &rule.owner);
    app.open_form(Purpose::Rule(Some(rule)), form);
}

fn new_form(app: &App) -> Option<Form> {
    let draft = app.rules.draft.as_ref()?;
    let listing = app.rules.listing.as_ref()?;
    let written = listing
        .lines
        .iter()
        .filter_map(|line| line.written.as_ref())
        .filter(|rule| rule.list.0 == "rule");

    let mut written: Vec<_> = written.collect();
    written.sort_by_key(|rule| rule.owner.origin() != Origin::Firewall);
    let beside = written
        .iter()
        .flat_map(|rule| ["before", "after"].map(|side| format!("{side} {}", rule.name)));

    let groups = listing
        .groups
        .iter()
        .map(|group| Owner::Group(group.clone()).to_string());

    let placing = vec![
        Field::new(
            "owner",
            "Belongs to",
            "This firewall alone, or one of its groups",
        )
        .choice([listing.firewall.clone()].into_iter().chain(groups)),
        Field::new(
            "place",
            "Place",
            "Among its owner's rules; the first match wins",
        )
        .choice(
            ["last", "first"]
                .map(String::from)
                .into_iter()
                .chain(beside),
        ),
    ];

    Some(Form::new(
        format!("New rule for {}", listing.firewall),
        "add",
        fields(app, draft, placing),
    ))
}

fn fields(app: &App, draft: &Draft, placing: Vec<Field>) -> Vec<Field> {
    let mut chains = ["input", "forward", "output"].map(String::from).to_vec();
    for line in app.rules.listing.iter().flat_map(|listing| &listing.lines) {
        if !chains.contains(&line.row.chain) && !line.row.chain.contains([':', '/']) {
            chains.push(line.row.chain.clone());
        }
    }

    let addresses = "Names, addresses, networks, label:NAME=VALUE; !x leaves x out";
    let mut fields = vec![
        Field::new("name", "Name", "It shows in plans, events and traces"),
        Field::new(
            "service",
            "Service",
            "Names, or tcp/443, udp/8000-8099, icmp/echo-request",
        )
        .placeholder("any")
        .list(draft.services.clone()),
        Field::new("from", "From", addresses)
            .placeholder("anywhere")
            .list(draft.addresses.clone()),
        Field::new("to", "To", addresses)
            .placeholder("anywhere")
            .list(draft.addresses.clone()),
        Field::new("action", "Action", "drop is silent; reject answers")
            .choice(["accept", "drop", "reject"]),
        Field::new("chain", "Chain", "To this host, through it, or from it")
            .placeholder("input")
            .choice(chains),
    ];

    fields.extend(placing);

    fields.extend([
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
    ]);

    fields
}

/// The edit that the form stands for. If there is none, the form says why.
fn read(app: &mut App, target: &Target) -> Option<Edit> {
    let listing = app.rules.listing.as_ref()?;
    let owners: Vec<Owner> = [Owner::Firewall(listing.firewall.clone())]
        .into_iter()
        .chain(listing.groups.iter().cloned().map(Owner::Group))
        .collect();

    let (_, form) = app.form()?;
    let mut values = form.values();
    values.retain(|(key, _)| !matches!(*key, "owner" | "place"));

    let edit = match target {
        _ if form.value("name").is_empty()
            && target
                .as_ref()
                .is_none_or(|rule| !rule.field("name").is_empty()) =>
        {
            Err(("name", "Give the rule a name.".to_owned()))
        }
        Some(rule) => {
            values.retain(|(key, text)| rule.field(key) != text);
            Ok(Edit::Change {
                rule: rule.clone(),
                values,
            })
        }
        None => {
            values.retain(|(key, text)| {
                !matches!((*key, text.as_str()), ("chain", "input") | ("log", "false"))
            });

            let owner = owners
                .into_iter()
                .find(|owner| owner.to_string() == form.value("owner"));
            let owner = owner.ok_or((
                "owner",
                "Choose the firewall or one of its groups, with ← and →.".to_owned(),
            ));

            owner.and_then(|owner| {
                Ok(Edit::Add {
                    owner,
                    place: place(&form.value("place"))?,
                    values,
                })
            })
        }
    };

    match edit {
        Ok(edit) => Some(edit),
        problem => form.show_validation(problem),
    }
}

fn place(text: &str) -> Result<Position, (&'static str, String)> {
    match text.split_once(' ') {
        None if text == "first" => Ok(Position::First),
        None if text == "last" => Ok(Position::Last),
        Some(("before", name)) => Ok(Position::Before(name.trim().to_owned())),
        Some(("after", name)) => Ok(Position::After(name.trim().to_owned())),
        _ => Err((
            "place",
            "Write first, last, before RULE or after RULE.".to_owned(),
        )),
    }
}

pub(crate) fn check(app: &mut App, target: &Target) {
    let (Some(edit), Some(draft), Some(firewall)) = (
        read(app, target),
        app.rules.draft.clone(),
        app.rules.firewall.clone(),
    ) else {
        return;
    };

    if let Some(values) = begin_check(app) {
        rules::compute(
            app,
            Task::Preview {
                draft,
                edit,
                firewall,
                values,
            },
        );
    }
}

/// The values to check, unless a check is under way. That one is followed by another.
pub(super) fn begin_check(app: &mut App) -> Option<FieldValues> {
    let (_, form) = app.form()?;
    (!std::mem::replace(&mut form.is_checking, true)).then(|| form.values())
}

/// The form, if it still holds the values that were checked.
pub(super) fn end_check<'a>(app: &'a mut App, values: &FieldValues) -> Option<&'a mut Form> {
    let (_, form) = app.form()?;
    form.is_checking = false;
    if form.values() != *values {
        dialog::check(app);
        return None;
    }
    app.form().map(|(_, form)| form)
}

pub(super) fn checked(
    app: &mut App,
    values: &FieldValues,
    outcome: Result<Option<Row>, EditError>,
) {
    let Some(form) = end_check(app, values) else {
        return;
    };

    let row = form.show_validation(outcome.as_ref().map_err(blame));
    let Some(Some(row)) = row else { return };
    let (_, sentence) = rules_table::sentence(row);
    let is_wide_open = row.action == "accept" && row.traffic == "everything";

    form.note = vec![match is_wide_open {
        true => (theme::WARNING, format!("! {}: {sentence}", row.chain)),
        false => (theme::GOOD, format!("✓ {}: {sentence}", row.chain)),
    }];

    if let Origin::Group(group) = &row.origin
        && !form.value("owner").is_empty()
    {
        let reach = rules::reach(app, &Owner::Group(group.clone()));
        app.form()
            .into_iter()
            .for_each(|(_, form)| form.note.extend(reach.clone()));
    }
}

fn blame(problem: &EditError) -> (&str, String) {
    (
        problem.key.as_deref().unwrap_or_default(),
        problem.brief.clone(),
    )
}

pub(crate) fn submit(app: &mut App, target: &Target) {
    match read(app, target) {
        Some(Edit::Change { values, .. }) if values.is_empty() => app.close_form(),
        Some(edit) => {
            let is_taken = rules::propose(app, edit);
            app.form()
                .into_iter()
                .for_each(|(_, form)| form.is_busy = is_taken);
        }
        None => {}
    }
}

pub(super) fn refused(app: &mut App, problem: EditError) {
    match app.form() {
        Some((Purpose::Rule(_), form)) => {
            form.is_busy = false;
            form.show_validation::<()>(Err(blame(&problem)));
            form.focus_on(problem.key.as_deref().unwrap_or_default());
        }
        _ => app.warn(problem.brief),
    }
}

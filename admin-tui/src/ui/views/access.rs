//! Who I am and what I may do, the policy, and why it decides as it does.

use protocol::monitor::Permission;
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Left, Right};
use ratatui::layout::Rect;
use ratatui::text::Line;
use space::{
    Effect as Decision, Entry, Explanation, Policy, Question, Result, Rule, RuleOutcome, Stage,
};

use super::{Screen, View};
use crate::ui::app::Remote;
use crate::ui::dialog::Purpose;
use crate::ui::keys::{Binding, bind};
use crate::ui::widgets::{self, Field, Form, Pager, Text, WordFilter, cell, list_items};
use crate::ui::{App, Query, theme};

const PAGES: [(Screen, &str); 3] = [
    (Screen::Access, "Me"),
    (Screen::Policy, "Policy"),
    (Screen::Audit, "Audit trail"),
];

pub(super) const NEXT: Binding = bind(
    &[Right, Char('l')],
    "next page",
    "The next page: me, policy, audit trail",
    |app| turn(app, 1),
);
pub(super) const PREVIOUS: Binding = bind(&[Left, Char('h')], "", "The page before", |app| {
    turn(app, PAGES.len() - 1)
});
pub(super) const EXPLAIN: Binding = bind(
    &[Char('x')],
    "explain",
    "Ask the policy how it decides an operation, and why",
    open_question,
);

pub(super) const SELF: View = View {
    tab: 6,
    about: "Who the SMC takes you for, and what its policy lets you do, as the policy itself has decided it.",
    keys: &[
        NEXT,
        PREVIOUS,
        EXPLAIN,
        bind(
            &[Char('o')],
            "organisation",
            "Act for the next of your organisations",
            next_organisation,
        )
        .hinted_if(|app| affiliations(app).len() > 1),
    ],
    draw: draw_self,
    scroll: |app, motion| app.access.about_me.scroll(motion),
    load: |app| {
        if app.access.permissions.begin() {
            app.ask(Query::Permissions);
        }
    },
    poll: None,
    filter: None,
};

pub(super) const POLICY: View = View {
    tab: 6,
    about: "The access rules that you may read, in order. `admin-tui policy load` changes them.",
    keys: &[NEXT, PREVIOUS, EXPLAIN],
    draw: draw_policy,
    scroll: |app, motion| app.access.listing.scroll(motion),
    load: |app| {
        if app.access.policy.begin() {
            app.ask(Query::Policy);
        }
    },
    poll: None,
    filter: Some(list_policy),
};

#[derive(Default)]
pub(crate) struct Access {
    permissions: Remote<Vec<Permission>>,
    about_me: Pager,
    policy: Remote<Policy>,
    listing: Pager,
    /// How many rules the listing has.
    listed: usize,
}

fn turn(app: &mut App, step: usize) {
    let page = PAGES
        .iter()
        .position(|(screen, _)| *screen == app.screen)
        .unwrap_or(0);
    app.go_on(PAGES[(page + step) % PAGES.len()].0);
}

fn affiliations(app: &App) -> &[String] {
    app.identity
        .as_ref()
        .map_or(&[], |identity| identity.attributes.values("affiliation"))
}

fn next_organisation(app: &mut App) {
    let all = affiliations(app);
    let place = all
        .iter()
        .position(|name| Some(name) == app.organisation.as_ref());

    if let Some(next) = all
        .iter()
        .cycle()
        .nth(place.map_or(0, |place| place + 1))
        .cloned()
    {
        app.act_for(&next);
    }
}

pub(crate) fn permissions_loaded(app: &mut App, permissions: Result<Vec<Permission>>) {
    app.access.permissions.settle(permissions);
}

pub(crate) fn policy_loaded(app: &mut App, policy: Result<Policy>) {
    app.access.policy.settle(policy);
    list_policy(app);
}

fn decision_style(decision: Decision) -> ratatui::style::Style {
    if decision == Decision::Permit {
        theme::GOOD
    } else {
        theme::BAD
    }
}

fn list_policy(app: &mut App) {
    let rules = app
        .access
        .policy
        .value
        .as_ref()
        .map_or(&[][..], Policy::rules);

    let shown = WordFilter::new(app.filter(Screen::Policy)).select(rules, Rule::to_string);
    let mut text = Text::new();
    for rule in shown.iter().map(|&place| &rules[place]) {
        let written = rule.to_string();
        let mut lines = written.trim_end().lines();
        text.extend(lines.next().map(|first| (theme::TITLE, first.to_owned())));

        text.extend(lines.map(|line| {
            let style = if line.starts_with("EFFECT") {
                decision_style(rule.effect())
            } else {
                theme::PLAIN
            };
            (style, format!("  {line}"))
        }));

        text.push(Default::default());
    }

    app.access.listing = Pager::new(text);
    app.access.listed = shown.len();
}

fn open_question(app: &mut App) {
    let Some(identity) = &app.identity else {
        return;
    };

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

    app.open_form(
        Purpose::Explain,
        Form::new("Explain a decision", "explain", fields),
    );
}

pub(crate) fn read_question(app: &mut App) -> Option<Question> {
    let (_, form) = app.form()?;
    form.show_validation(question(form))
}

fn question(form: &Form) -> std::result::Result<Question, (&'static str, String)> {
    let given = |key: &str| Some(form.value(key)).filter(|text| !text.is_empty());
    let container = given("container").ok_or(("container", "Name a container.".to_owned()))?;
    let action = form
        .value("action")
        .parse()
        .map_err(|_| ("action", "Choose read, write or take.".to_owned()))?;

    let subject = form.value("subject").parse().map_err(|_| {
        (
            "subject",
            "Write it as [userId: eva, role: admin].".to_owned(),
        )
    })?;

    let value = given("value")
        .map(|json| serde_json::from_str(&json))
        .transpose()
        .map_err(|error| ("value", format!("It is not JSON: {error}")))?;

    let mut entry = Entry::new(form.value("type"), value.unwrap_or_default());
    if let Some(key) = given("key") {
        entry = entry.with_key(key);
    }

    let entry = list_items(&form.value("labels"))
        .into_iter()
        .fold(entry, Entry::with_label);
    let mut question = Question::new(subject, action, container);

    question.entry = ["type", "key", "labels", "value"]
        .into_iter()
        .any(|key| given(key).is_some())
        .then_some(entry);

    Ok(question)
}

pub(crate) fn submit(app: &mut App) {
    if let (Some(question), Some((_, form))) = (read_question(app), app.form()) {
        form.is_busy = true;
        app.ask(Query::Explain(Box::new(question)));
    }
}

/// The rules that apply come first, and then those that came nearest.
pub(crate) fn explained(app: &mut App, answer: Result<Explanation>) {
    let Some(form) = app.waiting_form(&Purpose::Explain) else {
        return;
    };

    form.is_busy = false;

    let mut explanation = match answer {
        Ok(explanation) => explanation,
        Err(error) => return form.note = widgets::error_text(&error),
    };

    let title = format!("{} on {}", form.value("action"), form.value("container"));
    let (style, decision) = match explanation.decision {
        Some(decision) => (decision_style(decision), decision.to_string()),
        None => (theme::WARNING, "It depends on the entry".to_owned()),
    };

    let mut text = vec![(
        style.patch(theme::STRONG),
        format!("{decision} ({})", explanation.algorithm),
    )];

    let order = [
        None,
        Some(Stage::Scope),
        Some(Stage::Condition),
        Some(Stage::Target),
    ];

    explanation
        .rules
        .sort_by_key(|outcome| order.iter().position(|stage| *stage == outcome.stopped_at));

    for RuleOutcome {
        rule,
        effect,
        stopped_at,
        reason,
        ..
    } in explanation.rules
    {
        let (style, outcome) = match stopped_at {
            None => (decision_style(effect), "applies"),
            Some(Stage::Scope) => (theme::PLAIN, "stops at its scope"),
            Some(Stage::Condition) => (theme::PLAIN, "stops at its condition"),
            Some(Stage::Target) => (theme::FAINT, "stops at its target"),
        };
        text.push((style, format!("• {rule} ({effect}) {outcome}: {reason}")));
    }

    app.show(title, text);
}

/// The pane that the three pages share. Gives the room under their names.
pub(super) fn page(app: &App, frame: &mut Frame<'_>, area: Rect, remark: &str) -> Rect {
    let [names, body] = widgets::split_top(widgets::pane(frame, area, "Access", remark), 2);
    let name = |(screen, name): (Screen, &str)| {
        cell(
            format!(" {name} "),
            if screen == app.screen {
                theme::SELECTED
            } else {
                theme::PLAIN
            },
        )
    };

    let line = PAGES
        .into_iter()
        .map(name)
        .chain([cell("  ← →", theme::FAINT)]);
    frame.render_widget(line.collect::<Line<'_>>(), names);

    body
}

fn draw_self(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let body = page(app, frame, area, "");
    let (Some(identity), Some((_, profile))) = (&app.identity, &app.profile) else {
        return widgets::loading_or_error(frame, body, None);
    };

    let until: String = profile
        .expires
        .iter()
        .map(|expires| format!(", until {}", app.when(*expires)))
        .collect();

    let server = profile.addresses.first().map_or("", String::as_str);
    let mut text = vec![
        (
            theme::STRONG,
            format!("{} on {server}{until}", profile.user),
        ),
        (theme::PLAIN, identity.attributes.to_string()),
        Default::default(),
    ];

    match (&app.access.permissions.value, &app.access.permissions.error) {
        (Some(permissions), _) => text.extend(permissions.iter().map(
            |Permission { what, allowed, .. }| match allowed {
                true => (theme::GOOD, format!("✓ You may {what}")),
                false => (theme::FAINT, format!("✗ You may not {what}")),
            },
        )),
        (None, Some(error)) => text.extend([
            (
                theme::WARNING,
                "What you may do could not be asked.".to_owned(),
            ),
            (theme::PLAIN, error.to_string()),
        ]),
        (None, None) => text.push((theme::FAINT, "Loading…".to_owned())),
    }

    app.access.about_me.replace(text);
    app.access.about_me.draw(frame, body);
}

fn draw_policy(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let policy = app.access.policy.value.as_ref();
    let remark = policy.and_then(Policy::combine).unwrap_or_default();
    let body = page(app, frame, area, remark);
    match policy.map(Policy::rules) {
        None => widgets::loading_or_error(frame, body, app.access.policy.error.as_ref()),
        Some([]) => widgets::empty_state(
            frame,
            body,
            "There is no access rule that you may read.",
            "Whoever keeps the policy can let you read policyC.",
        ),
        Some(_) if app.access.listed == 0 => widgets::nothing_matches(frame, body),
        Some(_) => app.access.listing.draw(frame, body),
    }
}

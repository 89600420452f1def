//! The plan: which traffic a deployment would allow and block.

use protocol::configure::{Goal, Plan, Selection};
use protocol::deploy::{Approve, Deploy, Deployment, Options, State};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::Char;
use ratatui::layout::Rect;
use ratatui::text::Line;
use ruleset::analysis::ChangeKind;
use space::{ErrorKind, Result};

use super::{Screen, View, progress, saving};
use crate::client::wording::{self, counted, short_list};
use crate::ui::app::Remote;
use crate::ui::dialog::Purpose;
use crate::ui::keys::bind;
use crate::ui::widgets::{self, Field, Form, Pager, Text, cell, list_items, short_duration};
use crate::ui::{App, Change, Query, theme};

pub(super) const VIEW: View = View {
    tab: 2,
    about: "What would change: + becomes allowed, - becomes blocked, ~ is anything else. Exactly this plan is deployed, to all its firewalls or to none, and a host that loses the SMC goes back by itself.",
    keys: &[
        bind(&[Char('d')], "deploy", "Deploy this plan", deploy)
            .changing()
            .hinted_if(|app| app.plan.can_deploy()),
        bind(
            &[Char('a')],
            "approve",
            "Approve someone else's plan, which starts it",
            approve,
        )
        .changing()
        .hinted_if(|app| app.plan.to_approve.is_some()),
        bind(
            &[Char('t')],
            "text diff",
            "Switch between the traffic and the text diff",
            |app| {
                app.plan.shows_diff ^= true;
                app.plan.write();
            },
        )
        .hinted_if(|app| app.plan.shown().is_some()),
        bind(
            &[Char('o')],
            "options",
            "Set canaries, waves and what offline hosts do",
            open_options,
        )
        .changing()
        .hinted_if(|app| app.plan.can_deploy()),
    ],
    draw,
    scroll: |app, motion| app.plan.text.scroll(motion),
    load,
    poll: None,
    filter: None,
};

#[derive(Default)]
pub(crate) struct Planning {
    selection: Selection,
    plan: Remote<Plan>,
    text: Pager,
    shows_diff: bool,
    options: Options,
    /// The deployment whose plan this is, if it awaits approval.
    to_approve: Option<u64>,
    is_starting: bool,
}

impl Planning {
    /// The plan, if it would change anything.
    fn shown(&self) -> Option<&Plan> {
        self.plan
            .value
            .as_ref()
            .filter(|plan| !plan.moves.is_empty())
    }

    fn can_deploy(&self) -> bool {
        self.shown().is_some() && !matches!(self.selection.goal, Goal::Deployment(_))
    }

    fn write(&mut self) {
        self.text = Pager::new(match &self.plan.value {
            None => Text::new(),
            Some(plan) if self.shows_diff => text_diff(plan),
            Some(plan) => wording::plan(plan)
                .into_iter()
                .map(|(tone, line)| (theme::for_tone(tone), line))
                .collect(),
        });
    }
}

pub(super) fn open_tab(app: &mut App) {
    if app.progress.is_running() {
        app.go(Screen::Progress)
    } else {
        open(app, Vec::new(), Goal::Latest)
    }
}

/// No firewalls means all that would change. Unsaved edits are offered for saving first.
pub(super) fn open(app: &mut App, firewalls: Vec<String>, goal: Goal) {
    if goal == Goal::Latest && app.rules.unsaved() > 0 && app.screen == Screen::Rules {
        return saving::open(app, Some(firewalls));
    }

    let selection = Selection {
        organisation: app.organisation.clone(),
        firewalls,
        goal,
    };

    app.plan = Planning {
        selection,
        is_starting: app.plan.is_starting,
        ..Planning::default()
    };
    app.go(Screen::Plan);
}

pub(super) fn open_frozen(app: &mut App, deployment: &Deployment) {
    open(app, Vec::new(), Goal::Deployment(deployment.id));
    app.plan.to_approve = (deployment.state == State::AwaitingApproval).then_some(deployment.id);
}

fn load(app: &mut App) {
    if app.plan.plan.begin() {
        app.plan
            .selection
            .organisation
            .clone_from(&app.organisation);
        app.ask(Query::Plan(app.plan.selection.clone()));
    }
}

pub(crate) fn loaded(app: &mut App, selection: &Selection, plan: Result<Plan>) {
    if *selection == app.plan.selection {
        app.plan.plan.settle(plan);
        app.plan.write();
    }
}

fn text_diff(plan: &Plan) -> Text {
    let styled = |line: &str| match line.bytes().next() {
        Some(b'+') => (theme::GOOD, line.to_owned()),
        Some(b'-') => (theme::BAD, line.to_owned()),
        Some(b'@') => (theme::FAINT, line.to_owned()),
        _ => (theme::PLAIN, line.to_owned()),
    };

    let groups = plan.groups.iter();
    groups
        .flat_map(|group| {
            [(theme::STRONG, format!("{}:", group.title))]
                .into_iter()
                .chain(group.text_diff.lines().map(styled))
        })
        .collect()
}

fn count(plan: &Plan, kind: ChangeKind) -> usize {
    plan.groups
        .iter()
        .flat_map(|group| &group.changes)
        .filter(|change| change.kind == kind)
        .count()
}

/// What is at stake, in short.
fn stakes(plan: &Plan) -> Text {
    let allowed = count(plan, ChangeKind::Allowed);
    let blocked = count(plan, ChangeKind::Blocked);
    let others = plan
        .groups
        .iter()
        .map(|group| group.changes.len())
        .sum::<usize>()
        - allowed
        - blocked;

    let warnings: usize = plan.groups.iter().map(|group| group.warnings.len()).sum();
    let parts = [
        (allowed, theme::GOOD, format!("+ {allowed} allowed")),
        (blocked, theme::BAD, format!("- {blocked} blocked")),
        (others, theme::PLAIN, format!("~ {others} other")),
        (
            warnings,
            theme::WARNING,
            format!("! {}", counted(warnings, "warning")),
        ),
        (
            plan.offline.len(),
            theme::WARNING,
            format!("○ {} offline", plan.offline.len()),
        ),
    ];

    parts
        .into_iter()
        .filter(|(count, ..)| *count > 0)
        .map(|(_, style, text)| (style, text))
        .collect()
}

fn manner(options: &Options) -> String {
    let parts = [
        options
            .canary
            .first()
            .map(|_| format!("first on {}", short_list(&options.canary))),
        Some(
            options
                .wave_size
                .map_or("all at once".to_owned(), |size| format!("{size} at a time")),
        ),
        (options.soak_seconds > 0).then(|| {
            format!(
                "{} between waves",
                short_duration(options.soak_seconds.try_into().unwrap_or(i64::MAX))
            )
        }),
        options
            .catch_up
            .then(|| "offline hosts catch up".to_owned()),
        options
            .keep_connections
            .then(|| "open connections stay".to_owned()),
    ];

    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn question(app: &App, plan: &Plan) -> Text {
    let ids: Vec<&String> = plan.moves.iter().map(|planned| &planned.firewall).collect();
    let mut text = vec![(theme::STRONG, short_list(&ids))];
    text.extend(stakes(plan));

    if app.plan.text.lines_below() > 0 {
        text.push((
            theme::WARNING,
            format!(
                "The plan goes on for {} below the screen.",
                counted(app.plan.text.lines_below(), "line")
            ),
        ));
    }

    text
}

fn deploy(app: &mut App) {
    let Some(plan) = app
        .plan
        .shown()
        .filter(|_| app.plan.can_deploy() && !app.plan.is_starting)
    else {
        return;
    };

    let options = app.plan.options.clone();
    let mut text = question(app, plan);
    if !plan.offline.is_empty() && !options.catch_up {
        text.push((
            theme::WARNING,
            "An offline firewall stops the deployment, unless o lets it catch up.".to_owned(),
        ));
    }

    text.push((theme::FAINT, format!("How: {}.", manner(&options))));

    let (title, verb) = match app.plan.selection.goal {
        _ if plan.needs_approval => ("Ask for approval to change", "ask"),
        Goal::Latest => ("Deploy to", "deploy"),
        _ => ("Roll back", "roll back"),
    };

    let request = Deploy {
        selection: app.plan.selection.clone(),
        moves: plan.moves.clone(),
        options,
    };

    app.confirm(
        format!("{title} {}?", counted(request.moves.len(), "firewall")),
        text,
        verb,
        |app| start(app, Change::Deploy(request)),
    );
}

fn approve(app: &mut App) {
    let (Some(plan), Some(deployment), false) =
        (app.plan.shown(), app.plan.to_approve, app.plan.is_starting)
    else {
        return;
    };

    let request = Approve {
        organisation: app.organisation.clone(),
        deployment,
    };

    app.confirm(
        format!("Approve and start deployment {deployment}?"),
        question(app, plan),
        "approve",
        |app| start(app, Change::Approve(request)),
    );
}

fn start(app: &mut App, change: Change) {
    app.plan.is_starting = true;
    app.change(change);
}

pub(crate) fn started(app: &mut App, answer: Result<Deployment>) {
    app.plan.is_starting = false;

    match answer {
        Ok(deployment) => {
            app.fleet.marked.clear();
            app.notice = None;
            progress::watch(app, deployment);
            if app.screen == Screen::Plan {
                app.go_on(Screen::Progress);
            }
        }
        Err(error) => {
            app.fail(None, "The deployment did not start", &error);
            if error.kind() == ErrorKind::Conflict {
                load(app);
            }
        }
    }
}

fn open_options(app: &mut App) {
    let Some(plan) = app.plan.shown().filter(|_| app.plan.can_deploy()) else {
        return;
    };

    let Options {
        canary,
        wave_size,
        soak_seconds,
        catch_up,
        keep_connections,
    } = &app.plan.options;

    let ids = plan
        .moves
        .iter()
        .map(|planned| planned.firewall.clone())
        .collect();

    let soak = Some(soak_seconds)
        .filter(|seconds| **seconds > 0)
        .map(|seconds| format!("{seconds}s"));
    let fields = vec![
        Field::new(
            "canary",
            "Canaries",
            "These go first, as a wave of their own",
        )
        .placeholder("none")
        .list(ids)
        .with_text(&canary.join(", ")),
        Field::new("size", "Wave size", "The most firewalls at a time")
            .placeholder("all")
            .with_text(&wave_size.map(|size| size.to_string()).unwrap_or_default()),
        Field::new(
            "soak",
            "Soak",
            "How long a wave must stay healthy, such as 5m",
        )
        .placeholder("none")
        .with_text(&soak.unwrap_or_default()),
        Field::new(
            "offline",
            "Offline hosts",
            "They stop the deployment, or get it when they return",
        )
        .choice(OFFLINE)
        .with_text(OFFLINE[usize::from(*catch_up)]),
        Field::new("open", "Connections", "Open ones that the new rules refuse")
            .choice(OPEN)
            .with_text(OPEN[usize::from(*keep_connections)]),
    ];

    app.open_form(Purpose::Options, Form::new("How to deploy", "keep", fields));
}

const OFFLINE: [&str; 2] = ["stop it", "catch up"];
const OPEN: [&str; 2] = ["end", "keep"];

pub(crate) fn read_options(app: &mut App) -> Option<Options> {
    let targets: Vec<String> = app
        .plan
        .shown()?
        .moves
        .iter()
        .map(|planned| planned.firewall.clone())
        .collect();

    let (_, form) = app.form()?;
    let options = form.show_validation(options(form, &targets))?;
    form.note = vec![(theme::GOOD, format!("✓ {}", manner(&options)))];
    Some(options)
}

fn options(
    form: &Form,
    targets: &[String],
) -> std::result::Result<Options, (&'static str, String)> {
    let given = |key: &str| Some(form.value(key)).filter(|text| !text.is_empty());
    let second = |key: &'static str, [first, second]: [&str; 2]| match form.value(key) {
        text if text == first || text == second => Ok(text == second),
        _ => Err((key, format!("Choose `{first}` or `{second}`."))),
    };

    let canary: Vec<String> = list_items(&form.value("canary"))
        .into_iter()
        .map(str::to_owned)
        .collect();

    if let Some(stranger) = canary.iter().find(|id| !targets.contains(id)) {
        return Err(("canary", format!("{stranger} is not in this plan.")));
    }

    let size = given("size")
        .map(|size| size.parse::<std::num::NonZeroUsize>())
        .transpose();
    let soak = given("soak")
        .map(|soak| humantime::parse_duration(&soak))
        .transpose();

    Ok(Options {
        canary,
        wave_size: size
            .map_err(|_| ("size", "Write a number from 1 up.".to_owned()))?
            .map(usize::from),
        soak_seconds: soak
            .map_err(|_| ("soak", "Write a time such as 30s or 5m.".to_owned()))?
            .map_or(0, |soak| soak.as_secs()),
        catch_up: second("offline", OFFLINE)?,
        keep_connections: second("open", OPEN)?,
    })
}

pub(crate) fn submit_options(app: &mut App) {
    if let Some(options) = read_options(app) {
        app.plan.options = options;
        app.close_form();
    }
}

fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let planning = &mut app.plan;
    let whom = match &planning.selection.firewalls[..] {
        [] => "all that changed".to_owned(),
        ids => short_list(ids),
    };

    let title = match planning.selection.goal {
        Goal::Deployment(id) => format!("Plan of deployment {id}"),
        Goal::Latest => format!("Plan: deploy {whom}"),
        Goal::Previous => format!("Plan: roll back {whom}"),
        Goal::Revision(revision) => format!("Plan: back to revision {revision} on {whom}"),
    };

    let inner = widgets::pane(
        frame,
        area,
        &title,
        if planning.shows_diff {
            "text diff"
        } else {
            "traffic"
        },
    );

    let Some(plan) = planning.shown() else {
        return match planning.plan.value {
            None => widgets::loading_or_error(frame, inner, planning.plan.error.as_ref()),
            Some(_) => widgets::empty_state(
                frame,
                inner,
                "Nothing to deploy.",
                "These firewalls have those rules already. Edit and save rules in 2 Rules, or roll back in 4 History.",
            ),
        };
    };

    let [top, rest] = widgets::split_top(inner, 2);
    let [body, bottom] = widgets::split_bottom(rest, 1);
    let size = (theme::STRONG, counted(plan.moves.len(), "firewall"));
    let summary = [size]
        .into_iter()
        .chain(stakes(plan))
        .map(|(style, text)| cell(text + "   ", style));
    frame.render_widget(summary.collect::<Line<'_>>(), top);

    let footer = match planning.to_approve {
        _ if planning.is_starting => cell("Starting…", theme::WARNING),
        Some(_) => cell(
            "It awaits approval by someone other than its author.",
            theme::WARNING,
        ),
        None if !planning.can_deploy() => cell("This is the plan as it was then.", theme::FAINT),
        None if app.rules.unsaved() > 0 => {
            cell("Your unsaved edits are not in this plan.", theme::WARNING)
        }
        None => cell(format!("How: {}", manner(&planning.options)), theme::FAINT),
    };

    frame.render_widget(widgets::truncate(footer, bottom.width), bottom);
    planning.text.draw(frame, body);
}

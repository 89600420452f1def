//! Revisions and deployments, newest first, and the way back to one.

use std::cmp::Reverse;

use jiff::Timestamp;
use protocol::configure::{GetHistory, Goal, History, Revision};
use protocol::deploy::{Deployment, State};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Enter};
use ratatui::layout::Rect;
use ratatui::text::Span;
use space::Result;

use super::{Screen, View, fleet, plan, progress};
use crate::client::wording::{self, short_list};
use crate::ui::app::Remote;
use crate::ui::keys::bind;
use crate::ui::widgets::{self, Column, Cursor, WordFilter, cell};
use crate::ui::{App, Query, theme};

const LIMIT: usize = 200;

pub(super) const VIEW: View = View {
    tab: 3,
    about: "A revision is a saved configuration; a deployment puts one in force. A rollback is a deployment like any other, and shows its plan first.",
    keys: &[
        bind(
            &[Enter],
            "open",
            "Show a deployment's hosts, or the plan that awaits approval",
            show,
        )
        .hinted_if(|app| app.history.deployment().is_some()),
        bind(
            &[Char('p')],
            "plan",
            "Show what a deployment changed",
            show_plan,
        )
        .hinted_if(|app| app.history.deployment().is_some()),
        bind(
            &[Char('b')],
            "roll back",
            "Plan to undo this deployment, or to go back to this revision",
            roll_back,
        )
        .changing(),
        bind(
            &[Char('c')],
            "cancel",
            "Abort a deployment that runs or awaits approval",
            cancel,
        )
        .changing()
        .hinted_if(|app| {
            app.history
                .deployment()
                .is_some_and(|deployment| !deployment.finished)
        }),
    ],
    draw,
    scroll: |app, motion| app.history.cursor.scroll(motion, app.history.shown.len()),
    load,
    poll: Some(load),
    filter: Some(arrange),
};

#[derive(Default)]
pub(crate) struct Past {
    firewall: Option<String>,
    entries: Remote<Vec<Entry>>,
    shown: Vec<usize>,
    cursor: Cursor,
}

#[derive(Clone)]
enum Entry {
    Revision(Revision),
    Deployment(Deployment),
}

impl Past {
    fn all(&self) -> &[Entry] {
        self.entries.value.as_deref().unwrap_or_default()
    }

    fn selected(&self) -> Option<&Entry> {
        self.all().get(*self.shown.get(self.cursor.selected)?)
    }

    fn deployment(&self) -> Option<&Deployment> {
        self.selected().and_then(Entry::deployment)
    }
}

impl Entry {
    fn deployment(&self) -> Option<&Deployment> {
        match self {
            Self::Deployment(deployment) => Some(deployment),
            Self::Revision(_) => None,
        }
    }

    fn time(&self) -> Timestamp {
        match self {
            Self::Revision(Revision { time, .. }) | Self::Deployment(Deployment { time, .. }) => {
                *time
            }
        }
    }

    fn author(&self) -> &str {
        match self {
            Self::Revision(Revision { author, .. })
            | Self::Deployment(Deployment { author, .. }) => author,
        }
    }

    fn title(&self) -> String {
        match self {
            Self::Revision(revision) => format!("revision {}", revision.revision),
            Self::Deployment(deployment) => format!("deployment {}", deployment.id),
        }
    }

    fn firewalls(&self) -> Vec<&str> {
        match self {
            Self::Revision(revision) => revision.firewalls.keys().map(String::as_str).collect(),
            Self::Deployment(deployment) => targets(deployment).collect(),
        }
    }

    fn note(&self) -> Span<'static> {
        let deployment = match self {
            Self::Revision(revision) => return cell(&revision.message, theme::PLAIN),
            Self::Deployment(deployment) => deployment,
        };

        let (sign, style) = progress::state_look(deployment.state);
        let revision = deployment
            .targets
            .iter()
            .map(|target| target.planned.revision)
            .max()
            .unwrap_or(0);

        let what = match deployment.goal {
            Goal::Previous | Goal::Revision(_) => "back to rev",
            _ => "rev",
        };

        cell(
            format!("{sign} {}: {what} {revision}", deployment.state),
            style,
        )
    }
}

fn targets(deployment: &Deployment) -> impl Iterator<Item = &str> {
    deployment
        .targets
        .iter()
        .map(|target| target.planned.firewall.as_str())
}

pub(super) fn open(app: &mut App, firewall: Option<String>) {
    if firewall.as_ref().is_some_and(|id| !fleet::act_for(app, id)) {
        return;
    }

    if app.history.firewall != firewall {
        app.history = Past {
            firewall,
            ..Past::default()
        };
    }

    app.history.cursor = Cursor::default();
    app.go(Screen::History);
}

fn load(app: &mut App) {
    if app.history.entries.begin() {
        let firewall = app.history.firewall.clone();
        app.ask(Query::History(GetHistory {
            organisation: app.organisation.clone(),
            firewall,
            limit: LIMIT,
        }));
    }
}

pub(crate) fn loaded(app: &mut App, firewall: Option<String>, history: Result<History>) {
    let past = &mut app.history;
    if firewall != past.firewall {
        return;
    }

    let selected = past
        .selected()
        .filter(|_| past.cursor.selected > 0)
        .map(Entry::title);

    past.entries.settle(history.map(
        |History {
             revisions,
             deployments,
         }| {
            let deployments = deployments.into_iter().map(Entry::Deployment);
            let mut entries: Vec<Entry> = deployments
                .chain(revisions.into_iter().map(Entry::Revision))
                .collect();
            entries.sort_by_key(|entry| Reverse(entry.time()));
            entries
        },
    ));

    arrange(app);
    let past = &mut app.history;
    if let Some(row) = past
        .shown
        .iter()
        .position(|&place| Some(past.all()[place].title()) == selected)
    {
        past.cursor.selected = row;
    }
}

fn arrange(app: &mut App) {
    let words = |entry: &Entry| {
        [
            &entry.title(),
            entry.author(),
            &entry.firewalls().join(" "),
            &entry.note().content,
        ]
        .join(" ")
    };
    app.history.shown =
        WordFilter::new(app.filter(Screen::History)).select(app.history.all(), words);
    app.history
        .cursor
        .select(app.history.cursor.selected, app.history.shown.len());
}

fn show(app: &mut App) {
    match app.history.deployment().cloned() {
        Some(deployment) if deployment.state == State::AwaitingApproval => {
            plan::open_frozen(app, &deployment)
        }
        Some(deployment) => {
            progress::watch(app, deployment);
            app.go(Screen::Progress);
        }
        None => {}
    }
}

fn show_plan(app: &mut App) {
    if let Some(deployment) = app.history.deployment().cloned() {
        plan::open_frozen(app, &deployment);
    }
}

fn cancel(app: &mut App) {
    if let Some(deployment) = app.history.deployment().cloned() {
        progress::ask_to_cancel(app, &deployment);
    }
}

fn roll_back(app: &mut App) {
    match app.history.selected().cloned() {
        Some(Entry::Deployment(deployment)) => undo(app, &deployment),
        Some(Entry::Revision(revision)) => {
            let firewalls = app
                .history
                .firewall
                .clone()
                .map_or_else(|| revision.firewalls.into_keys().collect(), |id| vec![id]);

            if firewalls.is_empty() {
                return app.warn("This revision changed no firewall's rules.");
            }

            plan::open(app, firewalls, Goal::Revision(revision.revision));
        }
        None => {}
    }
}

/// Only a firewall's last deployment can be undone; before that, one names a revision.
pub(super) fn undo(app: &mut App, deployment: &Deployment) {
    if deployment.state != State::Committed {
        return app.warn(format!(
            "Deployment {} is {}, so there is nothing to undo.",
            deployment.id, deployment.state
        ));
    }

    let only = app
        .history
        .firewall
        .as_deref()
        .filter(|_| app.screen == Screen::History);

    let mut firewalls: Vec<String> = targets(deployment)
        .filter(|id| only.is_none_or(|only| only == *id))
        .map(str::to_owned)
        .collect();
    firewalls.sort();

    let overtakes = |other: &&Deployment| {
        other.id > deployment.id
            && other.state == State::Committed
            && targets(other).any(|id| {
                firewalls
                    .binary_search_by(|own| own.as_str().cmp(id))
                    .is_ok()
            })
    };

    match app
        .history
        .all()
        .iter()
        .filter_map(Entry::deployment)
        .find(overtakes)
        .map(|later| later.id)
    {
        Some(later) => app.warn(format!(
            "Deployment {later} came after it. Choose a revision to go back to."
        )),
        None => plan::open(app, firewalls, Goal::Previous),
    }
}

fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let title = app
        .history
        .firewall
        .as_ref()
        .map_or("History".to_owned(), |id| format!("History of {id}"));

    let Some(entry) = app.history.selected() else {
        let inner = widgets::pane(frame, area, &title, "");
        return match app.history.entries.value.as_deref() {
            None => widgets::loading_or_error(frame, inner, app.history.entries.error.as_ref()),
            Some([]) => widgets::empty_state(
                frame,
                inner,
                "Nothing has been saved or deployed yet.",
                "Begin in 2 Rules, or with `admin-tui push DIR`.",
            ),
            Some(_) => widgets::nothing_matches(frame, inner),
        };
    };

    let [list, about] = widgets::split_bottom(area, if area.height >= 30 { 7 } else { 5 });
    let story = match entry {
        Entry::Revision(revision) => revision.message.clone(),
        Entry::Deployment(Deployment {
            state: State::AwaitingApproval,
            ..
        }) => "It awaits approval; Enter shows its plan.".to_owned(),
        Entry::Deployment(deployment) => wording::deployment(deployment),
    };

    widgets::details(
        frame,
        about,
        &entry.title(),
        &[
            (theme::PLAIN, story),
            (theme::FAINT, short_list(&entry.firewalls())),
        ],
    );

    let inner = widgets::pane(frame, list, &title, "newest first");
    let all = app.history.all();
    let mut cursor = app.history.cursor;
    let widest = |text: &dyn Fn(&Entry) -> usize| all.iter().map(text).max().unwrap_or(0);

    let columns = [
        Column::fitted(
            "TIME",
            all.last().map_or(0, |oldest| app.when(oldest.time()).len()),
            12,
        ),
        Column::fitted("WHAT", widest(&|entry| entry.title().len()), 18),
        Column::fitted(
            "WHO",
            widest(&|entry| entry.author().len()),
            inner.width / 8,
        ),
        Column::fill("NOTE", 2),
        Column::fill("FIREWALLS", 1),
    ];

    widgets::table(
        frame,
        inner,
        columns,
        Some(&mut cursor),
        app.history.shown.len(),
        |row| {
            let entry = &all[app.history.shown[row]];
            [
                cell(app.when(entry.time()), theme::FAINT),
                cell(
                    entry.title(),
                    if entry.deployment().is_some() {
                        theme::STRONG
                    } else {
                        theme::PLAIN
                    },
                ),
                cell(entry.author(), theme::PLAIN),
                entry.note(),
                cell(short_list(&entry.firewalls()), theme::PLAIN),
            ]
        },
    );

    app.history.cursor = cursor;
}

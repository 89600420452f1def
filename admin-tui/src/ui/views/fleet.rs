//! The fleet: every firewall and its state.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use protocol::configure::Goal;
use protocol::monitor::{Details, Firewall, State};
use ratatui::crossterm::event::KeyCode::{Char, Enter};
use space::Result;

use super::{Screen, View, events, fleet_table, history, plan, rules};
use crate::client::wording;
use crate::ui::app::Remote;
use crate::ui::keys::bind;
use crate::ui::widgets::{self, Cursor, Motion, WordFilter};
use crate::ui::{App, Query};

pub(super) const VIEW: View = View {
    tab: 0,
    about: "Your firewalls. One is pending when it has saved rules that are not deployed, and drifted when someone changed its table on the host. The filter looks in ids, states, labels and addresses.",
    keys: &[
        bind(&[Enter], "rules", "Show its rules", |app| {
            with_selected(app, |app, id| rules::open(app, id, None))
        }),
        bind(&[Char(' ')], "mark", "Mark it, or unmark it", mark),
        bind(
            &[Char('A')],
            "",
            "Mark all that are shown, or none",
            mark_all,
        ),
        bind(
            &[Char('p')],
            "plan",
            "Plan a deployment to the marked firewalls, or to this one",
            |app| plan_for(app, Goal::Latest),
        ),
        bind(
            &[Char('v')],
            "",
            "Show all that is known of it",
            fleet_table::show,
        ),
        bind(
            &[Char('s')],
            "sort",
            "Sort by id, state, drops or revision",
            sort,
        ),
        bind(&[Char('e')], "events", "Show its events", |app| {
            with_selected(app, events::open_for)
        }),
        bind(&[Char('h')], "history", "Show its history", |app| {
            with_selected(app, |app, id| history::open(app, Some(id)))
        }),
        bind(
            &[Char('b')],
            "roll back",
            "Plan to undo the last deployment to the marked firewalls, or to this one",
            |app| plan_for(app, Goal::Previous),
        )
        .changing(),
    ],
    draw: fleet_table::draw,
    scroll: |app, motion| app.fleet.cursor.scroll(motion, app.fleet.shown.len()),
    load,
    poll: None,
    filter: Some(arrange_again),
};

#[derive(Default)]
pub(crate) struct Fleet {
    pub(super) firewalls: Remote<Vec<Firewall>>,
    /// Places in `firewalls`, filtered and sorted.
    pub(super) shown: Vec<usize>,
    pub(super) cursor: Cursor,
    pub(crate) marked: BTreeSet<String>,
    pub(super) order: Order,
    /// The second at which it is asked for again.
    due: i64,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Order {
    #[default]
    Id,
    State,
    Drops,
    Revision,
}

impl Fleet {
    pub(super) fn all(&self) -> &[Firewall] {
        self.firewalls.value.as_deref().unwrap_or_default()
    }

    pub(super) fn find(&self, id: &str) -> Option<&Firewall> {
        self.all().iter().find(|firewall| firewall.id == id)
    }

    pub(super) fn selected(&self) -> Option<&Firewall> {
        self.all().get(*self.shown.get(self.cursor.selected)?)
    }

    /// A long list is dear to both sides, so it is asked for less often.
    fn patience(&self, firewalls_a_second: usize) -> i64 {
        (self.all().len() / firewalls_a_second) as i64
    }
}

pub(crate) fn load(app: &mut App) {
    if app.fleet.firewalls.begin() {
        app.fleet.due = app.now.as_second() + 3 + app.fleet.patience(200);
        app.ask(Query::Firewalls);
    }
}

pub(crate) fn poll(app: &mut App) {
    if app.now.as_second() >= app.fleet.due {
        load(app);
    }
}

pub(crate) fn expect_change(app: &mut App) {
    app.fleet.due = app
        .fleet
        .due
        .min(app.now.as_second() + app.fleet.patience(2000));
}

pub(crate) fn loaded(app: &mut App, firewalls: Result<Vec<Firewall>>) {
    let selected = app.fleet.selected().map(|firewall| firewall.id.clone());
    let fleet = &mut app.fleet;
    fleet.firewalls.settle(firewalls);

    if !fleet.marked.is_empty() {
        let ids = fleet.all().iter().map(|firewall| &firewall.id);
        fleet.marked = ids
            .filter(|id| fleet.marked.contains(*id))
            .cloned()
            .collect();
    }

    arrange(app, selected);
}

/// Adds the facts to the firewall's details, if those are still open.
pub(crate) fn details_loaded(app: &mut App, details: Result<Box<Details>>) {
    match details {
        Ok(details) => {
            let text = fleet_table::with_facts(app, &details);
            app.update_shown(&details.firewall.id, text);
        }
        Err(error) => app.show("Its facts are not at hand", widgets::error_text(&error)),
    }
}

fn arrange_again(app: &mut App) {
    arrange(
        app,
        app.fleet.selected().map(|firewall| firewall.id.clone()),
    );
}

fn arrange(app: &mut App, selected: Option<String>) {
    let all = app.fleet.all();
    let mut shown = WordFilter::new(app.filter(Screen::Fleet)).select(all, words);
    shown.sort_by_key(|&place| &all[place].id);

    match app.fleet.order {
        Order::Id => {}
        Order::State => shown.sort_by_key(|&place| (all[place].state, all[place].online)),
        Order::Drops => {
            shown.sort_by_cached_key(|&place| Reverse(widgets::sum(&app.log.drops(&all[place].id))))
        }
        Order::Revision => shown.sort_by_key(|&place| all[place].revision),
    }

    let row = shown
        .iter()
        .position(|&place| Some(&all[place].id) == selected.as_ref());
    app.fleet.cursor.select(row.unwrap_or(0), shown.len());
    app.fleet.shown = shown;
}

fn words(firewall: &Firewall) -> String {
    let link = if firewall.online { "online" } else { "offline" };
    let Firewall {
        id,
        organisation,
        state,
        ..
    } = firewall;

    [
        id,
        organisation,
        link,
        state_name(*state),
        &labels(firewall),
        &addresses(firewall),
    ]
    .join(" ")
}

pub(super) fn state_name(state: State) -> &'static str {
    match state {
        State::Cloned => "cloned",
        State::Drifted => "drifted",
        State::Suspended => "suspended",
        State::Ahead => "ahead",
        State::Behind => "behind",
        State::Deploying => "deploying",
        State::Pending => "pending",
        State::Unconfigured => "no rules",
        State::NotEnrolled => "unenrolled",
        State::InSync => "in sync",
        State::Unknown => "unknown",
    }
}

pub(super) fn labels(firewall: &Firewall) -> String {
    wording::labels(firewall).join(" ")
}

pub(super) fn addresses(firewall: &Firewall) -> String {
    firewall
        .addresses
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(" ")
}

/// Acts for the organisation of this firewall from now on, if that can be.
pub(super) fn act_for(app: &mut App, id: &str) -> bool {
    let organisation = app
        .fleet
        .find(id)
        .map(|firewall| firewall.organisation.clone());
    organisation.is_none_or(|organisation| app.act_for(&organisation))
}

fn with_selected(app: &mut App, act: impl FnOnce(&mut App, String)) {
    if let Some(id) = app.fleet.selected().map(|firewall| firewall.id.clone()) {
        act(app, id);
    }
}

fn mark(app: &mut App) {
    with_selected(app, |app, id| {
        if !app.fleet.marked.remove(&id) {
            app.fleet.marked.insert(id);
        }
        app.scroll(Motion::Rows(1));
    });
}

fn mark_all(app: &mut App) {
    let fleet = &mut app.fleet;
    let shown: BTreeSet<String> = fleet
        .shown
        .iter()
        .map(|&place| fleet.all()[place].id.clone())
        .collect();

    fleet.marked = if fleet.marked == shown {
        BTreeSet::new()
    } else {
        shown
    };
}

fn sort(app: &mut App) {
    app.fleet.order = match app.fleet.order {
        Order::Id => Order::State,
        Order::State => Order::Drops,
        Order::Drops => Order::Revision,
        Order::Revision => Order::Id,
    };
    arrange(app, None);
}

fn plan_for(app: &mut App, goal: Goal) {
    let mut ids: Vec<String> = app.fleet.marked.iter().cloned().collect();
    if ids.is_empty() {
        ids.extend(app.fleet.selected().map(|firewall| firewall.id.clone()));
    }
    if ids.first().is_some_and(|first| act_for(app, first)) {
        plan::open(app, ids, goal);
    }
}

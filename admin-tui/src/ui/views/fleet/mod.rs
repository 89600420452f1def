//! The fleet: every firewall and its state.

mod details;
mod draw;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use protocol::configure::Goal;
use protocol::monitor::{Details, Firewall};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Enter};
use ratatui::layout::Rect;
use space::Result;

use super::View;
use crate::ui::action::{Action, Route};
use crate::ui::context::Context;
use crate::ui::describe;
use crate::ui::ids::FirewallId;
use crate::ui::keys::{Binding, Keymap};
use crate::ui::message::Query;
use crate::ui::widgets::{self, Filter, FilteredList, Motion};

#[derive(Default)]
pub(crate) struct FleetView {
    /// Of the context's firewalls.
    list: FilteredList,
    marked: BTreeSet<FirewallId>,
    order: SortOrder,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum SortOrder {
    #[default]
    Id,
    State,
    Drops,
    Revision,
}

impl Keymap for FleetView {
    const KEYS: &'static [Binding<Self>] = &[
        Binding::new(&[Enter], "Show its rules", Self::open_rules).hint("rules"),
        Binding::new(&[Char(' ')], "Mark it, or unmark it", Self::toggle_mark).hint("mark"),
        Binding::new(
            &[Char('A')],
            "Mark all that are shown, or none",
            Self::toggle_all_marks,
        ),
        Binding::new(
            &[Char('p')],
            "Plan a deployment to the marked firewalls, or to this one",
            Self::plan_deployment,
        )
        .hint("plan"),
        Binding::new(
            &[Char('v')],
            "Show all that is known of it",
            Self::show_details,
        ),
        Binding::new(
            &[Char('s')],
            "Sort by id, state, drops or revision",
            Self::next_order,
        )
        .hint("sort"),
        Binding::new(&[Char('e')], "Show its events", Self::open_events).hint("events"),
        Binding::new(&[Char('h')], "Show its history", Self::open_history).hint("history"),
        Binding::new(
            &[Char('b')],
            "Plan to undo the last deployment to the marked firewalls, or to this one",
            Self::plan_rollback,
        )
        .hint("roll back")
        .makes_changes(),
    ];
}

impl FleetView {
    pub(crate) fn selected_id(&self, context: &Context) -> Option<FirewallId> {
        Some(FirewallId::new(&self.selected(context)?.id))
    }

    /// Follows a new list of firewalls. `selected` is the one that the cursor was on in the old.
    pub(crate) fn on_fleet_changed(&mut self, selected: Option<&FirewallId>, context: &Context) {
        if !self.marked.is_empty() {
            let all = context.fleet.all().iter();
            let ids: BTreeSet<&str> = all.map(|firewall| firewall.id.as_str()).collect();
            self.marked.retain(|id| ids.contains(id.as_str()));
        }

        self.update_rows(selected, context);
    }

    /// Adds the host's facts to the dialog that [`Self::show_details`] opened.
    pub(crate) fn on_details(&self, answer: Result<Box<Details>>, context: &Context) -> Action {
        match answer {
            Ok(details) => Action::UpdateText {
                text: details::with_facts(&details, context),
                title: details.firewall.id,
            },
            Err(error) => Action::show_text("Its facts are not at hand", describe::error(&error)),
        }
    }

    fn selected<'a>(&self, context: &'a Context) -> Option<&'a Firewall> {
        self.list.selected(context.fleet.all())
    }

    /// Filters and sorts. The cursor goes to `selected`, or else to the top.
    fn update_rows(&mut self, selected: Option<&FirewallId>, context: &Context) {
        let all = context.fleet.all();
        let mut rows = self.list.filter.select(all, details::search_text);

        rows.sort_by_key(|&index| &all[index].id);
        match self.order {
            SortOrder::Id => {}
            SortOrder::State => rows.sort_by_key(|&index| (all[index].state, all[index].online)),
            SortOrder::Drops => rows.sort_by_cached_key(|&index| {
                Reverse(widgets::sum(&context.events.drops(&all[index].id)))
            }),
            SortOrder::Revision => rows.sort_by_key(|&index| all[index].revision),
        }

        self.list.rows = rows;
        self.list.cursor.selected = 0;
        if let Some(id) = selected {
            self.list.select_where(all, |firewall| firewall.id == *id);
        }
    }

    fn open_for_selected(&self, context: &Context, route: fn(FirewallId) -> Route) -> Vec<Action> {
        match self.selected_id(context) {
            Some(id) => vec![Action::Open(route(id))],
            None => Vec::new(),
        }
    }

    fn open_rules(&mut self, context: &Context) -> Vec<Action> {
        self.open_for_selected(context, |firewall| Route::Rules {
            firewall,
            then: None,
        })
    }

    fn open_events(&mut self, context: &Context) -> Vec<Action> {
        self.open_for_selected(context, Route::Events)
    }

    fn open_history(&mut self, context: &Context) -> Vec<Action> {
        self.open_for_selected(context, |id| Route::History(Some(id)))
    }

    fn show_details(&mut self, context: &Context) -> Vec<Action> {
        let Some(firewall) = self.selected(context) else {
            return Vec::new();
        };

        vec![
            Action::show_text(&firewall.id, details::full(firewall, context)),
            Action::Ask(Query::Details(FirewallId::new(&firewall.id))),
        ]
    }

    fn toggle_mark(&mut self, context: &Context) -> Vec<Action> {
        if let Some(id) = self.selected_id(context) {
            if !self.marked.remove(&id) {
                self.marked.insert(id);
            }
            self.list.scroll(Motion::DOWN);
        }
        Vec::new()
    }

    fn toggle_all_marks(&mut self, context: &Context) -> Vec<Action> {
        let all = context.fleet.all();
        let rows = self.list.rows.iter();
        let shown = rows.map(|&index| FirewallId::new(&all[index].id)).collect();

        if self.marked == shown {
            self.marked.clear();
        } else {
            self.marked = shown;
        }
        Vec::new()
    }

    fn next_order(&mut self, context: &Context) -> Vec<Action> {
        self.order = match self.order {
            SortOrder::Id => SortOrder::State,
            SortOrder::State => SortOrder::Drops,
            SortOrder::Drops => SortOrder::Revision,
            SortOrder::Revision => SortOrder::Id,
        };
        self.update_rows(None, context);
        Vec::new()
    }

    fn plan_deployment(&mut self, context: &Context) -> Vec<Action> {
        self.open_plan(Goal::Latest, context)
    }

    fn plan_rollback(&mut self, context: &Context) -> Vec<Action> {
        self.open_plan(Goal::Previous, context)
    }

    /// Plans for the marked firewalls or else the selected one, in the first one's organisation.
    fn open_plan(&self, goal: Goal, context: &Context) -> Vec<Action> {
        let mut firewalls: Vec<FirewallId> = self.marked.iter().cloned().collect();
        if firewalls.is_empty() {
            firewalls.extend(self.selected_id(context));
        }

        let first = firewalls.first();
        let Some(organisation) = first.and_then(|id| context.fleet.organisation_of(id)) else {
            return Vec::new();
        };

        vec![Action::ActFor {
            organisation,
            then: vec![Action::Open(Route::Plan { firewalls, goal })],
        }]
    }
}

impl View for FleetView {
    fn about(&self) -> &'static str {
        "Your firewalls. One is pending when it has saved rules that are not deployed, and drifted when its agent cannot load its rules. The filter looks in ids, states, labels and addresses."
    }

    fn load(&mut self, _: &Context) -> Vec<Action> {
        vec![Action::LoadFleet]
    }

    fn scroll(&mut self, motion: Motion) -> Vec<Action> {
        self.list.scroll(motion);
        Vec::new()
    }

    fn filter(&mut self) -> Option<&mut Filter> {
        Some(&mut self.list.filter)
    }

    fn apply_filter(&mut self, context: &Context) {
        let selected = self.selected_id(context);
        self.update_rows(selected.as_ref(), context);
    }

    fn clear_marks(&mut self) -> bool {
        let had_marks = !self.marked.is_empty();
        self.marked.clear();
        had_marks
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        draw::draw(self, frame, area, context);
    }
}

//! Revisions and deployments, newest first, and rolling back to one.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use jiff::Timestamp;
use protocol::configure::{GetHistory, Goal, History, Revision};
use protocol::deploy::{Deployment, State};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Enter};
use ratatui::layout::Rect;
use ratatui::text::Span;
use space::Result;

use super::{View, deployments, placeholder};
use crate::client::wording::{self, short_list};
use crate::ui::action::{Action, Route};
use crate::ui::context::Context;
use crate::ui::ids::FirewallId;
use crate::ui::keys::{Binding, Keymap};
use crate::ui::message::Query;
use crate::ui::remote::Remote;
use crate::ui::theme;
use crate::ui::widgets::{self, Column, Cursor, Filter, FilteredList, Motion, cell, widest};

const LIMIT: usize = 200;

#[derive(Default)]
pub(crate) struct HistoryView {
    /// The firewall whose history it is. None for the whole organisation's.
    firewall: Option<FirewallId>,
    entries: Remote<Vec<Entry>>,
    list: FilteredList,
}

enum Entry {
    Revision(Revision),
    Deployment(Deployment),
}

impl Keymap for HistoryView {
    const KEYS: &'static [Binding<Self>] = &[
        Binding::new(
            &[Enter],
            "Show a deployment's hosts, or the plan that awaits approval",
            Self::open_selected,
        )
        .hint_if("open", |view, _| view.selected_deployment().is_some()),
        Binding::new(
            &[Char('p')],
            "Show what a deployment changed",
            Self::open_plan,
        )
        .hint_if("plan", |view, _| view.selected_deployment().is_some()),
        Binding::new(
            &[Char('b')],
            "Plan to undo this deployment, or to go back to this revision",
            Self::roll_back,
        )
        .hint("roll back")
        .makes_changes(),
        Binding::new(
            &[Char('c')],
            "Abort a deployment that runs or awaits approval",
            Self::cancel,
        )
        .hint_if("cancel", |view, _| {
            view.selected_deployment()
                .is_some_and(|deployment| !deployment.finished)
        })
        .makes_changes(),
    ];
}

impl HistoryView {
    /// Turns to one firewall's history or to all, with the cursor on the newest entry.
    pub(crate) fn show(&mut self, firewall: Option<FirewallId>) {
        if self.firewall != firewall {
            self.reset();
            self.firewall = firewall;
        }
        self.list.cursor = Cursor::default();
    }

    /// Forgets everything but the filter.
    pub(super) fn reset(&mut self) {
        self.firewall = None;
        self.entries = Remote::default();
        self.list.clear();
    }

    pub(crate) fn on_history(
        &mut self,
        firewall: Option<FirewallId>,
        answer: Result<History>,
        context: &Context,
    ) {
        if firewall != self.firewall {
            return;
        }

        // On the top row the cursor stays there. Elsewhere it stays with its entry.
        let followed = match self.list.cursor.selected {
            0 => None,
            _ => self.selected().map(Entry::title),
        };

        self.entries.finish_loading(answer.map(newest_first));
        self.apply_filter(context);

        if let Some(title) = followed {
            self.list
                .select_where(self.entries.items(), |entry| entry.title() == title);
        }
    }

    /// Opens the plan that undoes a deployment, on all its firewalls or on `only` that one.
    ///
    /// Only a firewall's last deployment can be undone. To go further back, one names a revision.
    pub(crate) fn plan_undo(&self, deployment: &Deployment, only: Option<&FirewallId>) -> Action {
        let Deployment { id, state, .. } = deployment;
        if *state != State::Committed {
            return Action::warn(format!(
                "Deployment {id} is {state}, so there is nothing to undo."
            ));
        }

        let firewalls: BTreeSet<&str> = targets(deployment)
            .filter(|target| only.is_none_or(|only| only.as_str() == *target))
            .collect();

        let mut known = self.entries.items().iter().filter_map(Entry::deployment);
        let later = known.find(|other| {
            other.id > *id
                && other.state == State::Committed
                && targets(other).any(|target| firewalls.contains(target))
        });
        if let Some(Deployment { id: later, .. }) = later {
            return Action::warn(format!(
                "Deployment {later} came after it. Choose a revision to go back to."
            ));
        }

        Action::Open(Route::Plan {
            firewalls: firewalls.into_iter().map(FirewallId::new).collect(),
            goal: Goal::Previous,
        })
    }

    fn plan_return_to(&self, revision: &Revision) -> Action {
        let firewalls: Vec<FirewallId> = match &self.firewall {
            Some(id) => vec![id.clone()],
            None => revision.firewalls.keys().map(FirewallId::new).collect(),
        };
        if firewalls.is_empty() {
            return Action::warn("This revision changed no firewall's rules.");
        }

        Action::Open(Route::Plan {
            firewalls,
            goal: Goal::Revision(revision.revision),
        })
    }

    fn selected(&self) -> Option<&Entry> {
        self.list.selected(self.entries.items())
    }

    fn selected_deployment(&self) -> Option<&Deployment> {
        self.selected()?.deployment()
    }

    fn open_selected(&mut self, context: &Context) -> Vec<Action> {
        match self.selected_deployment() {
            Some(deployment) if deployment.state != State::AwaitingApproval => {
                vec![Action::Open(Route::Progress(Box::new(deployment.clone())))]
            }
            _ => self.open_plan(context),
        }
    }

    fn open_plan(&mut self, _: &Context) -> Vec<Action> {
        match self.selected_deployment() {
            Some(deployment) => vec![Action::Open(Route::PlanOf(Box::new(deployment.clone())))],
            None => Vec::new(),
        }
    }

    fn roll_back(&mut self, _: &Context) -> Vec<Action> {
        match self.selected() {
            Some(Entry::Deployment(deployment)) => {
                vec![self.plan_undo(deployment, self.firewall.as_ref())]
            }
            Some(Entry::Revision(revision)) => vec![self.plan_return_to(revision)],
            None => Vec::new(),
        }
    }

    fn cancel(&mut self, _: &Context) -> Vec<Action> {
        match self.selected_deployment() {
            Some(deployment) => vec![deployments::ask_to_cancel(deployment)],
            None => Vec::new(),
        }
    }

    fn draw_placeholder(&self, frame: &mut Frame<'_>, area: Rect) {
        match self.entries.value.as_deref() {
            None => placeholder::loading_or_error(frame, area, self.entries.error.as_ref()),
            Some([]) => placeholder::empty(
                frame,
                area,
                "Nothing has been saved or deployed yet.",
                "Begin in 2 Rules, or with `admin-tui push DIR`.",
            ),
            Some(_) => placeholder::nothing_matches(frame, area),
        }
    }

    fn draw_table(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        let entries = self.entries.items();
        let oldest = entries.last();
        let time_width = oldest.map_or(0, |oldest| context.format_time(oldest.time()).len());

        let columns = [
            Column::fitted("TIME", time_width, 12),
            Column::fitted("WHAT", widest(entries, |entry| entry.title().len()), 18),
            Column::fitted(
                "WHO",
                widest(entries, |entry| entry.author().len()),
                area.width / 8,
            ),
            Column::fill("NOTE", 2),
            Column::fill("FIREWALLS", 1),
        ];

        self.list
            .draw(frame, area, columns, |index| entries[index].cells(context));
    }
}

impl View for HistoryView {
    fn about(&self) -> &'static str {
        "A revision is a saved configuration; a deployment puts one in force. A rollback is a deployment like any other, and shows its plan first."
    }

    fn load(&mut self, context: &Context) -> Vec<Action> {
        if !self.entries.start_loading() {
            return Vec::new();
        }

        vec![Action::Ask(Query::History(GetHistory {
            organisation: context.session.organisation_for_request(),
            firewall: self.firewall.as_ref().map(FirewallId::to_string),
            limit: LIMIT,
        }))]
    }

    fn poll(&mut self, context: &Context) -> Vec<Action> {
        self.load(context)
    }

    fn scroll(&mut self, motion: Motion) -> Vec<Action> {
        self.list.scroll(motion);
        Vec::new()
    }

    fn filter(&mut self) -> Option<&mut Filter> {
        Some(&mut self.list.filter)
    }

    fn apply_filter(&mut self, _: &Context) {
        let rows = self
            .list
            .filter
            .select(self.entries.items(), Entry::search_text);
        self.list.set_rows(rows);
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        let title = match &self.firewall {
            Some(id) => format!("History of {id}"),
            None => "History".to_owned(),
        };

        let Some(entry) = self.selected() else {
            let inner = widgets::pane(frame, area, &title, "");
            return self.draw_placeholder(frame, inner);
        };

        let details_height = if area.height >= 30 { 7 } else { 5 };
        let [list, details] = widgets::split_bottom(area, details_height);
        let text = [
            (theme::PLAIN, entry.description()),
            (theme::FAINT, short_list(&entry.firewalls())),
        ];
        widgets::details(frame, details, &entry.title(), &text);

        let inner = widgets::pane(frame, list, &title, "newest first");
        self.draw_table(frame, inner, context);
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
            Self::Revision(revision) => revision.time,
            Self::Deployment(deployment) => deployment.time,
        }
    }

    fn author(&self) -> &str {
        match self {
            Self::Revision(revision) => &revision.author,
            Self::Deployment(deployment) => &deployment.author,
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

    /// For the pane under the list.
    fn description(&self) -> String {
        match self {
            Self::Revision(revision) => revision.message.clone(),
            Self::Deployment(deployment) if deployment.state == State::AwaitingApproval => {
                "It awaits approval; Enter shows its plan.".to_owned()
            }
            Self::Deployment(deployment) => wording::deployment(deployment),
        }
    }

    /// A revision's message, or a deployment's state.
    fn note(&self) -> Span<'static> {
        let deployment = match self {
            Self::Revision(revision) => return cell(&revision.message, theme::PLAIN),
            Self::Deployment(deployment) => deployment,
        };

        let revisions = deployment
            .targets
            .iter()
            .map(|target| target.planned.revision);
        let revision = revisions.max().unwrap_or(0);
        let what = match deployment.goal {
            Goal::Previous | Goal::Revision(_) => "back to rev",
            _ => "rev",
        };

        let (sign, style) = deployments::sign_and_style(deployment.state);
        cell(
            format!("{sign} {}: {what} {revision}", deployment.state),
            style,
        )
    }

    fn search_text(&self) -> String {
        let firewalls = self.firewalls().join(" ");
        [
            &self.title(),
            self.author(),
            &firewalls,
            &self.note().content,
        ]
        .join(" ")
    }

    fn cells(&self, context: &Context) -> [Span<'static>; 5] {
        let title_style = match self {
            Self::Revision(_) => theme::PLAIN,
            Self::Deployment(_) => theme::STRONG,
        };

        [
            cell(context.format_time(self.time()), theme::FAINT),
            cell(self.title(), title_style),
            cell(self.author(), theme::PLAIN),
            self.note(),
            cell(short_list(&self.firewalls()), theme::PLAIN),
        ]
    }
}

fn newest_first(history: History) -> Vec<Entry> {
    let deployments = history.deployments.into_iter().map(Entry::Deployment);
    let revisions = history.revisions.into_iter().map(Entry::Revision);

    let mut entries: Vec<Entry> = deployments.chain(revisions).collect();
    entries.sort_by_key(|entry| Reverse(entry.time()));
    entries
}

/// The ids of a deployment's firewalls.
fn targets(deployment: &Deployment) -> impl Iterator<Item = &str> {
    deployment
        .targets
        .iter()
        .map(|target| target.planned.firewall.as_str())
}

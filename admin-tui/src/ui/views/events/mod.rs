//! The live tail of events, with charts.
//!
//! The events are held by `context/event_log.rs`, and `views/event_table.rs` makes each a row.

mod charts;
mod filter;

use std::collections::VecDeque;
use std::net::IpAddr;

use protocol::event::{Event, Kind};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Enter};
use ratatui::layout::Rect;

use self::charts::Charts;
use self::filter::EventFilter;
use super::{View, event_table, placeholder};
use crate::client::wording::counted;
use crate::ui::action::{Action, FormKind, PacketTask, Route};
use crate::ui::context::Context;
use crate::ui::context::event_log::{EventLog, is_refused_packet};
use crate::ui::ids::{FirewallId, Organisation};
use crate::ui::keys::{Binding, Keymap};
use crate::ui::theme;
use crate::ui::widgets::{self, Cursor, Filter, Motion, Text};

/// How many events a new filter is tried on at once, so that a key is answered within a frame.
/// The older ones follow at the next tick.
const SCANNED_AT_ONCE: i64 = 50_000;

#[derive(Default)]
pub(crate) struct EventsView {
    filter: Filter,
    parsed_filter: EventFilter,
    /// The numbers in the log of the events that match, oldest first.
    matching: VecDeque<i64>,
    /// The number of the oldest event that the filter has been tried on.
    oldest_scanned: i64,
    /// While it is paused: how many of the newest matches are held back.
    held_back: Option<usize>,
    cursor: Cursor,
    charts: Charts,
    hides_charts: bool,
}

impl Keymap for EventsView {
    const KEYS: &'static [Binding<Self>] = &[
        Binding::new(
            &[Char(' ')],
            "Pause or go on; nothing is lost meanwhile",
            Self::toggle_pause,
        )
        .hint_if("pause", |view, _| view.held_back.is_none()),
        Binding::new(&[Enter], "Go to the rule that decided", Self::go_to_rule).hint("rule"),
        Binding::new(&[Char('b')], "Ban its source", Self::ban_source)
            .hint("ban")
            .makes_changes(),
        Binding::new(
            &[Char('a')],
            "Draft the rule that would allow it",
            Self::allow,
        )
        .hint("allow")
        .makes_changes(),
        Binding::new(&[Char('v')], "Show all of the event", Self::show_event).hint("view"),
        Binding::new(
            &[Char('t')],
            "Trace its packet through today's rules",
            Self::trace,
        ),
        Binding::new(
            &[Char('w')],
            "Chart the last 5 minutes, hour or day",
            Self::next_window,
        )
        .hint("window"),
        Binding::new(&[Char('c')], "Hide or show the charts", Self::toggle_charts).hint("charts"),
    ];
}

impl EventsView {
    /// Sets the filter to one firewall's events.
    pub(crate) fn show_firewall(&mut self, id: &FirewallId, context: &Context) {
        if self.filter.set_text(&format!("firewall:{id}")) {
            self.apply_filter(context);
        }
    }

    pub(crate) fn on_tick(&mut self, log: &EventLog) {
        self.charts.tick();
        if self.oldest_scanned > log.numbers().start {
            self.scan_older(log, i64::MAX);
            self.charts.recount_at_next_tick();
        }
    }

    /// Takes in the older events that the log has gained.
    pub(crate) fn on_past_events(&mut self, log: &EventLog) {
        self.scan_older(log, i64::MAX);
        self.recount_charts();
    }

    /// Takes in the log's events from the number `first` on, and lets go of those that it has dropped.
    pub(crate) fn on_new_events(&mut self, first: i64, log: &EventLog) {
        let numbers = log.numbers();
        for number in first..numbers.end {
            if self.matches(number, log) {
                self.matching.push_back(number);
                self.held_back = self.held_back.map(|count| count + 1);
                self.charts.recount_at_next_tick();
            }
        }

        let dropped = self
            .matching
            .partition_point(|number| *number < numbers.start);
        self.matching.drain(..dropped);
    }

    fn matches(&self, number: i64, log: &EventLog) -> bool {
        log.get(number)
            .is_some_and(|logged| self.parsed_filter.matches(logged))
    }

    /// Tries the filter on up to `limit` more events, going back in time.
    fn scan_older(&mut self, log: &EventLog, limit: i64) {
        let first = self
            .oldest_scanned
            .saturating_sub(limit)
            .max(log.numbers().start);
        for number in (first..self.oldest_scanned).rev() {
            if self.matches(number, log) {
                self.matching.push_front(number);
            }
        }

        self.oldest_scanned = first;
    }

    /// While the filter is being typed, no key waits for the count.
    fn recount_charts(&mut self) {
        if self.filter.prompt.is_some() {
            self.charts.recount_at_next_tick();
        } else {
            self.charts.recount_at_next_frame();
        }
    }

    fn rows(&self) -> usize {
        self.matching
            .len()
            .saturating_sub(self.held_back.unwrap_or(0))
    }

    /// The top row has the newest event.
    fn event_at<'a>(&self, row: usize, context: &'a Context) -> Option<&'a Event> {
        let number = self.matching.get(self.rows().checked_sub(row + 1)?)?;
        Some(&context.events.get(*number)?.event)
    }

    fn selected<'a>(&self, context: &'a Context) -> Option<&'a Event> {
        self.event_at(self.cursor.selected, context)
    }

    fn toggle_pause(&mut self, _: &Context) -> Vec<Action> {
        if self.held_back.is_some() {
            self.held_back = None;
            self.cursor = Cursor::default();
        } else {
            self.held_back = Some(0);
        }
        Vec::new()
    }

    fn next_window(&mut self, _: &Context) -> Vec<Action> {
        self.charts.next_window();
        Vec::new()
    }

    fn toggle_charts(&mut self, _: &Context) -> Vec<Action> {
        self.hides_charts = !self.hides_charts;
        Vec::new()
    }

    /// Opens the rules of the selected packet's firewall, with a task to do there.
    fn open_rules(&self, context: &Context, task: fn(Box<Event>) -> PacketTask) -> Vec<Action> {
        match self.selected(context) {
            Some(event) if event.kind == Kind::Packet => vec![Action::Open(Route::Rules {
                firewall: FirewallId::new(&event.source),
                then: Some(task(Box::new(event.clone()))),
            })],
            Some(_) => vec![Action::warn(
                "This event is not about one packet; v shows all of it.",
            )],
            None => Vec::new(),
        }
    }

    fn go_to_rule(&mut self, context: &Context) -> Vec<Action> {
        match self.selected(context) {
            Some(event) if event.kind != Kind::Packet => self.show_event(context),
            _ => self.open_rules(context, PacketTask::SelectDecidingRule),
        }
    }

    fn trace(&mut self, context: &Context) -> Vec<Action> {
        self.open_rules(context, PacketTask::Trace)
    }

    fn allow(&mut self, context: &Context) -> Vec<Action> {
        if let Some(event) = self.selected(context)
            && event.kind == Kind::Packet
        {
            if !is_refused_packet(event) {
                return vec![Action::warn("This packet was not refused.")];
            }
            if event.service.is_none() || event.from.is_none() {
                return vec![Action::warn(
                    "This event sums up many packets, so no rule can be drafted from it.",
                )];
            }
        }

        self.open_rules(context, PacketTask::DraftAllowRule)
    }

    fn ban_source(&mut self, context: &Context) -> Vec<Action> {
        let Some(event) = self.selected(context) else {
            return Vec::new();
        };
        if event.from.is_none() {
            return vec![Action::warn("This event has no source address.")];
        }

        let what = event.service.clone().unwrap_or(event.kind.to_string());
        let form = FormKind::Ban {
            address: event.from,
            reason: format!("{what} on {}", event.source),
        };

        vec![Action::ActFor {
            organisation: Organisation::new(&event.organisation),
            then: vec![Action::OpenForm(form)],
        }]
    }

    fn show_event(&mut self, context: &Context) -> Vec<Action> {
        let Some(event) = self.selected(context) else {
            return Vec::new();
        };

        let title = format!("{} on {}", event.kind, event.source);
        vec![Action::show_text(title, all_fields(event))]
    }

    fn draw_list(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        let title = match self.held_back {
            Some(count) => format!("Events, paused: {count} new; Space goes on"),
            None => "Events".to_owned(),
        };
        let total = context.events.numbers().count();
        let mut remark = counted(total, "event");
        if !self.filter.text.is_empty() {
            remark = format!("{} of {remark}", self.matching.len());
        }
        let inner = widgets::pane(frame, area, &title, &remark);

        let rows = self.rows();
        if let Some(error) = &self.parsed_filter.error {
            return placeholder::empty(frame, inner, "The filter has a mistake.", error);
        }
        if rows == 0 && total > 0 && self.held_back.is_none() {
            return placeholder::nothing_matches(frame, inner);
        }
        if rows == 0 {
            return event_table::draw_empty(frame, inner, context);
        }

        self.cursor
            .scroll_into_view(inner.height.saturating_sub(1).into(), rows);
        let visible: Vec<&Event> = (self.cursor.top()..rows)
            .take(inner.height.into())
            .filter_map(|row| self.event_at(row, context))
            .collect();
        event_table::draw(
            frame,
            inner,
            &visible,
            Some(&mut self.cursor),
            rows,
            context,
        );
    }
}

impl View for EventsView {
    fn about(&self) -> &'static str {
        "Events as they come, newest first; moving down pauses them. Besides words, the filter takes firewall:ID, kind:alert, severity:warning, rule:NAME and address:10.0.0.0/8. The charts count what it lets through."
    }

    fn load(&mut self, _: &Context) -> Vec<Action> {
        vec![Action::FollowEvents]
    }

    fn scroll(&mut self, motion: Motion) -> Vec<Action> {
        self.cursor.scroll(motion, self.rows());
        if self.cursor.selected > 0 && self.held_back.is_none() {
            self.held_back = Some(0);
        }
        Vec::new()
    }

    fn filter(&mut self) -> Option<&mut Filter> {
        Some(&mut self.filter)
    }

    fn apply_filter(&mut self, context: &Context) {
        self.parsed_filter = EventFilter::parse(&self.filter.text);
        self.held_back = None;
        self.cursor = Cursor::default();

        self.matching.clear();
        self.oldest_scanned = context.events.numbers().end;
        self.scan_older(&context.events, SCANNED_AT_ONCE);
        self.recount_charts();
    }

    fn draw(&mut self, frame: &mut Frame<'_>, area: Rect, context: &Context) {
        let has_charts = !self.hides_charts && area.height >= 18 && context.events.is_loaded();
        let charts_height = if has_charts {
            (area.height / 3).min(14)
        } else {
            0
        };
        let [charts, list] = widgets::split_top(area, charts_height);

        if has_charts {
            self.charts.draw(frame, charts, &self.matching, context);
        }
        self.draw_list(frame, list, context);
    }
}

/// A line for each field that the event has.
fn all_fields(event: &Event) -> Text {
    let fields = [
        ("time", Some(event.time.to_string())),
        ("severity", Some(event.severity.to_string())),
        ("count", Some(event.count.to_string())),
        ("verdict", event.verdict.clone()),
        ("from", event.from.as_ref().map(IpAddr::to_string)),
        ("to", event.to.as_ref().map(IpAddr::to_string)),
        ("service", event.service.clone()),
        ("chain", event.chain.clone()),
        ("rule", event.rule_title()),
        ("message", event.message.clone()),
    ];

    fields
        .into_iter()
        .filter_map(|(name, value)| Some((theme::PLAIN, format!("{name:9} {}", value?))))
        .collect()
}

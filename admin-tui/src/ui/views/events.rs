//! The live tail of events.

use std::collections::VecDeque;

use protocol::event::{Event, Filter, Kind, Severity};
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode::{Char, Enter};
use ratatui::layout::Rect;
use ratatui::style::Style;
use ruleset::Origin;

use super::charts::{self, Charts};
use super::{Screen, View, bans, rule_form, rules, trace};
use crate::client::wording::counted;
use crate::ui::keys::bind;
use crate::ui::log::{self, Logged};
use crate::ui::widgets::{self, Column, Cursor, Motion, WordFilter, cell, short_count};
use crate::ui::{App, theme};

pub(super) const VIEW: View = View {
    tab: 4,
    about: "Events as they come, newest first; moving down pauses them. Besides words, the filter takes firewall:ID, kind:alert, severity:warning, rule:NAME and address:10.0.0.0/8. The charts count what it lets through.",
    keys: &[
        bind(
            &[Char(' ')],
            "pause",
            "Pause or go on; nothing is lost meanwhile",
            toggle_pause,
        )
        .hinted_if(|app| app.events.held.is_none()),
        bind(&[Enter], "rule", "Go to the rule that decided", go_to_rule),
        bind(&[Char('b')], "ban", "Ban its source", ban).changing(),
        bind(
            &[Char('a')],
            "allow",
            "Draft the rule that would allow it",
            allow,
        )
        .changing(),
        bind(&[Char('v')], "view", "Show all of the event", show),
        bind(
            &[Char('t')],
            "",
            "Trace its packet through today's rules",
            |app| at_firewall(app, |app, event| trace::open(app, Some(event))),
        ),
        bind(
            &[Char('w')],
            "window",
            "Chart the last 5 minutes, hour or day",
            |app| app.events.charts.next_window(),
        ),
        bind(&[Char('c')], "charts", "Hide or show the charts", |app| {
            app.events.hides_charts ^= true
        }),
    ],
    draw,
    scroll,
    load: log::load,
    poll: None,
    filter: Some(apply_filter),
};

#[derive(Default)]
pub(crate) struct Tail {
    filter: Filter,
    words: WordFilter,
    /// What is wrong with the filter.
    flaw: Option<String>,
    /// The numbers of the events that match, oldest first.
    pub(super) matching: VecDeque<i64>,
    /// The oldest event that has been held against the filter.
    sifted_from: i64,
    /// While it is paused: how many of the newest matches are held back.
    held: Option<usize>,
    cursor: Cursor,
    pub(crate) charts: Charts,
    hides_charts: bool,
}

impl Tail {
    fn rows(&self) -> usize {
        self.matching.len().saturating_sub(self.held.unwrap_or(0))
    }

    fn matches(&self, logged: &Logged) -> bool {
        self.flaw.is_none()
            && self.filter.matches(&logged.event)
            && self.words.matches_lowercase(&logged.words)
    }
}

fn at_row(app: &App, row: usize) -> Option<&Event> {
    let number = app
        .events
        .matching
        .get(app.events.rows().checked_sub(row + 1)?)?;
    Some(&app.log.get(*number)?.event)
}

fn selected(app: &App) -> Option<Event> {
    at_row(app, app.events.cursor.selected).cloned()
}

pub(super) fn open_for(app: &mut App, id: String) {
    app.set_filter(Screen::Events, &format!("firewall:{id}"));
    app.go(Screen::Events);
}

/// Adds a word such as `kind:alert` to the filter. False if it is a plain word.
fn narrow(filter: &mut Filter, word: &str) -> Result<bool, String> {
    match word.split_once(':') {
        Some(("firewall" | "rule" | "kind" | "severity" | "address", "")) => {}
        Some(("firewall", id)) => filter.firewall = Some(id.to_owned()),
        Some(("rule", name)) => filter.rule = Some(name.to_owned()),
        Some(("kind", kind)) => filter.kinds.push(kind.parse()?),
        Some(("severity", least)) => filter.severity = least.parse()?,
        Some(("address", network)) => filter.address = Some(console::parse_network(network)?),
        _ => return Ok(false),
    }

    Ok(true)
}

fn apply_filter(app: &mut App) {
    let mut filter = Filter::default();
    let mut words = String::new();
    let mut flaw = None;
    for word in app.filter(Screen::Events).split_whitespace() {
        match narrow(&mut filter, word) {
            Ok(true) => {}
            Ok(false) => words += &format!("{word} "),
            Err(advice) => flaw = Some(format!("{word}: {advice}")),
        }
    }

    let tail = &mut app.events;
    tail.filter = filter;
    tail.words = WordFilter::new(&words);
    tail.flaw = flaw;
    tail.held = None;
    tail.cursor = Cursor::default();
    tail.sifted_from = app.log.numbers().end;
    tail.matching.clear();

    /// So that a key is answered within a frame. The older events follow at the next tick.
    const SIFTED_AT_ONCE: i64 = 50_000;

    sift_back(app, SIFTED_AT_ONCE);
    recount(app);
}

pub(crate) fn take_in_past(app: &mut App) {
    sift_back(app, i64::MAX);
    recount(app);
}

pub(crate) fn tick(app: &mut App) {
    app.events.charts.tick();
    if app.events.sifted_from > app.log.numbers().start {
        sift_back(app, i64::MAX);
        app.events.charts.outdate();
    }
}

fn sift_back(
    App {
        events: tail, log, ..
    }: &mut App,
    most: i64,
) {
    let first = log
        .numbers()
        .start
        .max(tail.sifted_from.saturating_sub(most));

    for number in (first..tail.sifted_from).rev() {
        if log.get(number).is_some_and(|logged| tail.matches(logged)) {
            tail.matching.push_front(number);
        }
    }

    tail.sifted_from = first;
}

fn recount(app: &mut App) {
    if app.typing.is_some() {
        app.events.charts.outdate()
    } else {
        app.events.charts.forget()
    }
}

/// Takes in the events from the number `first` on.
pub(crate) fn take_in(app: &mut App, first: i64) {
    let App {
        events: tail, log, ..
    } = app;
    for number in first..log.numbers().end {
        if log.get(number).is_some_and(|logged| tail.matches(logged)) {
            tail.matching.push_back(number);
            tail.held = tail.held.map(|held| held + 1);
            tail.charts.outdate();
        }
    }

    while tail
        .matching
        .pop_front_if(|oldest| *oldest < log.numbers().start)
        .is_some()
    {}
}

fn scroll(app: &mut App, motion: Motion) {
    let tail = &mut app.events;
    tail.cursor.scroll(motion, tail.rows());
    if tail.cursor.selected > 0 {
        tail.held.get_or_insert(0);
    }
}

fn toggle_pause(app: &mut App) {
    let tail = &mut app.events;
    match tail.held {
        Some(_) => {
            tail.held = None;
            tail.cursor = Cursor::default();
        }
        None => tail.held = Some(0),
    }
}

/// Opens the rules of the selected packet's firewall, and acts there.
fn at_firewall(app: &mut App, act: fn(&mut App, &Event)) {
    match selected(app) {
        Some(event) if event.kind == Kind::Packet => {
            rules::open(
                app,
                event.source.clone(),
                Some(Box::new(move |app| act(app, &event))),
            );
        }
        Some(_) => app.warn("This event is not about one packet; v shows all of it."),
        None => {}
    }
}

fn go_to_rule(app: &mut App) {
    if selected(app).is_some_and(|event| event.kind != Kind::Packet) {
        return show(app);
    }

    at_firewall(app, |app, event| {
        let name = event.rule.as_deref().unwrap_or_default();
        let origin = event.group.clone().map_or(Origin::Firewall, Origin::Group);
        if !rules::select(app, &origin, name, None)
            && !rules::select(app, &Origin::Builtin, name, event.chain.as_deref())
        {
            app.warn(format!(
                "{name} is not among the saved rules: it is a ban, or has been deleted."
            ));
        }
    });
}

fn allow(app: &mut App) {
    match selected(app) {
        Some(event) if event.kind == Kind::Packet && !log::is_refusal(&event) => {
            app.warn("This packet was not refused.")
        }
        Some(event)
            if event.kind == Kind::Packet && (event.service.is_none() || event.from.is_none()) =>
        {
            app.warn("This event sums up many packets, so no rule can be drafted from it.");
        }
        _ => at_firewall(app, rule_form::allow),
    }
}

fn ban(app: &mut App) {
    let Some(event) = selected(app) else { return };
    let Some(from) = event.from else {
        return app.warn("This event has no source address.");
    };

    if app.act_for(&event.organisation) {
        bans::open_form(
            app,
            &from.to_string(),
            &format!(
                "{} on {}",
                event.service.unwrap_or(event.kind.to_string()),
                event.source
            ),
        );
    }
}

fn show(app: &mut App) {
    let Some(event) = selected(app) else { return };
    let address = |address: Option<std::net::IpAddr>| address.map(|address| address.to_string());
    let facts = [
        ("time", Some(event.time.to_string())),
        ("severity", Some(event.severity.to_string())),
        ("count", Some(event.count.to_string())),
        ("verdict", event.verdict.clone()),
        ("from", address(event.from)),
        ("to", address(event.to)),
        ("service", event.service.clone()),
        ("chain", event.chain.clone()),
        ("rule", event.rule_title()),
        ("message", event.message.clone()),
    ];

    let text = facts
        .into_iter()
        .filter_map(|(name, value)| Some((theme::PLAIN, format!("{name:9} {}", value?))));
    app.show(
        format!("{} on {}", event.kind, event.source),
        text.collect(),
    );
}

fn draw(app: &mut App, frame: &mut Frame<'_>, area: Rect) {
    let has_charts = !app.events.hides_charts && area.height >= 18 && app.log.is_loaded();
    let [above, list] = widgets::split_top(
        area,
        if has_charts {
            (area.height / 3).min(14)
        } else {
            0
        },
    );

    if has_charts {
        charts::draw(app, frame, above);
    }

    let tail = &app.events;
    let title = tail.held.map_or("Events".to_owned(), |held| {
        format!("Events, paused: {held} new; Space goes on")
    });
    let held = counted(app.log.numbers().count(), "event");

    let remark = if app.filter(Screen::Events).is_empty() {
        held
    } else {
        format!("{} of {held}", tail.matching.len())
    };

    let inner = widgets::pane(frame, list, &title, &remark);
    match (&tail.flaw, tail.rows()) {
        (Some(flaw), _) => widgets::empty_state(frame, inner, "The filter has a mistake.", flaw),
        (None, 0) if !app.log.numbers().is_empty() && tail.held.is_none() => {
            widgets::nothing_matches(frame, inner)
        }
        (None, 0) => draw_none(app, frame, inner),
        (None, rows) => {
            let mut cursor = tail.cursor;
            cursor.scroll_into_view(inner.height.saturating_sub(1).into(), rows);

            let events: Vec<&Event> = (cursor.top()..rows)
                .take(inner.height.into())
                .filter_map(|row| at_row(app, row))
                .collect();
            draw_rows(app, frame, inner, &events, Some(&mut cursor), rows);
            app.events.cursor = cursor;
        }
    }
}

fn draw_none(app: &App, frame: &mut Frame<'_>, area: Rect) {
    match app.log.is_loaded() {
        true => widgets::empty_state(
            frame,
            area,
            "No events yet.",
            "Dropped packets, logged rules and changes on hosts show here as they happen.",
        ),
        false => widgets::loading_or_error(frame, area, app.log.error.as_ref()),
    }
}

/// The newest few, for under the fleet.
pub(super) fn draw_latest(app: &App, frame: &mut Frame<'_>, area: Rect) {
    if area.is_empty() {
        return;
    }

    let inner = widgets::pane(frame, area, "Latest events", "more in 5 Events");
    let events: Vec<&Event> = app.log.newest_first().take(inner.height.into()).collect();
    match events.len() {
        0 => draw_none(app, frame, inner),
        rows => draw_rows(app, frame, inner, &events, None, rows),
    }
}

/// `events` are those from the top of the screen on.
fn draw_rows(
    app: &App,
    frame: &mut Frame<'_>,
    area: Rect,
    events: &[&Event],
    cursor: Option<&mut Cursor>,
    rows: usize,
) {
    let widest = |width: &dyn Fn(&Event) -> usize| {
        events.iter().map(|event| width(event)).max().unwrap_or(0)
    };
    let columns = [
        Column::fitted("TIME", widest(&|event| app.when(event.time).len()), 12),
        Column::fitted(
            "FIREWALL",
            widest(&|event| event.source.len()),
            area.width / 6,
        ),
        Column::fitted("WHAT", widest(&|event| what(event).0.len()).max(7), 12),
        Column::fill("DETAILS", 1),
        Column::fixed("COUNT", 5).right(),
    ];

    let top = cursor.as_ref().map_or(0, |cursor| cursor.top());
    widgets::table(frame, area, columns, cursor, rows, |row| {
        let Some(event) = events.get(row - top) else {
            return Default::default();
        };

        let (word, style) = what(event);
        [
            cell(app.when(event.time), theme::FAINT),
            cell(&event.source, theme::STRONG),
            cell(word, style),
            cell(details(event, area.width >= 110), theme::PLAIN),
            cell(
                if event.count > 1 {
                    short_count(event.count)
                } else {
                    String::new()
                },
                theme::PLAIN,
            ),
        ]
    });
}

fn what(event: &Event) -> (String, Style) {
    let style = match event.severity {
        Severity::Info => theme::ACCENT,
        Severity::Warning => theme::WARNING.patch(theme::STRONG),
        Severity::Error | Severity::Critical => theme::BAD.patch(theme::STRONG),
    };

    match &event.verdict {
        Some(verdict) if event.kind == Kind::Packet => {
            (verdict.clone(), theme::for_action(verdict))
        }
        _ => (event.kind.to_string(), style),
    }
}

/// Packets' parts line up. Where it is narrow, a host's own address is left out.
fn details(event: &Event, is_wide: bool) -> String {
    let (Kind::Packet, Some(service), Some(from), Some(to)) =
        (event.kind, &event.service, event.from, event.to)
    else {
        let description = event.description();
        let verdict = event
            .verdict
            .as_deref()
            .filter(|_| event.kind == Kind::Packet)
            .unwrap_or_default();

        return description
            .strip_prefix(verdict)
            .unwrap_or(&description)
            .trim_start()
            .to_owned();
    };

    let from = from.to_string();
    let to = to.to_string();
    let rule = event.rule_title().unwrap_or_default();
    match event.chain.as_deref() {
        _ if is_wide => format!("{service:12} from {from:18} to {to:18} by {rule}"),
        Some("input") => format!("{service:9} from {from:15} by {rule}"),
        Some("output") => format!("{service:9} to   {to:15} by {rule}"),
        _ => format!("{service:9} from {from} to {to} by {rule}"),
    }
}

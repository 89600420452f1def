//! Draws the fleet: the list, the selected firewall, and the latest events if there is room.

use std::collections::{BTreeMap, BTreeSet};

use protocol::event::Event;
use protocol::monitor::{Firewall, State};
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::{Line, Span};

use super::{FleetView, SortOrder, details};
use crate::client::wording::counted;
use crate::ui::context::Context;
use crate::ui::ids::FirewallId;
use crate::ui::theme;
use crate::ui::views::{event_table, placeholder};
use crate::ui::widgets::{self, Column, cell, short_count, to_u16, widest};

/// The border, the summary, a gap and the headings.
const TABLE_EXTRA_ROWS: u16 = 5;
const MIN_EVENT_ROWS: u16 = 5;

const HOW_TO_ADD: &str = "\nTo add one, get a join token:\n    admin-tui firewall add ID\nand use it on the host:\n    firewall-agent enroll --token-file FILE\nIt then shows here by itself.";

pub(super) fn draw(view: &mut FleetView, frame: &mut Frame<'_>, area: Rect, context: &Context) {
    let firewalls = &context.fleet.firewalls;
    if firewalls.items().is_empty() {
        let inner = widgets::pane(frame, area, "Fleet", "");
        return match firewalls.value {
            None => placeholder::loading_or_error(frame, inner, firewalls.error.as_ref()),
            Some(_) => placeholder::empty(
                frame,
                inner,
                "There are no firewalls that you may see.",
                HOW_TO_ADD,
            ),
        };
    }

    let [list, selection, events] = divide(area, firewalls.items().len());
    draw_list(view, frame, list, context);

    match view.selected(context) {
        Some(firewall) => {
            let text = details::summary(firewall, context);
            widgets::details(frame, selection, &firewall.id, &text);
        }
        None => widgets::details(frame, selection, "Firewall", &[]),
    }

    if !events.is_empty() {
        draw_latest_events(frame, events, context);
    }
}

/// The events get the rows that the list leaves, and on a tall screen at least a quarter.
fn divide(area: Rect, firewalls: usize) -> [Rect; 3] {
    let details_height = if area.height >= 30 { 5 } else { 4 };
    let list_height = to_u16(firewalls).saturating_add(TABLE_EXTRA_ROWS);

    let mut events_height = area
        .height
        .saturating_sub(list_height)
        .saturating_sub(details_height);
    if area.height >= 36 {
        events_height = events_height.max(area.height / 4);
    }
    if events_height < MIN_EVENT_ROWS {
        events_height = 0;
    }

    area.layout(&Layout::vertical([
        Constraint::Fill(1),
        Constraint::Length(details_height),
        Constraint::Length(events_height),
    ]))
}

fn draw_list(view: &mut FleetView, frame: &mut Frame<'_>, area: Rect, context: &Context) {
    let all = context.fleet.all();
    let mut remark = counted(all.len(), "firewall");
    if view.list.rows.len() < all.len() {
        remark = format!("{} of {remark}", view.list.rows.len());
    }
    if !view.marked.is_empty() {
        remark += &format!(", {} marked", view.marked.len());
    }

    let inner = widgets::pane(frame, area, "Fleet", &remark);
    let [top, table] = widgets::split_top(inner, 2);
    frame.render_widget(state_counts(all), top);
    if view.list.rows.is_empty() {
        return placeholder::nothing_matches(frame, table);
    }

    let heading = |text: &str, order: SortOrder| {
        let arrow = if view.order == order { "▾" } else { "" };
        format!("{text}{arrow}")
    };
    let id = heading("  ID", SortOrder::Id);
    let state = heading("STATE", SortOrder::State);
    let revision = heading("REV", SortOrder::Revision);
    let drops = heading("DROPS, 5m", SortOrder::Drops);

    let buckets_per_bar = match table.width {
        130.. => 1,
        90.. => 2,
        _ => 3,
    };
    let columns = [
        Column::fitted(
            &id,
            widest(all, |firewall| firewall.id.len()) + 2,
            table.width / 4,
        ),
        Column::fixed("LINK", 9),
        Column::fixed(&state, 12),
        Column::fixed(&revision, 4).min_table_width(50),
        Column::fixed(&drops, 30 / buckets_per_bar).min_table_width(60),
        Column::fixed("", 5).min_table_width(60),
        Column::fill("LABELS", 3),
        Column::fill("ADDRESSES", 2).min_table_width(110),
        Column::fixed("AGENT", 7).min_table_width(140),
    ];

    view.list.draw(frame, table, columns, |index| {
        let firewall = &all[index];
        let drops = context.events.drops(&firewall.id);
        let bars: Vec<u64> = drops
            .chunks(buckets_per_bar.into())
            .map(widgets::sum)
            .collect();
        cells(firewall, &view.marked, &bars)
    });
}

fn cells(firewall: &Firewall, marked: &BTreeSet<FirewallId>, drops: &[u64]) -> [Span<'static>; 9] {
    let id = if marked.contains(&FirewallId::new(&firewall.id)) {
        cell(format!("■ {}", firewall.id), theme::TITLE)
    } else {
        cell(format!("  {}", firewall.id), theme::STRONG)
    };
    let link = if firewall.online {
        cell("● online", theme::GOOD)
    } else {
        cell("○ offline", theme::BAD)
    };

    let (sign, state_style) = details::sign_and_style(firewall.state);
    let state = format!("{sign} {}", details::state_name(firewall.state));
    let revision = firewall
        .revision
        .map_or("-".to_owned(), |revision| revision.to_string());

    let total = widgets::sum(drops);
    let (chart_style, total_style) = match total {
        0 => (theme::FAINT, theme::FAINT),
        _ => (theme::ACCENT, theme::PLAIN),
    };

    [
        id,
        link,
        cell(state, state_style),
        cell(revision, theme::PLAIN),
        cell(widgets::sparkline(drops), chart_style),
        cell(short_count(total), total_style),
        cell(details::labels(firewall), theme::PLAIN),
        cell(details::addresses(firewall), theme::PLAIN),
        cell(
            firewall.version.as_deref().unwrap_or_default(),
            theme::FAINT,
        ),
    ]
}

/// How many firewalls are in each state. What is wrong comes first, since the line may not fit.
fn state_counts(all: &[Firewall]) -> Line<'static> {
    let mut counts: BTreeMap<State, usize> = BTreeMap::new();
    for firewall in all {
        *counts.entry(firewall.state).or_default() += 1;
    }

    let offline = all.iter().filter(|firewall| !firewall.online).count();
    let link = match offline {
        0 => cell("● all online", theme::GOOD),
        _ => cell(format!("○ {offline} offline"), theme::BAD),
    };

    let mut line = Line::from_iter([Span::raw("  "), link]);
    for (state, count) in counts {
        let (sign, style) = details::sign_and_style(state);
        let text = format!("{sign} {count} {}", details::state_name(state));
        line.extend([Span::raw("  "), cell(text, style)]);
    }

    line
}

fn draw_latest_events(frame: &mut Frame<'_>, area: Rect, context: &Context) {
    let inner = widgets::pane(frame, area, "Latest events", "more in 5 Events");
    let events: Vec<&Event> = context
        .events
        .newest_first()
        .take(inner.height.into())
        .collect();

    match events.len() {
        0 => event_table::draw_empty(frame, inner, context),
        rows => event_table::draw(frame, inner, &events, None, rows, context),
    }
}

//! How an event is shown as a row, in the events view and under the fleet.

use protocol::event::{Event, Kind, Severity};
use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::text::Span;

use super::placeholder;
use crate::ui::context::Context;
use crate::ui::theme;
use crate::ui::widgets::{self, Column, Cursor, cell, short_count, widest};

/// A narrower table leaves out the firewall's own address.
const WIDTH_FOR_BOTH_ADDRESSES: u16 = 110;

/// Draws a table of `rows` events, of which `visible` are those from the top of the screen on.
pub(super) fn draw(
    frame: &mut Frame<'_>,
    area: Rect,
    visible: &[&Event],
    cursor: Option<&mut Cursor>,
    rows: usize,
    context: &Context,
) {
    let time_width = widest(visible, |event| context.format_time(event.time).len());
    let source_width = widest(visible, |event| event.source.len());
    let label_width = widest(visible, |event| label(event).content.len());
    let columns = [
        Column::fitted("TIME", time_width, 12),
        Column::fitted("FIREWALL", source_width, area.width / 6),
        Column::fitted("WHAT", label_width.max(7), 12),
        Column::fill("DETAILS", 1),
        Column::fixed("COUNT", 5).right(),
    ];

    let top = cursor.as_ref().map_or(0, |cursor| cursor.top());
    widgets::table(frame, area, columns, cursor, rows, |row| {
        let Some(event) = visible.get(row - top) else {
            return Default::default();
        };

        let count = match event.count {
            0 | 1 => String::new(),
            count => short_count(count),
        };
        [
            cell(context.format_time(event.time), theme::FAINT),
            cell(&event.source, theme::STRONG),
            label(event),
            cell(details(event, area.width), theme::PLAIN),
            cell(count, theme::PLAIN),
        ]
    });
}

/// Says why there are no events.
pub(super) fn draw_empty(frame: &mut Frame<'_>, area: Rect, context: &Context) {
    if context.events.is_loaded() {
        let advice = "Dropped packets, logged rules and changes on hosts show here as they happen.";
        placeholder::empty(frame, area, "No events yet.", advice);
    } else {
        placeholder::loading_or_error(frame, area, context.events.error.as_ref());
    }
}

/// A packet's verdict, or any other event's kind.
fn label(event: &Event) -> Span<'static> {
    if let Some(verdict) = packet_verdict(event) {
        return cell(verdict, theme::for_action(verdict));
    }

    let style = match event.severity {
        Severity::Info => theme::ACCENT,
        Severity::Warning => theme::WARNING.patch(theme::STRONG),
        Severity::Error | Severity::Critical => theme::BAD.patch(theme::STRONG),
    };
    cell(event.kind.to_string(), style)
}

fn packet_verdict(event: &Event) -> Option<&str> {
    match event.kind {
        Kind::Packet => event.verdict.as_deref(),
        _ => None,
    }
}

/// A packet's parts, padded so that they line up, or any other event's description.
fn details(event: &Event, table_width: u16) -> String {
    let (Kind::Packet, Some(service), Some(from), Some(to)) =
        (event.kind, &event.service, event.from, event.to)
    else {
        // The verdict has a column of its own.
        let description = event.description();
        let verdict = packet_verdict(event).unwrap_or_default();
        let rest = description.strip_prefix(verdict).unwrap_or(&description);
        return rest.trim_start().to_owned();
    };

    let from = from.to_string();
    let to = to.to_string();
    let rule = event.rule_title().unwrap_or_default();
    if table_width >= WIDTH_FOR_BOTH_ADDRESSES {
        return format!("{service:12} from {from:18} to {to:18} by {rule}");
    }

    match event.chain.as_deref() {
        Some("input") => format!("{service:9} from {from:15} by {rule}"),
        Some("output") => format!("{service:9} to   {to:15} by {rule}"),
        _ => format!("{service:9} from {from} to {to} by {rule}"),
    }
}

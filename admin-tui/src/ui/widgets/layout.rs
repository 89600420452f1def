//! Panes, popups, and ways to divide an area.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Margin, Rect};
use ratatui::style::Style;
use ratatui::text::Line;
use ratatui::widgets::{Block, BorderType, Clear, Padding};

use super::{cell, paragraph, truncate};
use crate::ui::theme;

/// A popup's border and padding, on both sides together.
const POPUP_EDGES: u16 = 4;

/// Draws a titled box, and returns the area inside it.
pub(crate) fn pane(frame: &mut Frame<'_>, area: Rect, title: &str, remark: &str) -> Rect {
    let title = truncate(
        cell(format!(" {title} "), theme::TITLE),
        area.width.saturating_sub(2),
    );

    let remark = cell(format!(" {remark} "), theme::FAINT);
    let has_room = remark.width() > 2 && title.width() + remark.width() + 2 < area.width.into();
    let mut block = boxed(theme::FAINT).title(title);
    if has_room {
        block = block.title(Line::from(remark).right_aligned());
    }

    frame.render_widget(&block, area);
    block.inner(area)
}

fn boxed(style: Style) -> Block<'static> {
    Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(style)
        .padding(Padding::horizontal(1))
}

/// A pane that holds a few lines about the selection.
pub(crate) fn details(frame: &mut Frame<'_>, area: Rect, title: &str, text: &[(Style, String)]) {
    let inner = pane(frame, area, title, "");
    paragraph(frame, inner, text);
}

/// The inner width of a popup that would like to be `wanted` wide.
pub(crate) fn popup_width(area: Rect, wanted: u16) -> u16 {
    let most = area.width.saturating_sub(POPUP_EDGES);
    // A sliver of the view on either side would only be clutter.
    if wanted + 12 > most { most } else { wanted }
}

/// Draws a box in the middle, of this inner size if there is room, and returns the area inside it.
pub(crate) fn popup(
    frame: &mut Frame<'_>,
    area: Rect,
    title: &str,
    width: u16,
    height: u16,
) -> Rect {
    let outer = area.centered(
        Constraint::Length(width + POPUP_EDGES),
        Constraint::Length(height.saturating_add(2)),
    );

    let block =
        boxed(theme::ACCENT).title(truncate(cell(format!(" {title} "), theme::TITLE), width));
    frame.render_widget(Clear, outer.outer(Margin::new(1, 0)).intersection(area));
    frame.render_widget(&block, outer);
    block.inner(outer)
}

/// Greys out what is stale or behind a dialog.
pub(crate) fn dim(frame: &mut Frame<'_>, area: Rect) {
    frame
        .buffer_mut()
        .set_style(area, Style::reset().patch(theme::FAINT));
}

/// The area without a column on either side.
pub(crate) fn inset(area: Rect) -> Rect {
    area.inner(Margin::new(1, 0))
}

/// The area without its last rows, and those rows.
pub(crate) fn split_bottom(area: Rect, rows: u16) -> [Rect; 2] {
    area.layout(&Layout::vertical([
        Constraint::Fill(1),
        Constraint::Length(rows),
    ]))
}

/// The area's first rows, and the rest.
pub(crate) fn split_top(area: Rect, rows: u16) -> [Rect; 2] {
    area.layout(&Layout::vertical([
        Constraint::Length(rows),
        Constraint::Fill(1),
    ]))
}

//! A table that builds only the rows that are on the screen.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::{Line, Span};

use super::{cell, to_u16, truncate};
use crate::ui::theme;

/// A move of a cursor or of a scroll position. Positive is down.
#[derive(Clone, Copy)]
pub(crate) enum Motion {
    Rows(isize),
    Pages(isize),
}

impl Motion {
    pub(crate) const UP: Self = Self::Rows(-1);
    pub(crate) const DOWN: Self = Self::Rows(1);
    pub(crate) const TOP: Self = Self::Rows(isize::MIN);
    pub(crate) const END: Self = Self::Rows(isize::MAX);

    pub(super) fn applied_to(self, row: usize, page: usize) -> usize {
        row.saturating_add_signed(match self {
            Self::Rows(rows) => rows,
            Self::Pages(pages) => pages * page.max(1) as isize,
        })
    }
}

/// The selected row of a table, and how far it is scrolled.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    pub(crate) selected: usize,
    top: usize,
    /// How many rows the last frame had room for.
    page: usize,
}

impl Cursor {
    pub(crate) fn scroll(&mut self, motion: Motion, rows: usize) {
        self.select(motion.applied_to(self.selected, self.page), rows);
    }

    pub(crate) fn select(&mut self, row: usize, rows: usize) {
        self.selected = row.min(rows.saturating_sub(1));
    }

    /// The first row on the screen, as of the last frame.
    pub(crate) fn top(&self) -> usize {
        self.top
    }

    /// Scrolls so that the selection is among `page` rows.
    pub(crate) fn scroll_into_view(&mut self, page: usize, rows: usize) {
        self.select(self.selected, rows);
        self.page = page;
        let lowest = (self.selected + 1).saturating_sub(page.max(1));
        self.top = self
            .top
            .min(rows.saturating_sub(page))
            .clamp(lowest, self.selected);
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Column<'a> {
    title: &'a str,
    width: Constraint,
    is_right_aligned: bool,
    /// It is left out of a narrower table.
    min_table_width: u16,
}

impl<'a> Column<'a> {
    pub(crate) const fn fixed(title: &'a str, width: u16) -> Self {
        Self {
            title,
            width: Constraint::Length(width),
            is_right_aligned: false,
            min_table_width: 0,
        }
    }

    /// As wide as `widest` or its title, up to `max_width`.
    pub(crate) fn fitted(title: &'a str, widest: usize, max_width: u16) -> Self {
        Self::fixed(
            title,
            to_u16(widest.max(title.chars().count())).min(max_width),
        )
    }

    /// Takes a share of the width that the other columns leave.
    pub(crate) const fn fill(title: &'a str, share: u16) -> Self {
        Self {
            width: Constraint::Fill(share),
            ..Self::fixed(title, 0)
        }
    }

    pub(crate) const fn right(self) -> Self {
        Self {
            is_right_aligned: true,
            ..self
        }
    }

    pub(crate) const fn min_table_width(self, min_table_width: u16) -> Self {
        Self {
            min_table_width,
            ..self
        }
    }
}

/// The greatest length among the items, for [`Column::fitted`].
pub(crate) fn widest<T>(items: &[T], length: impl Fn(&T) -> usize) -> usize {
    items.iter().map(length).max().unwrap_or(0)
}

/// Draws a table of `rows` rows, calling `row` for the cells of each visible one.
///
/// Without a cursor it shows the first rows, and none is selected.
pub(crate) fn table<const N: usize>(
    frame: &mut Frame<'_>,
    area: Rect,
    columns: [Column<'_>; N],
    cursor: Option<&mut Cursor>,
    rows: usize,
    row: impl Fn(usize) -> [Span<'static>; N],
) {
    if area.is_empty() {
        return;
    }

    let layout = RowLayout::new(&columns, area);
    let heading = theme::FAINT.patch(theme::STRONG);
    layout.draw(
        frame,
        area.y,
        &mut columns.map(|column| cell(column.title, heading)),
    );

    let body = Rect {
        y: area.y + 1,
        height: area.height - 1,
        ..area
    };
    let page = usize::from(body.height);
    let (top, selected) = match cursor {
        Some(cursor) => {
            cursor.scroll_into_view(page, rows);
            (cursor.top, Some(cursor.selected))
        }
        None => (0, None),
    };

    for (y, index) in (body.y..).zip(top..rows.min(top + page)) {
        layout.draw(frame, y, &mut row(index));
        if selected == Some(index) {
            let line = Rect::new(area.x.saturating_sub(1), y, area.width + 2, 1);
            frame.render_widget(Span::raw("▸"), line);
            frame.buffer_mut().set_style(line, theme::SELECTED);
        }
    }

    if selected.is_some() {
        scrollbar(frame, body, top, rows);
    }
}

/// Where each column goes, for those that the table has room for.
struct RowLayout(Vec<PlacedColumn>);

struct PlacedColumn {
    index: usize,
    area: Rect,
    is_right_aligned: bool,
}

impl RowLayout {
    fn new(columns: &[Column<'_>], area: Rect) -> Self {
        let shown: Vec<usize> = (0..columns.len())
            .filter(|&index| area.width >= columns[index].min_table_width)
            .collect();

        let gap = if area.width >= 100 { 2 } else { 1 };
        let widths = shown.iter().map(|&index| columns[index].width);
        let areas = Layout::horizontal(widths).spacing(gap).split(area);

        let placed = shown
            .into_iter()
            .zip(areas.iter())
            .map(|(index, &area)| PlacedColumn {
                index,
                area,
                is_right_aligned: columns[index].is_right_aligned,
            });
        Self(placed.collect())
    }

    /// Draws one row, taking the text out of `cells`.
    fn draw(&self, frame: &mut Frame<'_>, y: u16, cells: &mut [Span<'static>]) {
        for column in &self.0 {
            let text = std::mem::take(&mut cells[column.index]);
            let mut line = Line::from(truncate(text, column.area.width));
            if column.is_right_aligned {
                line = line.right_aligned();
            }

            frame.render_widget(line, Rect::new(column.area.x, y, column.area.width, 1));
        }
    }
}

/// Marks on the border to the right of `area` which part of the rows it shows.
pub(super) fn scrollbar(frame: &mut Frame<'_>, area: Rect, top: usize, rows: usize) {
    let page = usize::from(area.height);
    if rows <= page || page == 0 {
        return;
    }

    let length = (page * page / rows).max(1);
    let start = (top * (page - length)).div_ceil(rows - page);
    for y in (start..start + length).map(|row| area.y + to_u16(row)) {
        if let Some(cell) = frame.buffer_mut().cell_mut((area.right() + 1, y)) {
            cell.set_symbol("┃").set_style(theme::ACCENT);
        }
    }
}

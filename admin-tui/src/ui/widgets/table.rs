//! A table that builds only the rows that are on the screen.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::{Line, Span};

use super::{cell, to_u16, truncate};
use crate::ui::theme;

#[derive(Clone, Copy)]
pub(crate) enum Motion {
    Rows(isize),
    Pages(isize),
}

impl Motion {
    pub(super) fn applied_to(self, place: usize, page: usize) -> usize {
        place.saturating_add_signed(match self {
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

    /// As wide as `widest` or its title, up to `most`.
    pub(crate) fn fitted(title: &'a str, widest: usize, most: u16) -> Self {
        Self::fixed(title, to_u16(widest.max(title.chars().count())).min(most))
    }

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

    let shown = || {
        columns
            .iter()
            .enumerate()
            .filter(|(_, column)| area.width >= column.min_table_width)
    };

    let gap = if area.width >= 100 { 2 } else { 1 };
    let places = Layout::horizontal(shown().map(|(_, column)| column.width))
        .spacing(gap)
        .split(area);

    let draw = |frame: &mut Frame<'_>, y: u16, mut cells: [Span<'static>; N]| {
        for ((index, column), place) in shown().zip(places.iter()) {
            let line = Line::from(truncate(std::mem::take(&mut cells[index]), place.width));
            let line = if column.is_right_aligned {
                line.right_aligned()
            } else {
                line
            };

            frame.render_widget(
                line,
                Rect {
                    y,
                    height: 1,
                    ..*place
                },
            );
        }
    };

    draw(
        frame,
        area.y,
        columns.map(|column| cell(column.title, theme::FAINT.patch(theme::STRONG))),
    );

    let page = usize::from(area.height - 1);
    let (top, selected) = cursor.map_or((0, None), |cursor| {
        cursor.scroll_into_view(page, rows);
        (cursor.top, Some(cursor.selected))
    });

    for (y, index) in (area.y + 1..).zip(top..rows.min(top + page)) {
        draw(frame, y, row(index));
        if selected == Some(index) {
            let line = Rect::new(area.x.saturating_sub(1), y, area.width + 2, 1);
            frame.render_widget(Span::raw("▸"), line);
            frame.buffer_mut().set_style(line, theme::SELECTED);
        }
    }

    if selected.is_some() {
        scrollbar(
            frame,
            Rect {
                y: area.y + 1,
                height: area.height - 1,
                ..area
            },
            top,
            rows,
        );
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

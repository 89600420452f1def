//! The parts that views are made of.

mod form;
mod input;
mod pager;
mod table;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Margin, Rect};
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, BorderType, Clear, Padding};
use space::{Error, ErrorKind};
use unicode_truncate::UnicodeTruncateStr;

pub(super) use self::form::{Field, Form, FormEvent, list_items};
pub(super) use self::input::TextInput;
pub(super) use self::pager::{Pager, Text, paragraph, wrap};
pub(super) use self::table::{Column, Cursor, Motion, table};
use super::theme;

/// A popup's border and padding, on both sides together.
const POPUP_EDGES: u16 = 4;

/// Text for one line.
pub(super) fn cell(text: impl AsRef<str>, style: Style) -> Span<'static> {
    Span::styled(
        text::printable(&text.as_ref().replace('\n', " ")).into_owned(),
        style,
    )
}

/// Cuts it to a width, with a sign that it was cut.
pub(super) fn truncate(span: Span<'_>, width: u16) -> Span<'_> {
    if span.width() <= width.into() {
        return span;
    }
    let (start, _) = span
        .content
        .unicode_truncate(width.saturating_sub(1).into());
    Span::styled(format!("{start}…"), span.style)
}

/// Draws a titled box, and gives its inside.
pub(super) fn pane(frame: &mut Frame<'_>, area: Rect, title: &str, remark: &str) -> Rect {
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
pub(super) fn details(frame: &mut Frame<'_>, area: Rect, title: &str, text: &[(Style, String)]) {
    let inner = pane(frame, area, title, "");
    paragraph(frame, inner, text);
}

/// The inner width of a popup that would like to be `wanted` wide.
pub(super) fn popup_width(area: Rect, wanted: u16) -> u16 {
    let most = area.width.saturating_sub(POPUP_EDGES);
    // A sliver of the view on either side would only be clutter.
    if wanted + 12 > most { most } else { wanted }
}

/// Draws a box in the middle, of this inner size if there is room, and gives its inside.
pub(super) fn popup(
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
pub(super) fn dim(frame: &mut Frame<'_>, area: Rect) {
    frame
        .buffer_mut()
        .set_style(area, Style::reset().patch(theme::FAINT));
}

pub(super) fn inset(area: Rect) -> Rect {
    area.inner(Margin::new(1, 0))
}

/// The area without its last rows, and those rows.
pub(super) fn split_bottom(area: Rect, rows: u16) -> [Rect; 2] {
    area.layout(&Layout::vertical([
        Constraint::Fill(1),
        Constraint::Length(rows),
    ]))
}

/// The area's first rows, and the rest.
pub(super) fn split_top(area: Rect, rows: u16) -> [Rect; 2] {
    area.layout(&Layout::vertical([
        Constraint::Length(rows),
        Constraint::Fill(1),
    ]))
}

/// Stands in for data that is not there: what happened, and what to do.
pub(super) fn centred_text(frame: &mut Frame<'_>, area: Rect, text: &[(Style, String)]) {
    let width = area.width.min(66);
    let lines = wrap(text, width);
    let widest = lines.iter().map(Line::width).max().unwrap_or(0);
    let middle = area.centered(
        Constraint::Length(to_u16(widest)),
        Constraint::Length(to_u16(lines.len())),
    );
    frame.render_widget(ratatui::text::Text::from(lines), middle);
}

pub(super) fn empty_state(frame: &mut Frame<'_>, area: Rect, what: &str, next: &str) {
    centred_text(
        frame,
        area,
        &[
            (theme::STRONG, what.to_owned()),
            (theme::PLAIN, next.to_owned()),
        ],
    );
}

pub(super) fn nothing_matches(frame: &mut Frame<'_>, area: Rect) {
    empty_state(frame, area, "Nothing matches the filter.", "Esc clears it.");
}

/// Says that an answer is on its way, or why there is none.
pub(super) fn loading_or_error(frame: &mut Frame<'_>, area: Rect, error: Option<&Error>) {
    let Some(error) = error else {
        return centred_text(frame, area, &[(theme::FAINT, "Loading…".to_owned())]);
    };

    let mut text = error_text(error);
    text.push((
        theme::FAINT,
        match error.kind() {
            ErrorKind::Unreachable => {
                "Check the network and that `smc serve` runs. This view fills by itself."
            }
            _ => "r asks again.",
        }
        .to_owned(),
    ));

    centred_text(frame, area, &text);
}

pub(super) fn error_text(error: &Error) -> Text {
    let said = error.to_string();
    match error.kind() {
        ErrorKind::Denied => vec![
            (
                theme::BAD,
                "The access policy does not allow you this.".to_owned(),
            ),
            // What follows is advice for the command line.
            (
                theme::PLAIN,
                said.split("; `admin-tui")
                    .next()
                    .unwrap_or_default()
                    .to_owned(),
            ),
            (
                theme::PLAIN,
                "7 Access shows what you may do; whoever keeps the policy can grant more."
                    .to_owned(),
            ),
        ],
        ErrorKind::Unauthenticated => {
            vec![(
                theme::WARNING,
                "Your login ended before the answer came. Try again.".to_owned(),
            )]
        }
        ErrorKind::Unreachable => {
            vec![
                (theme::BAD, "The SMC cannot be reached.".to_owned()),
                (theme::PLAIN, said),
            ]
        }
        _ => vec![(theme::BAD, said)],
    }
}

/// A filter's words. All must be in a text, but for those that begin with `!`, which must not.
#[derive(Default)]
pub(super) struct WordFilter(Vec<(bool, String)>);

impl WordFilter {
    pub(super) fn new(filter: &str) -> Self {
        let read = |word: &str| {
            (
                !word.starts_with('!'),
                word.trim_start_matches('!').to_lowercase(),
            )
        };

        Self(
            filter
                .split_whitespace()
                .map(read)
                .filter(|(_, word)| !word.is_empty())
                .collect(),
        )
    }

    pub(super) fn matches_lowercase(&self, text: &str) -> bool {
        self.0
            .iter()
            .all(|(wanted, word)| text.contains(word) == *wanted)
    }

    /// The places of the items whose text matches.
    pub(super) fn select<T>(&self, items: &[T], text: impl Fn(&T) -> String) -> Vec<usize> {
        let matches =
            |item: &T| self.0.is_empty() || self.matches_lowercase(&text(item).to_lowercase());
        (0..items.len())
            .filter(|&place| matches(&items[place]))
            .collect()
    }
}

/// One character for each value, as high as its share of the greatest.
pub(super) fn sparkline(values: &[u64]) -> String {
    // Without the full block, which would touch the row above.
    const BARS: [char; 7] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇'];

    let most = u128::from(values.iter().copied().max().unwrap_or(0));
    let bar = |&value: &u64| match value {
        0 => '·',
        _ => BARS[((u128::from(value) * 7).div_ceil(most) - 1) as usize],
    };

    values.iter().map(bar).collect()
}

pub(super) fn sum(values: &[u64]) -> u64 {
    values
        .iter()
        .fold(0, |sum, &value| sum.saturating_add(value))
}

/// A count in at most five characters.
pub(super) fn short_count(count: u64) -> String {
    let mut count = count;
    let mut units = ["", "k", "M", "G", "T", "P"].into_iter();
    while count >= 10_000 {
        count /= 1000;
        units.next();
    }
    format!("{count}{}", units.next().unwrap_or_default())
}

/// A length of time in its largest unit.
pub(super) fn short_duration(seconds: i64) -> String {
    match seconds.max(0) {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

pub(super) fn to_u16(size: usize) -> u16 {
    size.try_into().unwrap_or(u16::MAX)
}

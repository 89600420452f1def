//! Text that wraps and scrolls.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use unicode_truncate::UnicodeTruncateStr;

use super::table::scrollbar;
use super::{Motion, cell, to_u16, truncate};

/// Paragraphs, each in one style.
pub(crate) type Text = Vec<(Style, String)>;

#[derive(Default)]
pub(crate) struct Pager {
    text: Text,
    /// The text as it was last wrapped, and to what width.
    wrapped: Option<(u16, Vec<Line<'static>>)>,
    /// The first line on the screen.
    top: usize,
    /// How many lines the last frame had room for.
    page: usize,
}

impl Pager {
    pub(crate) fn new(text: Text) -> Self {
        Self {
            text,
            ..Self::default()
        }
    }

    /// Replaces the text, and keeps the scroll position.
    pub(crate) fn replace(&mut self, text: Text) {
        self.text = text;
        self.wrapped = None;
    }

    pub(crate) fn scroll(&mut self, motion: Motion) {
        self.top = motion.applied_to(self.top, self.page);
    }

    pub(crate) fn height(&mut self, width: u16) -> u16 {
        to_u16(self.lines(width).len())
    }

    /// How many lines were below the screen in the last frame.
    pub(crate) fn lines_below(&self) -> usize {
        self.wrapped.as_ref().map_or(0, |(_, lines)| {
            lines
                .len()
                .saturating_sub(self.top.saturating_add(self.page))
        })
    }

    pub(crate) fn draw(&mut self, frame: &mut Frame<'_>, area: Rect) {
        let rows = self.lines(area.width).len();
        self.page = area.height.into();
        self.top = self.top.min(rows.saturating_sub(self.page));

        let top = self.top;
        for (line, row) in self.lines(area.width)[top..].iter().zip(area.rows()) {
            frame.render_widget(line, row);
        }

        scrollbar(frame, area, top, rows);
    }

    fn lines(&mut self, width: u16) -> &[Line<'static>] {
        self.wrapped.take_if(|(wrapped_to, _)| *wrapped_to != width);
        let (_, lines) = self
            .wrapped
            .get_or_insert_with(|| (width, wrap(&self.text, width)));
        lines
    }
}

/// Draws as much as fits, with an ellipsis if there is more.
pub(crate) fn paragraph(frame: &mut Frame<'_>, area: Rect, text: &[(Style, String)]) {
    let mut lines = wrap(text, area.width);
    if lines.len() > area.height.into() {
        lines.truncate(area.height.into());
        if let Some(last) = lines.last_mut().and_then(|line| line.spans.first_mut()) {
            *last = truncate(
                Span::styled(format!("{} …", last.content), last.style),
                area.width,
            );
        }
    }

    frame.render_widget(ratatui::text::Text::from(lines), area);
}

/// Breaks text into lines of at most this width, at spaces where it can.
pub(crate) fn wrap(text: &[(Style, String)], width: u16) -> Vec<Line<'static>> {
    let width = usize::from(width).max(8);

    let mut lines = Vec::new();
    for (style, paragraph) in text {
        for line in paragraph.split('\n') {
            wrap_line(line, *style, width, &mut lines);
        }
    }

    lines
}

/// A line that is indented or has a bullet continues under its own text.
fn wrap_line(line: &str, style: Style, width: usize, lines: &mut Vec<Line<'static>>) {
    let line = text::printable(&line.replace('\t', "    ")).into_owned();
    let hanging = line.len() - line.trim_start_matches([' ', '+', '-', '~', '•']).len();
    let mut rest = line.as_str();
    let mut indent = 0;

    loop {
        let (mut head, _) = rest.unicode_truncate(width - indent);
        let cuts_a_word = head.len() < rest.len() && !rest[head.len()..].starts_with(' ');
        if cuts_a_word {
            let space = head.rfind(' ').filter(|&space| space > head.len() / 3);
            head = &rest[..space.unwrap_or(head.len())];
        }
        if head.is_empty() {
            head = &rest[..rest.ceil_char_boundary(1)];
        }

        lines.push(Line::from(cell(format!("{:indent$}{head}", ""), style)));

        rest = rest[head.len()..].trim_start();
        indent = hanging.min(width / 2);
        if rest.is_empty() {
            break;
        }
    }
}

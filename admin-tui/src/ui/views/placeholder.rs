//! What a view shows in place of data that is not there: what happened, and what to do.

use ratatui::Frame;
use ratatui::layout::{Constraint, Rect};
use ratatui::style::Style;
use ratatui::text::Text;
use space::{Error, ErrorKind};

use crate::ui::widgets::{to_u16, widest, wrap};
use crate::ui::{describe, theme};

const MAX_WIDTH: u16 = 66;

pub(super) fn empty(frame: &mut Frame<'_>, area: Rect, headline: &str, advice: &str) {
    let text = [
        (theme::STRONG, headline.to_owned()),
        (theme::PLAIN, advice.to_owned()),
    ];
    draw_centred(frame, area, &text);
}

pub(super) fn nothing_matches(frame: &mut Frame<'_>, area: Rect) {
    empty(frame, area, "Nothing matches the filter.", "Esc clears it.");
}

/// Says that an answer is on its way, or why there is none.
pub(super) fn loading_or_error(frame: &mut Frame<'_>, area: Rect, error: Option<&Error>) {
    let Some(error) = error else {
        return draw_centred(frame, area, &[(theme::FAINT, "Loading…".to_owned())]);
    };

    let advice = match error.kind() {
        ErrorKind::Unreachable => {
            "Check the network and that `smc serve` runs. This view fills by itself."
        }
        _ => "r asks again.",
    };

    let mut text = describe::error(error);
    text.push((theme::FAINT, advice.to_owned()));
    draw_centred(frame, area, &text);
}

fn draw_centred(frame: &mut Frame<'_>, area: Rect, text: &[(Style, String)]) {
    let lines = wrap(text, area.width.min(MAX_WIDTH));
    let middle = area.centered(
        Constraint::Length(to_u16(widest(&lines, |line| line.width()))),
        Constraint::Length(to_u16(lines.len())),
    );
    frame.render_widget(Text::from(lines), middle);
}

//! Pieces of text for one line.

use ratatui::style::Style;
use ratatui::text::Span;
use unicode_truncate::UnicodeTruncateStr;

/// Styled text, without line breaks and control characters.
pub(crate) fn cell(text: impl AsRef<str>, style: Style) -> Span<'static> {
    let line = text.as_ref().replace('\n', " ");
    Span::styled(text::printable(&line).into_owned(), style)
}

/// Cuts a span to a width, with an ellipsis if it was longer.
pub(crate) fn truncate(span: Span<'_>, width: u16) -> Span<'_> {
    if span.width() <= width.into() {
        return span;
    }

    let room = width.saturating_sub(1).into();
    let (start, _) = span.content.unicode_truncate(room);
    Span::styled(format!("{start}…"), span.style)
}

//! Colours. They are mid tones, which show on light and on dark; none carries a meaning alone.

use ratatui::buffer::Buffer;
use ratatui::style::{Color, Modifier, Style};

use crate::client::wording::Tone;

pub(super) const PLAIN: Style = Style::new();
pub(super) const STRONG: Style = Style::new().add_modifier(Modifier::BOLD);
pub(super) const FAINT: Style = Style::new().fg(Color::Indexed(244));
pub(super) const ACCENT: Style = Style::new().fg(Color::Indexed(32));
pub(super) const TITLE: Style = ACCENT.add_modifier(Modifier::BOLD);
pub(super) const GOOD: Style = Style::new().fg(Color::Indexed(29));
pub(super) const WARNING: Style = Style::new().fg(Color::Indexed(136));
pub(super) const BAD: Style = Style::new().fg(Color::Indexed(167));
pub(super) const SELECTED: Style = Style::new().fg(Color::Indexed(231)).bg(Color::Indexed(24));
pub(super) const ALARM: Style = Style::new().fg(Color::Indexed(231)).bg(Color::Indexed(124));

pub(super) fn for_tone(tone: Tone) -> Style {
    match tone {
        Tone::Heading => STRONG,
        Tone::Allowed => GOOD,
        Tone::Blocked => BAD,
        Tone::Warning => WARNING,
        Tone::Plain => PLAIN,
        Tone::Faint => FAINT,
    }
}

pub(super) fn for_decision(decision: space::Effect) -> Style {
    if decision == space::Effect::Permit {
        GOOD
    } else {
        BAD
    }
}

/// The style of a rule's action or a packet's verdict.
pub(super) fn for_action(action: &str) -> Style {
    match action {
        "accept" => GOOD,
        "drop" | "reject" => BAD,
        "would-drop" | "would-reject" => WARNING,
        _ => ACCENT,
    }
}

/// Replaces control characters, and removes colours unless they are wanted.
///
/// It is the last step of every frame, so that no view can let a control character through.
pub(super) fn sanitise(buffer: &mut Buffer, colour: bool) {
    for cell in &mut buffer.content {
        if text::printable(cell.symbol()) != cell.symbol() {
            cell.set_symbol("\u{fffd}");
        }

        if !colour {
            if cell.bg != Color::Reset {
                cell.modifier |= Modifier::REVERSED;
            }
            cell.fg = Color::Reset;
            cell.bg = Color::Reset;
        }
    }
}

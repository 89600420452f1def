//! Makes untrusted text safe to print, so that it cannot control the terminal.

use std::borrow::Cow;

/// Replaces control characters, line breaks and direction overrides with `\u{fffd}`.
pub fn printable(text: &str) -> Cow<'_, str> {
    if text.contains(is_unprintable) {
        text.replace(is_unprintable, "\u{fffd}").into()
    } else {
        text.into()
    }
}

/// As [`printable`], but keeps newlines and tabs.
pub fn printable_lines(text: &str) -> Cow<'_, str> {
    let unwanted = |character: char| is_unprintable(character) && !matches!(character, '\n' | '\t');
    if text.contains(unwanted) {
        text.replace(unwanted, "\u{fffd}").into()
    } else {
        text.into()
    }
}

fn is_unprintable(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_overrides_are_replaced() {
        assert_eq!(
            printable("a\x1b[2J\u{9b}\n\u{202e}é"),
            "a\u{fffd}[2J\u{fffd}\u{fffd}\u{fffd}é"
        );
    }
}

//! The one place where bytes become text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Why some bytes are not text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The bytes begin as UTF-16, but are not valid UTF-16 throughout.
    #[error("it starts as UTF-16 but is damaged; save it again as UTF-8")]
    DamagedUtf16,
    /// The text would hold a NUL, as a binary or UTF-32 file does.
    #[error("it holds NUL bytes, so it is binary or UTF-32; save it as UTF-8")]
    Binary,
}

/// Decodes UTF-8, UTF-16 or Latin-1, with or without a byte-order mark, and ends lines with `\n`.
///
/// Lines that are not UTF-8 are read as Windows-1252. No syntax of ours depends on a character
/// outside ASCII that this code page has, so a wrong guess can only garble a comment.
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((unmarked_encoding(bytes), 0));
    let body = &bytes[mark..];
    let mut text: String = if encoding == UTF_8 {
        body.split_inclusive(|&byte| byte == b'\n')
            .map(|line| match str::from_utf8(line) {
                Ok(line) => line.into(),
                Err(_) => WINDOWS_1252.decode_without_bom_handling(line).0,
            })
            .collect()
    } else {
        encoding
            .decode_without_bom_handling_and_without_replacement(body)
            .ok_or(DecodeError::DamagedUtf16)?
            .into_owned()
    };

    // DOS editors end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\x1a').len());

    if text.contains('\0') {
        return Err(DecodeError::Binary);
    }

    // Joining files leaves marks at the start of inner lines.
    if text.contains(['\r', '\u{feff}']) {
        text = text
            .replace("\r\r\n", "\n")
            .replace("\r\n", "\n")
            .replace('\r', "\n");
        text = text
            .trim_start_matches('\u{feff}')
            .replace("\n\u{feff}", "\n");
    }

    Ok(text)
}

/// Guesses the encoding where there is no byte-order mark. Every format that we read opens with an
/// ASCII character, which in UTF-16 has a zero byte beside it.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=127, 0, ..] => UTF_16LE,
        [0, 1..=127, ..] => UTF_16BE,
        _ => UTF_8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "# Büro\nport = 22\n";

    #[test]
    fn every_common_encoding_gives_the_same_text() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        let marked = format!("\u{feff}{TEXT}");

        for bytes in [
            TEXT.as_bytes().to_vec(),
            marked.as_bytes().to_vec(),
            TEXT.replace('\n', "\r\n").into_bytes(),
            TEXT.replace('\n', "\r").into_bytes(),
            TEXT.replace("\np", "\n\u{feff}p").into_bytes(),
            b"# B\xfcro\nport = 22\n\x1a".to_vec(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(TEXT, u16::to_le_bytes),
            utf16(TEXT, u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap(), TEXT, "{bytes:?}");
        }
    }

    #[test]
    fn a_latin_1_comment_leaves_the_other_lines_alone() {
        assert_eq!(decode(b"# \xe9\na \xe2\x88\xaa b").unwrap(), "# é\na ∪ b");
    }

    #[test]
    fn what_is_not_text_is_refused() {
        assert_eq!(decode(b"\x7fELF\0\0"), Err(DecodeError::Binary));
        assert_eq!(decode(b"\xff\xfea\0b"), Err(DecodeError::DamagedUtf16));
    }
}

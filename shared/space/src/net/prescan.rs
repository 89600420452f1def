//! A quick look at a peer's JSON, before the parser spends memory and stack on it.

use memchr::memchr2;

use crate::entry::RESERVED_FIELD;
use crate::{Error, Result};

/// The most memory that the values of one message may take once they are parsed.
const MAX_PARSED_BYTES: u64 = 2 << 30;
/// This and the next two are estimates of the memory that a parsed value takes.
const BYTES_PER_OBJECT: u64 = 640;
const BYTES_PER_ARRAY: u64 = 128;
const BYTES_PER_ITEM: u64 = 32;

/// Refuses JSON that would take too much memory once parsed, or in which an object begins with a
/// reserved field. Whether it is JSON at all is left to the parser.
pub(super) fn prescan(mut json: &[u8]) -> Result<()> {
    let mut parsed_bytes = 0;
    let mut first_field = false;
    while let [byte, rest @ ..] = json {
        let mut length = 1;
        match byte {
            b'"' => {
                length += string_length(rest);
                if first_field && is_reserved(&json[..length]) {
                    return Err(Error::invalid(format!(
                        "no field may begin `{RESERVED_FIELD}`"
                    )));
                }
            }
            b'{' => parsed_bytes += BYTES_PER_OBJECT,
            b'[' => parsed_bytes += BYTES_PER_ARRAY,
            b',' => parsed_bytes += BYTES_PER_ITEM,
            _ => {}
        }

        if parsed_bytes > MAX_PARSED_BYTES {
            return Err(Error::invalid(
                "the message holds too many values; send it in parts",
            ));
        }

        first_field = *byte == b'{' || (first_field && byte.is_ascii_whitespace());
        json = &json[length..];
    }

    Ok(())
}

/// The length of a string, from after its opening quote to after its closing one.
fn string_length(text: &[u8]) -> usize {
    let mut position = 0;
    while let Some(found) = text
        .get(position..)
        .and_then(|rest| memchr2(b'"', b'\\', rest))
    {
        position += found + 1;
        if text[position - 1] == b'"' {
            return position;
        }
        position += 1;
    }

    text.len()
}

fn is_reserved(literal: &[u8]) -> bool {
    matches!(literal, [_, b'$' | b'\\', ..])
        && serde_json::from_slice::<String>(literal)
            .is_ok_and(|name| name.starts_with(RESERVED_FIELD))
}

#[cfg(test)]
mod tests {
    use super::prescan;

    #[test]
    fn the_parser_s_own_field_is_refused_however_it_is_spelt() {
        for (json, passes) in [
            (r#"{"$serde_json::private::RawValue":"1"}"#, false),
            (
                r#"["\\",{ "\u0024serde\u005fjson::private::RawValue":"1"}]"#,
                false,
            ),
            (r#"{"$ref":"$serde_json::private::RawValue"}"#, true),
            (r#"["\"{\"$serde_json::private::RawValue\""]"#, true),
            (r#"{"\"#, true),
        ] {
            assert_eq!(prescan(json.as_bytes()).is_ok(), passes, "{json}");
        }
    }

    #[test]
    fn values_count_and_text_does_not() {
        let objects = "{},".repeat(3_200_000);
        assert!(prescan(format!("[{objects}0]").as_bytes()).is_err());
        assert!(prescan(format!("\"{objects}\"").as_bytes()).is_ok());
    }
}

//! Reads address files in the forms in which feeds publish them: plain, commented or CSV.

use crate::address::{AddressRange, AddressSet, parse_address};
use crate::error::{Errors, Flaw, quoted};

/// Words that a CSV file's heading for its first column starts with.
const HEADINGS: [&str; 10] = [
    "ip", "addr", "start", "first", "from", "begin", "net", "cidr", "prefix", "range",
];

/// The addresses in a file. Each bad line adds an error.
pub(crate) fn parse(path: &str, source: &str, errors: &mut Errors) -> AddressSet {
    let mut offset = 0;
    let mut ranges = Vec::new();
    for line in source.split_inclusive('\n') {
        let entry = line.split('#').next().unwrap_or_default().trim();
        let blank = entry.starts_with(';') || entry.chars().all(is_separator);
        let is_leading_heading = ranges.is_empty() && is_heading(entry);
        if !blank && !is_leading_heading {
            match parse_entry(entry) {
                Ok(range) => ranges.push(range),
                Err(flaw) => {
                    let start = offset + line.len() - line.trim_start().len();
                    errors.add(path, source, start..start + entry.len(), flaw);
                }
            }
        }

        offset += line.len();
    }

    ranges.into_iter().collect()
}

fn is_separator(character: char) -> bool {
    matches!(character, ',' | ';' | '"') || character.is_whitespace()
}

fn is_heading(entry: &str) -> bool {
    let (first, _, _) = field(entry);
    let first = first.to_ascii_lowercase();
    first == "sep="
        || HEADINGS.iter().any(|heading| first.starts_with(heading)) && !entry.contains(['.', ':'])
}

/// The first field, what separates it from the next, and the rest.
fn field(text: &str) -> (&str, &str, &str) {
    let text = text.trim_start_matches('"');
    let (first, tail) = text.split_at(text.find(is_separator).unwrap_or(text.len()));
    let rest = tail.trim_start_matches(is_separator);
    (first, &tail[..tail.len() - rest.len()], rest)
}

fn parse_entry(entry: &str) -> Result<AddressRange, Flaw> {
    let (first, separator, rest) = field(entry);
    if !first.contains(['.', ':']) {
        let is_later = entry.split(is_separator).any(resembles_address);
        let help = if is_later {
            "the address must come first on its line; move its column"
        } else {
            "if the line is a title or a total, remove it or start it with `#`"
        };
        return Err(Flaw::new(format!("{} is not an IP address", quoted(first))).help(help));
    }

    let (second, _, rest) = field(rest);
    let (third, _, _) = field(rest);
    let commented = separator.contains(';') && separator.contains(char::is_whitespace);
    if commented {
        return AddressRange::parse(first);
    }

    match second.strip_prefix(['-', '\u{2013}']) {
        Some("") if resembles_address(third) => {
            return AddressRange::parse(&format!("{first}-{third}"));
        }
        Some(last) if resembles_address(last) => {
            return AddressRange::parse(&format!("{first}-{last}"));
        }
        _ if first.ends_with('-') => return AddressRange::parse(&format!("{first}{second}")),
        _ if second.starts_with('/') => return AddressRange::parse(&format!("{first}{second}")),
        _ if !resembles_address(second) => return AddressRange::parse(first),
        _ => {}
    }

    if !separator.contains([',', ';', '\t']) || resembles_address(third) || first.contains('/') {
        return Err(
            Flaw::new("several addresses on one line could be a list or a range")
                .help("write one entry a line, and a range as FIRST-LAST"),
        );
    }

    AddressRange::between(parse_address(first)?, parse_address(second)?)
}

/// Tells a second address, even a mistyped one, from a count, a score, a time or a name.
fn resembles_address(field: &str) -> bool {
    let field = field.split('/').next().unwrap_or_default();
    let count = |separator: char| field.matches(separator).count();
    let dotted = count('.') >= 3 && field.chars().all(|c| c.is_ascii_digit() || c == '.');
    let coloned = field.contains("::") || count(':') >= 6;

    let has_only_ipv6_characters = || {
        field
            .chars()
            .all(|c| c.is_ascii_hexdigit() || c == ':' || c == '.')
    };

    dotted || (coloned && has_only_ipv6_characters())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(source: &str) -> Result<Vec<String>, Errors> {
        let mut errors = Errors::default();
        let set = parse("list.txt", source, &mut errors);
        errors.or(set.into())
    }

    #[test]
    fn published_forms_are_read() {
        for source in [
            "192.0.2.0/30",
            "# feed\n; more\n\n 192.0.2.0/30 ; SBL1 \n",
            "192.0.2.0/30;listed\n192.0.2.1\t7\n192.0.2.1 mail.example # again",
            "192.0.2.0-192.0.2.3",
            "192.0.2.0 - 192.0.2.3 name",
            "192.0.2.0 /30",
            "start,end,name\n192.0.2.0,192.0.2.3,Some Cloud,http://example.com/\n,,\n",
            "\"192.0.2.0\",\"192.0.2.3\",\"A, B\"",
            "192.0.2.0;192.0.2.3;name",
            "192.0.2.0\t192.0.2.3\t30",
            "192.0.2.0/31,12:30:00\n192.0.2.2/31,0.5",
        ] {
            assert_eq!(read(source).unwrap(), ["192.0.2.0/30"], "{source}");
        }

        assert_eq!(
            read("2001:db8::,2001:db8::ff\n10.0.0.1").unwrap(),
            ["10.0.0.1", "2001:db8::/120"]
        );
    }

    #[test]
    fn a_bad_line_is_named() {
        for (line, cause) in [
            ("10.0.0.9,10.0.0.1,x", "reversed"),
            ("10.0.0.1,10.0.0.300", "not an IP address"),
            ("10.0.0.1 10.0.0.9", "several addresses"),
            ("10.0.0.1,10.0.0.5,10.0.0.9", "several addresses"),
            ("<html>", "not an IP address"),
            ("010.0.0.1", "octal"),
            ("10.0.0.5/24", "host bits"),
            ("17,10.0.0.1", "must come first"),
            ("Total 2", "a title or a total"),
        ] {
            let errors = read(&format!("10.1.1.1\n{line}\n")).unwrap_err();
            let error = &errors.diagnostics()[0];
            assert_eq!((error.line(), error.underlined()), (2, line));
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}

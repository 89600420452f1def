//! Network interfaces, which are matched by name so that a rule can outlive them.

use serde::{Deserialize, Serialize};

use crate::error::{Flaw, quoted};

pub(crate) const LOOPBACK: &str = "lo";

/// The most bytes that the kernel allows in a name.
pub(crate) const MAX_NAME: usize = 15;

/// Names, and prefixes that end in `*`. No two of them match the same interface.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub(crate) struct Interfaces(Vec<String>);

impl Interfaces {
    /// The set of these patterns, each of which has passed [`parse_pattern`].
    pub(crate) fn new(mut patterns: Vec<String>) -> Self {
        // A prefix sorts just before all that it covers.
        patterns.sort_by(|a, b| sort_key(a).cmp(&sort_key(b)));
        patterns.dedup_by(|next, kept| covers(kept, next));
        Self(patterns)
    }

    pub(crate) fn patterns(&self) -> &[String] {
        &self.0
    }

    pub(crate) fn contains(&self, name: &str) -> bool {
        self.0.iter().any(|pattern| covers(pattern, name))
    }

    pub(crate) fn is_all(&self) -> bool {
        self.0 == ["*"]
    }
}

impl TryFrom<Vec<String>> for Interfaces {
    type Error = Flaw;

    fn try_from(patterns: Vec<String>) -> Result<Self, Flaw> {
        patterns
            .iter()
            .map(|pattern| parse_pattern(pattern))
            .collect::<Result<_, _>>()
            .map(Self::new)
    }
}

pub(crate) fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '_' | '-' | '.')
}

pub(crate) fn parse_pattern(text: &str) -> Result<String, Flaw> {
    let text = text.trim();
    if text == "*" || text.eq_ignore_ascii_case("any") {
        return Ok("*".into());
    }

    let name = text.strip_suffix('*').unwrap_or(text);
    if name.is_empty() || text.len() > MAX_NAME || !name.chars().all(is_name_character) {
        return Err(Flaw::new(format!("{} is not an interface name", quoted(text))).help(format!(
            "use up to {MAX_NAME} letters, digits, `_`, `-` and `.`; a final `*` matches any ending"
        )));
    }

    Ok(text.to_owned())
}

fn sort_key(pattern: &str) -> (&str, bool) {
    pattern
        .strip_suffix('*')
        .map_or((pattern, true), |prefix| (prefix, false))
}

fn covers(pattern: &str, name: &str) -> bool {
    pattern
        .strip_suffix('*')
        .map_or(pattern == name, |prefix| name.starts_with(prefix))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn covered_names_are_merged() {
        let names = ["wg0", "wg", "eth0", "wg*", "wg1*", "eth0"]
            .map(String::from)
            .to_vec();
        assert_eq!(
            Interfaces::try_from(names).unwrap().patterns(),
            ["eth0", "wg*"]
        );
    }

    #[test]
    fn nft_syntax_is_no_name() {
        for text in ["", "@set", "a\" accept", "e*0", "$x", "sixteen-letters-0"] {
            assert!(parse_pattern(text).is_err(), "{text}");
        }
    }
}

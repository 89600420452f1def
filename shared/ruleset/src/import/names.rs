//! Makes up the names of an import's objects, chains, rules and files.

use std::collections::{HashMap, HashSet};

/// Hands out each name once.
#[derive(Clone, Default)]
pub(super) struct UniqueNames {
    taken: HashSet<String>,
    /// The last suffix that each name has been given.
    copies: HashMap<String, usize>,
}

impl UniqueNames {
    pub(super) fn has(&self, name: &str) -> bool {
        self.taken.contains(name)
    }

    /// Takes `wanted`, or else the first free one of `wanted-2`, `wanted-3` and so on.
    pub(super) fn claim(&mut self, wanted: &str) -> String {
        let mut name = wanted.to_owned();
        while !self.taken.insert(name.clone()) {
            let copies = self.copies.entry(wanted.into()).or_insert(1);
            *copies += 1;
            name = format!("{wanted}-{copies}");
        }
        name
    }
}

/// Turns `text` into a valid name for an object, a chain or a file. If it has no letter, or is
/// `any`, the name starts with `kind`.
pub(super) fn slug(text: &str, kind: &str) -> String {
    let words = text.split(|c: char| !(c.is_ascii_alphanumeric() || matches!(c, '_' | '.')));
    let mut name = words
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("-");
    name.truncate(60);

    let name = name.trim_matches(['-', '.']);
    if name.contains(char::is_alphabetic) && !name.eq_ignore_ascii_case("any") {
        name.to_owned()
    } else {
        format!("{kind}-{name}").trim_end_matches('-').to_owned()
    }
}

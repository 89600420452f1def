//! A policy as entries of `policyC`.
//!
//! A rule is an entry of type `rule`, keyed by its id. Its value has the rule's `text`, and each
//! field again under its own name so that a scope on `policyC` can refer to it. The algorithm is
//! the entry of type `combine`.

use serde_json::{Map, Value, json};

use super::combine::COMBINE;
use super::{Policy, Rule, parse};
use crate::{Entry, Error, Result};

impl Policy {
    pub(crate) fn entries(&self) -> Vec<Entry> {
        let combine = self.combine.iter().map(|name| {
            Entry::new(
                "combine",
                json!({ "text": format!("{COMBINE}: {name}"), "algorithm": name }),
            )
            .with_key(COMBINE)
        });

        combine.chain(self.rules.iter().map(rule_entry)).collect()
    }

    pub(crate) fn from_entries<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Result<Self> {
        let mut policy = Self::default();
        for entry in entries {
            let part = read(entry, None)?;
            policy.combine = part.combine.or(policy.combine);
            policy.rules.extend(part.rules);
        }
        Ok(policy)
    }
}

fn rule_entry(rule: &Rule) -> Entry {
    let mut value: Map<_, _> = rule
        .fields()
        .into_iter()
        .map(|(name, text)| (name.to_lowercase(), text.into()))
        .collect();
    value.insert("id".to_owned(), rule.id.as_str().into());
    value.insert("text".to_owned(), rule.to_string().into());

    Entry::new("rule", value.into()).with_key(&rule.id)
}

fn read(entry: &Entry, custom: Option<&[String]>) -> Result<Policy> {
    let text = entry
        .value
        .as_str()
        .or_else(|| entry.value.get("text").and_then(Value::as_str));

    let text = text.ok_or_else(|| {
        Error::invalid("an entry of policyC is a rule's text, or {\"text\": ...}")
    })?;
    Ok(parse::policy("rule", text, custom)?)
}

/// Checks an entry on its way into `policyC`, and derives its type, key and fields from its text
/// so that none of them can disagree with it.
pub(crate) fn normalise(entry: &mut Entry, custom: &[String]) -> Result<()> {
    let Ok([derived]) = <[Entry; 1]>::try_from(read(entry, Some(custom))?.entries()) else {
        return Err(Error::invalid(
            "an entry of policyC holds one rule; use `policy load` for several",
        ));
    };

    entry.type_name = derived.type_name;
    entry.key = derived.key;
    entry.value = derived.value;
    Ok(())
}

//! Cuts the output of `nft -j list ruleset` into items, each with its line.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::Value as Json;
use serde_json::value::RawValue;

use super::json::{tagged, word};
use crate::Flaw;
use crate::import::Dump;
use crate::import::parsed::{Location, Parsed};

/// One object of a listing, such as a table, a set or a rule.
pub(super) struct Item {
    /// nft's word for it, such as `table`.
    pub(super) kind: String,
    pub(super) fields: Json,
    pub(super) location: Location,
    /// Why a rule cannot be imported, if that is already known from its script.
    pub(super) gap: Option<Flaw>,
}

impl Item {
    /// The family and name of the table that it is, or that it is in.
    pub(super) fn table(&self) -> [&str; 2] {
        let key = if self.kind == "table" {
            "name"
        } else {
            "table"
        };
        [word(&self.fields["family"]), word(&self.fields[key])]
    }

    pub(super) fn name(&self) -> &str {
        word(&self.fields["name"])
    }
}

pub(super) fn items(dump: &Dump, parsed: &mut Parsed) -> Result<Vec<Item>, Flaw> {
    #[derive(Deserialize)]
    struct Listing<'a> {
        #[serde(borrow)]
        nftables: Vec<&'a RawValue>,
    }

    let refuse = |error| {
        Flaw::new(format!(
            "{} is not the output of `nft -j list ruleset`: {error}",
            dump.name
        ))
    };

    // A listing that was saved with its warnings starts with them.
    let start = dump.text.find("\n{\"nftables\"").unwrap_or(0);
    let listing: Listing<'_> = serde_json::from_str(&dump.text[start..]).map_err(refuse)?;
    let file: Arc<str> = dump.name.as_str().into();
    let mut items = Vec::new();
    let mut read = 0;
    let mut line = 1;

    for raw in listing.nftables {
        let offset = raw.get().as_ptr().addr() - dump.text.as_ptr().addr();
        line += dump.text[read..offset].matches('\n').count();
        read = offset;

        let value: Json = serde_json::from_str(raw.get()).map_err(refuse)?;
        let object = value.get("add").or(value.get("create")).unwrap_or(&value);
        let (kind, fields) = tagged(object)
            .filter(|(_, fields)| fields.is_object())
            .unwrap_or(("", &value));
        let location = Location::new(&file, line, &summary(kind, fields), Vec::new());

        match kind {
            "metainfo" => {}
            "flush" | "delete" if items.iter().all(|item: &Item| item.kind == "table") => {
                items.clear()
            }
            _ if fields["family"].is_null() => {
                parsed.gap(&location, "this is no part of a listing")
            }
            _ => items.push(Item {
                kind: kind.into(),
                fields: fields.clone(),
                location,
                gap: None,
            }),
        }
    }

    Ok(items)
}

/// The text by which a remark quotes an item, as in `rule filter input handle 4: [...]`.
fn summary(kind: &str, fields: &Json) -> String {
    let names = ["table", "chain", "name"].map(|key| word(&fields[key]));
    let words: Vec<&str> = names
        .iter()
        .flat_map(|name| name.split_whitespace())
        .collect();

    let mut text = format!("{kind} {}", words.join(" "));
    if let Some(handle) = fields["handle"].as_u64() {
        text += &format!(" handle {handle}");
    }
    if let Some(rule) = fields.get("expr") {
        text += &format!(": {rule}");
    }

    text
}

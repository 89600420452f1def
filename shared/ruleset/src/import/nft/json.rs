//! Helpers for reading nft's JSON.

use serde_json::Value as Json;

/// The text of a string, or `""` for any other value.
pub(super) fn word(value: &Json) -> &str {
    value.as_str().unwrap_or_default()
}

/// The key and the value of `{"kind": ...}`.
pub(super) fn tagged(value: &Json) -> Option<(&str, &Json)> {
    let fields = value.as_object().filter(|fields| fields.len() == 1)?;
    fields
        .iter()
        .next()
        .map(|(kind, inner)| (kind.as_str(), inner))
}

/// The members of a list, or a lone value.
pub(super) fn members(value: &Json) -> &[Json] {
    match value {
        Json::Null => &[],
        Json::Array(members) => members,
        value => std::slice::from_ref(value),
    }
}

/// Whether the expression, or one inside it, is a `{"kind": inner}` that is `wanted`.
pub(super) fn has_expression(value: &Json, wanted: &dyn Fn(&str, &Json) -> bool) -> bool {
    match value {
        Json::Array(parts) => parts.iter().any(|part| has_expression(part, wanted)),
        Json::Object(fields) => fields
            .iter()
            .any(|(kind, inner)| wanted(kind, inner) || has_expression(inner, wanted)),
        _ => false,
    }
}

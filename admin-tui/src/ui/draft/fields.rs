//! A rule's values, between TOML and the text of a form's field.

use toml_edit::{Array, Item, Value};

use crate::ui::widgets::list_items;

/// Keys with their texts. An empty text stands for a key that is left out.
pub(crate) type FieldValues = Vec<(&'static str, String)>;

/// The keys whose values are lists.
const LIST_KEYS: [&str; 6] = ["from", "to", "service", "sport", "in", "out"];

/// A value as a field's text. What plain words cannot say, such as an empty list, is shown as TOML.
pub(super) fn to_text(key: &str, item: &Item) -> String {
    let Ok(mut value) = item.clone().into_value() else {
        return String::new();
    };

    let word = |value: &Value| match value {
        Value::String(text) => Some(text.value().trim().to_owned()),
        Value::Integer(number) => Some(number.value().to_string()),
        _ => None,
    };

    let words: Option<Vec<String>> = match &value {
        Value::Array(array) => array.iter().map(word).collect(),
        single => word(single).map(|word| vec![word]),
    };

    let is_plain = |words: &Vec<String>| {
        !LIST_KEYS.contains(&key) || !words.is_empty() && list_items(&words.join(", ")) == *words
    };
    if let Some(words) = words.filter(is_plain) {
        return words.join(", ");
    }

    value.decor_mut().clear();
    value.to_string()
}

/// The reverse of [`to_text`].
pub(super) fn from_text(key: &str, text: &str) -> Value {
    let is_toml = text.starts_with(['[', '{', '"']) || key == "log";
    match text.parse::<Value>() {
        Ok(value) if is_toml && !matches!(key, "name" | "comment") => value,
        _ if LIST_KEYS.contains(&key) => list_items(text).into_iter().collect::<Array>().into(),
        _ => text.into(),
    }
}

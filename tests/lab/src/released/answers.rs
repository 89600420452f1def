//! Compares the JSON that a release printed with what is printed now.

use serde_json::Value;

use crate::CommandResult;

/// Parses the JSON that a successful command printed. The lines that `events` prints become one
/// array.
#[track_caller]
pub fn parse(command: &str, result: CommandResult) -> Value {
    if command != "events" {
        return result.json();
    }

    let lines = result.ok();
    lines
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).expect("an event"))
        .collect()
}

/// Asserts that `current` has every value of `released`. Objects may have gained fields.
#[track_caller]
pub fn assert_kept(what: &str, released: &Value, current: &Value) {
    if let Some(difference) = difference(what, released, current) {
        panic!("{difference}\nThe whole answer is {current}");
    }
}

/// As [`assert_kept`], for a log: more records may follow the released ones.
#[track_caller]
pub fn assert_log_kept(what: &str, released: &Value, current: &Value) {
    let length = released.as_array().expect("a released list").len();
    let oldest = current
        .as_array()
        .expect("a list")
        .iter()
        .take(length)
        .cloned()
        .collect();

    assert_kept(what, released, &oldest);
}

/// Describes the first value of `released` that `current` lacks.
fn difference(path: &str, released: &Value, current: &Value) -> Option<String> {
    match (released, current) {
        (Value::Object(released), Value::Object(current)) => {
            released
                .iter()
                .find_map(|(field, value)| match current.get(field) {
                    Some(now) => difference(&format!("{path}.{field}"), value, now),
                    None => Some(format!("{path}.{field} is gone")),
                })
        }
        (Value::Array(released), Value::Array(current)) if released.len() == current.len() => {
            let mut pairs = released.iter().zip(current).enumerate();
            pairs.find_map(|(at, (value, now))| difference(&format!("{path}[{at}]"), value, now))
        }
        _ if released == current => None,
        _ => Some(format!("{path} was {released} and is now {current}")),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::difference;

    #[test]
    fn only_new_fields_are_allowed() {
        let released = json!([{"id": 1, "reason": null}]);
        let compare = |current| difference("bans", &released, &current);

        assert_eq!(
            compare(json!([{"id": 1, "reason": null, "new": true}])),
            None
        );

        assert_eq!(
            compare(json!([{"id": 1}])).unwrap(),
            "bans[0].reason is gone"
        );
        assert!(compare(json!([{"id": "1", "reason": null}])).is_some());
        assert!(compare(json!([])).is_some());
    }
}

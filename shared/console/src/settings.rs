//! Values that both daemons have in their settings.

use std::time::Duration;

use serde::{Deserialize, Deserializer, de};

/// A length of time, written as in `"30s"` or `"8h"`. A setting must be above zero, and at most a
/// century.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span(pub Duration);

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

        let text = String::deserialize(deserializer)?;
        match humantime::parse_duration(text.trim()) {
            Ok(time) if !time.is_zero() && time <= CENTURY => Ok(Self(time)),
            _ => Err(de::Error::custom(
                "expected a length of time above zero, such as \"30s\" or \"8h\"",
            )),
        }
    }
}

/// How a daemon writes its log: the setting `log`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    /// Lines for people. This is the default.
    #[default]
    Text,
    /// One JSON object a line.
    Json,
}

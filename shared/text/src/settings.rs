//! TOML files that map straight onto a type.

use serde::de::DeserializeOwned;

use crate::{Diagnostic, nearest};

/// Parses TOML into `T`. An unknown key or word gets the nearest known one as a suggestion.
pub fn from_toml<T: DeserializeOwned>(file: &str, source: &str) -> Result<T, Diagnostic> {
    toml::from_str(source).map_err(|error| {
        let message = error.message().replace("unknown field", "unknown key");

        // serde words it as: unknown field `a`, expected one of `b`, `c`
        let mut quoted = message.split('`').skip(1).step_by(2);
        let suggestion = match quoted.next() {
            Some(word) if message.starts_with("unknown") => nearest(word, quoted),
            _ => None,
        };
        let diagnostic = Diagnostic::new(file, source, error.span().unwrap_or(0..0), &message);

        match suggestion {
            Some(known) => diagnostic.with_help(format!("did you mean `{known}`?")),
            None => diagnostic,
        }
    })
}

#[cfg(test)]
mod tests {
    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Settings {
        address: String,
    }

    #[test]
    fn an_unknown_key_gets_the_nearest_known_one() {
        assert_eq!(
            super::from_toml::<Settings>("f", "address = 'a'")
                .unwrap()
                .address,
            "a"
        );

        let error = super::from_toml::<Settings>("f", "\nadress = 'a'").unwrap_err();
        assert_eq!((error.line(), error.underlined()), (2, "adress"));
        assert_eq!(error.help(), Some("did you mean `address`?"));
    }
}

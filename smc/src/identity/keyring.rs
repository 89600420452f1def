//! The key that signs logins, and its predecessors for as long as a login of theirs can last.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use space::{Attributes, Error, Result, Token, TokenKey};

/// The most earlier keys that are trusted at once. A token is tried against each.
const MAX_RETIRED: usize = 32;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Keyring {
    token_key: Vec<u8>,
    #[serde(default)]
    token_key_since: Timestamp,
    /// The earlier keys, each with the time until which it is trusted.
    #[serde(default)]
    retired_token_keys: Vec<(Vec<u8>, Timestamp)>,
}

impl Keyring {
    pub(super) fn generate(now: Timestamp) -> Result<Self> {
        Ok(Self {
            token_key: TokenKey::generate()?,
            token_key_since: now,
            retired_token_keys: Vec::new(),
        })
    }

    /// Signs a login token.
    pub(super) fn issue(
        &self,
        who: &Attributes,
        stamp: &str,
        lifetime: Duration,
    ) -> Result<String> {
        TokenKey::new(&self.token_key)?.issue(who, stamp, lifetime)
    }

    pub(super) fn verify(&self, token: &str, now: Timestamp) -> Result<Token> {
        let verify_with = |key: &[u8]| TokenKey::new(key)?.verify(token);

        verify_with(&self.token_key).or_else(|error| {
            let by_retired_key = self.retired(now).find_map(|(key, _)| verify_with(key).ok());
            by_retired_key.ok_or(error)
        })
    }

    /// Whether the key is old enough to be replaced, and there is room to retire it.
    pub(super) fn is_due(&self, lifetime: Duration, now: Timestamp) -> bool {
        self.token_key_since <= now - lifetime && self.retired(now).count() < MAX_RETIRED
    }

    /// Replaces the key. The old one is trusted for `grace`. With no grace, no earlier key is
    /// trusted any more.
    pub(super) fn rotate(&mut self, grace: Option<Duration>, now: Timestamp) -> Result<()> {
        let mut next = Self::generate(now)?;
        if let Some(grace) = grace {
            next.retired_token_keys = self.retired(now).cloned().collect();
            next.retired_token_keys
                .push((self.token_key.clone(), now + grace));
        }

        if next.retired_token_keys.len() > MAX_RETIRED {
            return Err(Error::invalid(format!(
                "{MAX_RETIRED} earlier keys are still in use; wait for their logins to expire, or add --log-out"
            )));
        }

        *self = next;

        Ok(())
    }

    fn retired(&self, now: Timestamp) -> impl Iterator<Item = &(Vec<u8>, Timestamp)> {
        self.retired_token_keys
            .iter()
            .filter(move |(_, until)| *until > now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn a_retired_key_counts_for_its_grace_and_no_longer() {
        let now = Timestamp::now();
        let mut ring = Keyring::generate(now).unwrap();
        let token = ring.issue(&Attributes::new(), "", 9 * HOUR).unwrap();
        assert!(!ring.is_due(HOUR, now));
        assert!(ring.is_due(HOUR, now + HOUR));

        for _ in 0..MAX_RETIRED {
            ring.rotate(Some(2 * HOUR), now).unwrap();
        }
        assert!(ring.rotate(Some(HOUR), now).is_err());
        assert!(!ring.is_due(HOUR, now + HOUR));
        assert!(ring.verify(&token, now + HOUR).is_ok());
        assert!(ring.verify(&token, now + 2 * HOUR).is_err());

        ring.rotate(None, now).unwrap();
        assert!(ring.verify(&token, now).is_err());
    }
}

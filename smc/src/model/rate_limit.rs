//! Rate limits by name.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The most names that are tracked. Beyond it, those with a full bucket are forgotten. If there are
/// none, new names are refused.
const MAX_NAMES: usize = 100_000;

/// A token bucket for each name, kept as the time at which it will be full again.
pub(crate) struct RateLimiter {
    interval: Duration,
    burst: u32,
    full_at: Mutex<HashMap<String, Instant>>,
}

impl RateLimiter {
    /// Allows one use each `interval`, with up to `burst` saved up.
    pub(crate) fn new(interval: Duration, burst: u32) -> Self {
        Self {
            interval,
            burst,
            full_at: Mutex::default(),
        }
    }

    /// Whether `name` has this many uses left. If so, they are spent.
    pub(crate) fn admits(&self, name: &str, uses: usize) -> bool {
        let uses = u32::try_from(uses).unwrap_or(u32::MAX);
        self.admits_at(name, uses, Instant::now())
    }

    /// Gives back one use.
    pub(crate) fn refund(&self, name: &str) {
        if let Some(full_at) = self.full_at.lock().get_mut(name) {
            *full_at = full_at.checked_sub(self.interval).unwrap_or(*full_at);
        }
    }

    fn admits_at(&self, name: &str, uses: u32, now: Instant) -> bool {
        let mut all = self.full_at.lock();
        if all.len() >= MAX_NAMES {
            all.retain(|_, full_at| *full_at > now);
        }

        let debt = all
            .get(name)
            .map(|full_at| full_at.saturating_duration_since(now));
        let owed = debt.unwrap_or_default() + self.interval * uses;
        let has_room = debt.is_some() || all.len() < MAX_NAMES;
        let admitted = has_room && owed <= self.interval * self.burst;

        if admitted {
            all.insert(name.to_owned(), now + owed);
        }

        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_has_its_burst_and_then_its_rate() {
        let rate = RateLimiter::new(Duration::from_secs(1), 3);
        let start = Instant::now();
        assert!(rate.admits_at("a", 3, start));
        assert!(!rate.admits_at("a", 1, start));
        assert!(rate.admits_at("b", 1, start));

        let later = start + Duration::from_secs(2);
        assert!(!rate.admits_at("a", 3, later));
        assert!(rate.admits_at("a", 2, later));
    }
}

//! Estimates the SMC's time, by which bans expire. The host's own clock may be wrong, and may be
//! set at any moment, so the estimate runs on the monotonic clock.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

/// The largest error that is left uncorrected, as not worth loading the bans again.
const TOLERANCE: Duration = Duration::from_secs(3);

/// The SMC's time. Each `elapsed` is the monotonic time since the agent started.
#[derive(Debug)]
pub(crate) struct SmcClock {
    /// The SMC's time at that start, as far as it is known.
    origin: Timestamp,
    /// The same by the host's clock.
    own_origin: Timestamp,
    /// Whether the SMC has given its time since the start.
    has_smc_time: bool,
    /// Whether the SMC has given its time since the host's clock was last set.
    is_certain: bool,
}

impl SmcClock {
    /// `skew` is how far the SMC's clock was ahead of the host's when they were last compared. The
    /// host's may have been set since, so the earlier of the two counts, by which no ban ends
    /// early.
    pub(crate) fn new(own_time: Timestamp, skew: SignedDuration) -> Self {
        let origin = shifted(own_time, skew.min(SignedDuration::ZERO));

        Self {
            origin,
            own_origin: own_time,
            has_smc_time: false,
            is_certain: false,
        }
    }

    pub(crate) fn is_certain(&self) -> bool {
        self.is_certain
    }

    pub(crate) fn skew(&self) -> SignedDuration {
        self.origin.duration_since(self.own_origin)
    }

    /// Converts one of the SMC's times to a scale on which the agent started at the Unix epoch.
    pub(crate) fn since_start(&self, time: Timestamp) -> Timestamp {
        shifted(Timestamp::UNIX_EPOCH, time.duration_since(self.origin))
    }

    /// Takes in the time that the SMC has given. Returns whether the estimate has moved.
    pub(crate) fn set_smc_time(&mut self, smc_time: Timestamp, elapsed: Duration) -> bool {
        self.has_smc_time = true;
        self.is_certain = true;

        correct(&mut self.origin, smc_time, elapsed)
    }

    /// Checks whether the host's clock has been set. Returns whether the estimate has moved.
    pub(crate) fn check_host_time(&mut self, own_time: Timestamp, elapsed: Duration) -> bool {
        if !correct(&mut self.own_origin, own_time, elapsed) {
            return false;
        }

        // It may also be that the host has slept, which only the SMC can tell.
        self.is_certain = false;
        !self.has_smc_time && correct(&mut self.origin, own_time, elapsed)
    }
}

/// Moves `origin` to `elapsed` before `now` if it is too far from there, and returns whether it
/// did.
fn correct(origin: &mut Timestamp, now: Timestamp, elapsed: Duration) -> bool {
    let implied = now.checked_sub(elapsed).unwrap_or(now);
    let is_off = implied.duration_since(*origin).unsigned_abs() > TOLERANCE;
    if is_off {
        *origin = implied;
    }

    is_off
}

fn shifted(time: Timestamp, by: SignedDuration) -> Timestamp {
    time.saturating_add(by).unwrap_or(time)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: SignedDuration = SignedDuration::from_hours(1);
    const LATER: Duration = Duration::from_secs(60);

    #[test]
    fn a_ban_lasts_as_long_by_a_wrong_clock_and_after_it_is_set() {
        let sent = Timestamp::now();
        for own_time in [sent - 2 * HOUR, sent, sent + 2 * HOUR] {
            let mut clock = SmcClock::new(own_time, SignedDuration::ZERO);
            clock.set_smc_time(sent, Duration::ZERO);
            assert_eq!(clock.since_start(sent + HOUR), Timestamp::UNIX_EPOCH + HOUR);

            assert!(!clock.check_host_time(sent + LATER, LATER));
            assert_eq!(clock.since_start(sent + HOUR), Timestamp::UNIX_EPOCH + HOUR);
        }
    }

    #[test]
    fn without_the_smc_it_follows_the_hosts_clock_and_ends_no_ban_early() {
        let now = Timestamp::now();
        let mut clock = SmcClock::new(now + 2 * HOUR, SignedDuration::ZERO);
        assert!(clock.check_host_time(now + LATER, LATER) && !clock.is_certain());
        assert_eq!(clock.since_start(now + HOUR), Timestamp::UNIX_EPOCH + HOUR);

        let still_ahead = SmcClock::new(now + 2 * HOUR, -2 * HOUR);
        let set_right_since = SmcClock::new(now, 2 * HOUR);
        for clock in [still_ahead, set_right_since] {
            assert_eq!(clock.since_start(now + HOUR), Timestamp::UNIX_EPOCH + HOUR);
        }
    }
}

//! Rate limits, as the generic cell rate algorithm: exact, and one number for each counter.

use std::{num::NonZeroU32, time::Duration};

use scopegate_protocol::Period;
use serde::Deserialize;

/// At most `requests` in `per`, which may all come at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RateLimit {
    requests: NonZeroU32,
    per: Period,
}

impl RateLimit {
    /// Counts a request at `now` on a counter that is full again at `refilled_at`, both on one
    /// monotonic clock. Returns the counter's new value, or how long the caller must wait.
    pub fn admit(self, refilled_at: Duration, now: Duration) -> Result<Duration, Duration> {
        let per = self.per.duration();
        // A debt beyond one period was run up under an earlier, slower limit, and is forgiven.
        let start = if refilled_at > now + per { now } else { refilled_at.max(now) };
        let next = start + per / self.requests.get();
        if next <= now + per { Ok(next) } else { Err(next - now - per) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_debt_under_a_slower_limit_is_forgiven() {
        let limit: RateLimit = toml::from_str("requests = 4\nper = '2s'").unwrap();
        assert_eq!(
            limit.admit(Duration::from_secs(3600), Duration::ZERO),
            Ok(Duration::from_millis(500))
        );
    }

    #[test]
    fn a_burst_is_exact_and_then_refills_evenly() {
        let limit: RateLimit = toml::from_str("requests = 4\nper = '2s'").unwrap();
        let mut counter = Duration::ZERO;
        let mut ask = |millis| {
            limit
                .admit(counter, Duration::from_millis(millis))
                .map(|next| counter = next)
                .map_err(|wait| wait.as_millis())
        };
        assert_eq!([9000; 5].map(&mut ask), [Ok(()), Ok(()), Ok(()), Ok(()), Err(500)]);
        assert_eq!([9499, 9500, 9500].map(&mut ask), [Err(1), Ok(()), Err(500)]);
    }
}

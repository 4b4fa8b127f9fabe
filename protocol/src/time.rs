//! Instants and lengths of time as they appear in documents and configuration.

use std::{
    fmt, ops,
    str::FromStr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use crate::InvalidValue;

/// An instant between 1970 and 9999, to the millisecond, written as RFC 3339 in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(u64);

impl Timestamp {
    const LAST_MILLISECOND: u64 = 253_402_300_799_999;

    /// The system clock's reading.
    pub fn now() -> Self {
        Self::default() + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    /// The instant `millis` after the Unix epoch, or the last one that can be written.
    pub fn from_millis(millis: u64) -> Self {
        Self(millis.min(Self::LAST_MILLISECOND))
    }

    /// The instant `seconds` after the Unix epoch, or the last one that can be written.
    pub fn from_seconds(seconds: u64) -> Self {
        Self::from_millis(seconds.saturating_mul(1000))
    }

    /// Milliseconds since the Unix epoch.
    pub fn millis(self) -> u64 {
        self.0
    }

    /// Whole seconds since the Unix epoch.
    pub fn seconds(self) -> u64 {
        self.0 / 1000
    }

    /// The start of this second: X.509 holds nothing finer.
    pub fn whole_second(self) -> Self {
        Self::from_seconds(self.seconds())
    }

    /// How long after `earlier` this is, or zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    pub(crate) fn calendar(self) -> OffsetDateTime {
        OffsetDateTime::UNIX_EPOCH + Duration::from_millis(self.0)
    }
}

fn millis(duration: Duration) -> u64 {
    let fraction = u64::from(duration.subsec_millis());
    duration.as_secs().saturating_mul(1000).saturating_add(fraction)
}

impl ops::Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self::from_millis(self.0.saturating_add(millis(duration)))
    }
}

impl ops::Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let instant = UNIX_EPOCH + Duration::from_millis(self.0);
        match self.0 % 1000 {
            0 => humantime::format_rfc3339_seconds(instant).fmt(f),
            _ => humantime::format_rfc3339_millis(instant).fmt(f),
        }
    }
}

impl FromStr for Timestamp {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        OffsetDateTime::parse(text, &Rfc3339)
            .ok()
            .and_then(|time| u64::try_from(time.unix_timestamp_nanos() / 1_000_000).ok())
            .map(Self::from_millis)
            .ok_or_else(|| InvalidValue::new("time", text, "write it like 2026-04-01T00:00:00Z"))
    }
}

serde_as_text!(Timestamp);

/// A length of time between a millisecond and a century, written like `90d` or `1h 30m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period(Duration);

impl Period {
    const CENTURY: Duration = Self::days(36_525).0;

    /// A period of whole seconds.
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    /// A period of whole days.
    pub const fn days(days: u64) -> Self {
        Self::seconds(days * 86_400)
    }

    /// The same length as a `Duration`.
    pub const fn duration(self) -> Duration {
        self.0
    }
}

impl FromStr for Period {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // humantime reads a capital M as months, where people mean minutes.
        humantime::parse_duration(text)
            .ok()
            .filter(|_| !text.contains('M'))
            .filter(|duration| (Duration::from_millis(1)..=Self::CENTURY).contains(duration))
            .map(Self)
            .ok_or_else(|| {
                let rule = "give a positive number and a unit, such as 30s, 15m, 12h or 90d";
                InvalidValue::new("length of time", text, rule)
            })
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Left alone, humantime writes 90 days as months of 30.44 days and a remainder.
        let days = self.0.as_secs() / 86_400;
        let rest = self.0 - Self::days(days).0;
        match (days, rest.is_zero()) {
            (0, _) => humantime::format_duration(rest).fmt(f),
            (_, true) => write!(f, "{days}d"),
            (_, false) => write!(f, "{days}d {}", humantime::format_duration(rest)),
        }
    }
}

serde_as_text!(Period);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn offsets_and_microseconds_are_read() {
        let time: Timestamp = "2026-12-17T23:51:50.370509+02:00".parse().unwrap();
        assert_eq!(time.to_string(), "2026-12-17T21:51:50.370Z");
        assert_eq!(time.whole_second().to_string(), "2026-12-17T21:51:50Z");
    }

    #[test]
    fn a_period_needs_a_unit_and_a_sane_size() {
        for text in ["", "90", "0s", "-1s", "30M", "101y", "99999999999999999999d"] {
            assert!(text.parse::<Period>().is_err(), "{text}");
        }
        assert_eq!("90d".parse(), Ok(Period::days(90)));
        assert_eq!("25h".parse::<Period>().unwrap().to_string(), "1d 1h");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_timestamp_survives_text(millis in prop_oneof![any::<u64>(), 0..1u64 << 44]) {
            let time = Timestamp::from_millis(millis);
            prop_assert_eq!(time.to_string().parse(), Ok(time));
        }
    }
}

//! The Agent Name Service: names, registrations, DNS records, events, and the log's proofs.

pub mod card;
pub mod consent;
mod cose;
pub mod describe;
pub mod dns;
pub mod event;
pub mod integrity;
pub mod log;
pub mod registration;
#[cfg(test)]
mod tests;

use std::{fmt, str::FromStr};

pub use semver::VersionReq;
pub use uuid::Uuid;

use crate::{Digest, InvalidValue, Timestamp, key};

/// Why signed evidence is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unproven(String);

impl Unproven {
    fn because(why: impl ToString) -> Self {
        Self(crate::text::excerpt(&why.to_string()))
    }

    fn unless(holds: bool, why: &str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::because(why)) }
    }
}

checked_text!(
    /// A domain name in lowercase, short enough to take the longest label that ANS puts before it.
    Domain,
    "domain name",
    check_domain
);

fn check_domain(text: &str) -> Result<(), &'static str> {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(is_allowed)
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    let last_label = text.rsplit('.').next().unwrap_or_default();
    if text.len() > 237 {
        Err("use at most 237 characters")
    } else if !text.split('.').all(is_label) || last_label.starts_with(|c: char| c.is_ascii_digit())
    {
        Err("write a DNS name in lowercase letters, digits and hyphens, with no final dot")
    } else {
        Ok(())
    }
}

impl Domain {
    /// Whether this is `zone`, or a name below it.
    pub fn is_within(&self, zone: &Self) -> bool {
        self.0
            .strip_suffix(zone.as_str())
            .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    }

    /// Whether `pattern` is this name, or `*.` and one above it.
    pub fn matches(&self, pattern: &str) -> bool {
        pattern.strip_prefix('*').map_or(*self.0 == *pattern, |suffix| self.0.ends_with(suffix))
    }
}

/// `major.minor.patch`, each at most 99999 (ANS 3.1). A leading `v` is read, and not written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version([u32; 3]);

impl Version {
    /// Whether it is in a range such as `^1.2`.
    pub fn is_in(self, range: &VersionReq) -> bool {
        let [major, minor, patch] = self.0.map(u64::from);
        range.matches(&semver::Version::new(major, minor, patch))
    }
}

impl FromStr for Version {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let number = |part: &str| {
            part.parse::<u32>()
                .ok()
                .filter(|number| *number <= 99_999 && number.to_string() == part)
        };
        let numbers: Option<Vec<_>> =
            text.strip_prefix('v').unwrap_or(text).splitn(4, '.').map(number).collect();
        numbers.and_then(|numbers| numbers.try_into().ok()).map(Self).ok_or_else(|| {
            InvalidValue::new("version", text, "write three numbers, such as 1.0.0, with no suffix")
        })
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.0[0], self.0[1], self.0[2])
    }
}

serde_as_text!(Version);

/// `ans://v{version}.{host}`: one version of the agent at a domain.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AnsName {
    /// The version.
    pub version: Version,
    /// The domain that answers for it.
    pub host: Domain,
}

impl FromStr for AnsName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let rest = text.strip_prefix("ans://").filter(|rest| rest.starts_with('v'));
        let parts = rest.and_then(|rest| Some(rest.split_at(rest.match_indices('.').nth(2)?.0)));
        let (version, host) = parts.ok_or_else(|| {
            InvalidValue::new("ANS name", text, "write it like ans://v1.0.0.agent.example.com")
        })?;
        Ok(Self { version: version.parse()?, host: host[1..].parse()? })
    }
}

impl fmt::Display for AnsName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ans://v{}.{}", self.version, self.host)
    }
}

serde_as_text!(AnsName);

/// A hash as ANS writes it.
pub fn fingerprint(hash: Digest) -> String {
    format!("SHA256:{hash}")
}

/// A random identifier, as of a registration.
pub fn random_id() -> Uuid {
    uuid::Builder::from_random_bytes(key::random()).into_uuid()
}

/// An identifier that sorts by `time`, as of a log entry.
pub fn timed_id(time: Timestamp) -> Uuid {
    uuid::Builder::from_unix_timestamp_millis(time.millis(), &key::random()).into_uuid()
}

/// The header that ANS 3.5 asks of every signature.
pub fn signature_header(key_id: &str, ra_id: &str, now: Timestamp) -> serde_json::Value {
    serde_json::json!({ "kid": key_id, "typ": "JWT", "timestamp": now.seconds(), "raid": ra_id })
}

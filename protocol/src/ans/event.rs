//! Lifecycle events in schema V1 (ANS A.3 and A.7). A reader ignores members that it does not know.
#![allow(missing_docs, reason = "members and values are named as on the wire")]

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{AnsName, Uuid, fingerprint, registration::Endpoint};
use crate::{Digest, Timestamp};

/// The JSON Schema of an event.
pub const SCHEMA: &str = include_str!("event.schema.json");
pub const IDENTITY_TYPE: &str = "X509-OV-CLIENT";
/// The only type that clients accept for a server certificate, however it was validated.
pub const SERVER_TYPE: &str = "X509-DV-SERVER";

keywords! {
    /// What happened.
    EventType, "event type" {
        Registered = "AGENT_REGISTERED",
        Renewed = "AGENT_RENEWED",
        Deprecated = "AGENT_DEPRECATED",
        Revoked = "AGENT_REVOKED",
        Expired = "AGENT_EXPIRED",
        IntegrityWarning = "INTEGRITY_WARNING",
        IntegrityResolved = "INTEGRITY_RESOLVED",
    }
}

impl EventType {
    /// Whether it can be a badge's event. The published SDK fails on any other.
    pub fn is_basic(self) -> bool {
        matches!(self, Self::Registered | Self::Renewed | Self::Deprecated | Self::Revoked)
    }

    /// What an agent that was `before` is after it.
    pub fn applied_to(self, before: Standing) -> Standing {
        match (before, self) {
            (Standing::Revoked, _) | (_, Self::Revoked) => Standing::Revoked,
            (Standing::Expired, _) | (_, Self::Expired) => Standing::Expired,
            (Standing::Deprecated, _) | (_, Self::Deprecated) => Standing::Deprecated,
            (_, Self::IntegrityWarning) => Standing::Warning,
            (_, Self::Registered | Self::IntegrityResolved) => Standing::Active,
            (_, Self::Renewed) => before,
        }
    }
}

keywords! {
    /// A badge's status.
    Standing, "badge status" { Active = "ACTIVE", Warning = "WARNING", Deprecated = "DEPRECATED", Expired = "EXPIRED", Revoked = "REVOKED", }
}

impl Standing {
    /// Whether a verifier may connect.
    pub fn is_live(self) -> bool {
        !matches!(self, Self::Expired | Self::Revoked)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Event {
    pub ans_id: Uuid,
    pub ans_name: AnsName,
    pub event_type: EventType,
    pub agent: Agent,
    pub attestations: Attestations,
    pub expires_at: Timestamp,
    pub issued_at: Timestamp,
    pub ra_id: String,
    pub timestamp: Timestamp,
    /// Such as `supersedes`, `delegate` and `revocationReasonCode`.
    #[serde(flatten)]
    pub others: Map<String, Value>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Agent {
    pub host: String,
    pub name: String,
    pub version: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider_id: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub endpoints: Vec<Endpoint>,
    /// Such as `description` and `lei`.
    #[serde(flatten)]
    pub others: Map<String, Value>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Attestations {
    pub domain_validation: String,
    pub identity_cert: Attested,
    /// Its fingerprint is empty if there is none.
    pub server_cert: Attested,
    #[serde(default)]
    pub valid_identity_certs: Vec<Attested>,
    #[serde(default)]
    pub valid_server_certs: Vec<Attested>,
    #[serde(default)]
    pub metadata_hashes: BTreeMap<String, String>,
    /// Such as `dnssecStatus` and `capabilitiesHash`.
    #[serde(flatten)]
    pub others: Map<String, Value>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Attested {
    pub fingerprint: String,
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_after: Option<Timestamp>,
}

impl Attestations {
    /// The hashes of the Identity Certificates that it vouches for at `now`.
    pub fn identities(&self, now: Timestamp) -> Vec<Digest> {
        in_force(&self.identity_cert, &self.valid_identity_certs, now)
    }

    /// The same for server certificates.
    pub fn servers(&self, now: Timestamp) -> Vec<Digest> {
        in_force(&self.server_cert, &self.valid_server_certs, now)
    }
}

impl Attested {
    pub fn new(hash: Digest, kind: &str, not_after: Timestamp) -> Self {
        Self { fingerprint: fingerprint(hash), kind: kind.into(), not_after: Some(not_after) }
    }
}

/// The hash in `SHA256:` and hex digits.
pub(super) fn read_fingerprint(text: &str) -> Option<Digest> {
    text.strip_prefix("SHA256:")?.to_ascii_lowercase().parse().ok()
}

fn in_force(newest: &Attested, all: &[Attested], now: Timestamp) -> Vec<Digest> {
    let all = if all.is_empty() { std::slice::from_ref(newest) } else { all };
    all.iter()
        .filter(|it| it.not_after.is_none_or(|end| now <= end))
        .filter_map(|it| read_fingerprint(&it.fingerprint))
        .collect()
}

//! What an Agent Integrity Monitor checks (ANS 5.4), and the findings that it signs (ANS A.5).

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{AnsName, Domain, Uuid, log::Entry, signature_header};
use crate::{
    Digest, Name, Timestamp, json,
    jws::Jws,
    key::{KeyError, Signer},
};

keywords! {
    /// One of a monitor's checks.
    Check, "check" {
        /// The `_ans` and `_ans-badge` records, and their DNSSEC.
        Dns = "dns",
        /// The certificate that each endpoint shows.
        ServerCertificate = "server-certificate",
        /// The hashes of the endpoints' metadata.
        Metadata = "metadata",
        /// The hash of the Trust Card.
        TrustCard = "trust-card",
        /// The hashes of the schemas that the card names.
        Schemas = "schemas",
        /// The card's did:web principal.
        DidWeb = "did-web",
        /// The card's verifiable claims.
        Credentials = "credentials",
        /// Its Legal Entity Identifier.
        Lei = "lei",
        /// Its ENS name, in both directions.
        Ens = "ens",
        /// The owner of its ERC-8004 token.
        Erc8004 = "erc-8004",
        /// Its domain's name servers.
        NameServers = "name-servers",
        /// Its domain's status at the registry.
        DomainStatus = "domain-status",
        /// Its domain's registrant. A change here is a change of control.
        Registrant = "registrant",
    }
}

keywords! {
    /// What a check found.
    Verdict, "verdict" {
        /// All of it was checked, and holds.
        Passed = "passed",
        /// What was checked holds, and that was not all of it.
        Partial = "partial",
        /// There was an answer, and it cannot be compared with what was sealed.
        Inconclusive = "inconclusive",
        /// The monitor has not been given what it needs.
        NotConfigured = "not-configured",
        /// There was no answer, which shows nothing.
        Unreachable = "unreachable",
        /// There was an answer, and it contradicts what was sealed.
        Mismatch = "mismatch",
    }
}

/// One check of one agent.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Observation {
    /// Which.
    pub check: Check,
    /// What it found.
    pub verdict: Verdict,
    /// What was seen.
    pub seen: String,
    /// For a mismatch, what should have been.
    pub expected: Option<String>,
}

/// A monitor's report of a mismatch.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Finding {
    event_type: String,
    /// When it was seen.
    pub event_timestamp: Timestamp,
    /// The SHA-256 of the monitor's public key.
    pub worker_id: Digest,
    agent_host: Domain,
    /// The agent.
    pub ans_name: AnsName,
    /// Its registration.
    pub ans_id: Uuid,
    /// The log's entry that it was compared with, which anyone can prove.
    pub log_id: Uuid,
    /// The mismatch.
    pub check: Mismatch,
}

/// What was sealed, beside what was seen.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Mismatch {
    /// The check.
    pub record_type: Check,
    failure_type: String,
    /// What should have been seen.
    pub expected_value: String,
    /// What was.
    pub actual_value: String,
}

impl Finding {
    /// The longest signed finding.
    const MAX_BYTES: usize = 16 * 1024;

    /// Signs, as a compact JWS, that `observation` contradicts `entry`.
    pub fn sign(
        entry: &Entry,
        observation: &Observation,
        key: &dyn Signer,
        now: Timestamp,
    ) -> Result<String, KeyError> {
        let event = &entry.event;
        let worker_id = Digest::of(key.public_key());
        let finding = Self {
            event_type: "integrity_failure_detected".into(),
            event_timestamp: now,
            worker_id,
            agent_host: event.ans_name.host.clone(),
            ans_name: event.ans_name.clone(),
            ans_id: event.ans_id,
            log_id: entry.log_id,
            check: Mismatch {
                record_type: observation.check,
                failure_type: "MISMATCH".into(),
                expected_value: observation.expected.clone().unwrap_or_default(),
                actual_value: observation.seen.clone(),
            },
        };
        Jws::sign(
            signature_header(&worker_id.to_string(), &event.ra_id, now),
            &json::canonical(&json!(finding)),
            key,
        )
    }

    /// Reads one without checking its signature.
    pub fn read(signed: &str) -> Option<(Self, Jws)> {
        if signed.len() > Self::MAX_BYTES {
            return None;
        }
        let jws: Jws = signed.parse().ok()?;
        Some((json::strict(&jws.payload).ok()?, jws))
    }
}

keywords! {
    /// What the RA has made of a finding.
    FindingState, "finding state" {
        /// Too few monitors agree, or the RA has not yet been able to look for itself.
        Unconfirmed = "unconfirmed",
        /// A quorum agrees, and so does the RA.
        Confirmed = "confirmed",
        /// A quorum agreed, and the RA saw otherwise.
        Refuted = "refuted",
        /// It was confirmed, and has been repaired.
        Resolved = "resolved",
        /// Its monitor has stopped reporting it, and it was never confirmed.
        Lapsed = "lapsed",
    }
}

/// A finding as the feed has it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Published {
    /// Its place in the feed.
    pub id: u64,
    /// The monitor's name.
    pub monitor: Name,
    /// What the RA has made of it.
    pub state: FindingState,
    /// What it says.
    pub finding: Finding,
    /// The same, as the monitor signed it.
    pub signed: String,
}

/// A monitor whose findings count.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Monitor {
    /// Its name.
    pub name: Name,
    /// Its key, as PEM.
    pub public_key: String,
}

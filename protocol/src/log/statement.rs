//! Statements: the log's entries (LOG 5), and the checks that admit one.

use coset::cbor::Value;
use serde::{Deserialize, Serialize};

use super::{LogError, cbor, cose::Envelope};
use crate::{
    AgentId, Archetype, Blob, Digest, Principal, Status, Tier, Timestamp, Zone,
    api::RevocationReason,
    cert::Serial,
    key::{KeyError, Signer, VerifyingKey},
};

const CONTENT_TYPE: &str = "application/agtp-log-statement+cbor";

const GENESIS_ISSUED: &str = "agent-genesis-issued";
const GENESIS_REVOKED: &str = "agent-genesis-revoked";
const SUSPENDED: &str = "agent-lifecycle-suspended";
const REINSTATED: &str = "agent-lifecycle-reinstated";
const DEPRECATED: &str = "agent-lifecycle-deprecated";
const CERT_ISSUED: &str = "agent-cert-issued";
const CERT_REVOKED: &str = "agent-cert-revoked";

/// One entry of the log.
#[derive(Clone, Debug, PartialEq)]
pub struct Statement {
    /// Whom it concerns.
    pub subject: AgentId,
    /// The URL of the governance platform.
    pub issuer: String,
    /// When it was made.
    pub issued_at: Timestamp,
    /// Its place in the log, from zero.
    pub position: u64,
    /// What happened.
    pub event: Event,
}

/// What a statement records.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// An agent was registered. These are the JSON bytes whose hash is its Agent-ID.
    GenesisIssued(Vec<u8>),
    /// An agent's status changed.
    Lifecycle(Lifecycle),
    /// A certificate was issued.
    CertificateIssued(CertificateIssued),
    /// A certificate was revoked.
    CertificateRevoked(CertificateRevoked),
}

/// A change of status.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Lifecycle {
    /// The operator's reason, or nothing.
    pub reason: String,
    /// The status before.
    pub previous_state: Status,
    /// The status after.
    pub new_state: Status,
}

/// A certificate's governance metadata (CERT 7.2).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct CertificateIssued {
    /// Its serial number.
    pub serial: Serial,
    /// The SHA-256 of its DER.
    pub cert_hash: Digest,
    /// The CA that signed it.
    pub issuer_dn: String,
    /// Its first instant of validity.
    pub not_before: Timestamp,
    /// Its last.
    pub not_after: Timestamp,
    /// The agent's owner, or a pseudonym for the owner (CERT 7.3).
    pub owner_id: Option<Principal>,
    /// The agent's zone.
    pub governance_zone: Option<Zone>,
    /// The agent's tier.
    pub trust_tier: Option<Tier>,
    /// The agent's archetype.
    pub archetype: Option<Archetype>,
    /// The hash of the statement that registered the agent.
    pub activation_certificate_id: Option<Digest>,
    /// For the platform's own certificates, `control-plane` or `gateway:NAME`. The statement's
    /// subject is then the hash of this text.
    pub platform_role: Option<String>,
}

/// A certificate's revocation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct CertificateRevoked {
    /// Its serial number.
    pub serial: Serial,
    /// The SHA-256 of its DER.
    pub cert_hash: Digest,
    /// Why.
    pub reason: RevocationReason,
    /// When.
    pub effective_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct GenesisIssued {
    agent_genesis: Blob,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Placed {
    log_position: u64,
}

/// Which of LOG 5's six checks a statement failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// Check 1.
    #[error("the statement is not signed by the log operator: {0}")]
    Signature(LogError),
    /// Check 2.
    #[error("the statement's agtp-issuer is not this log's operator")]
    Issuer,
    /// Check 3.
    #[error("the statement's agtp-subject is not a 32-byte Agent-ID")]
    Subject,
    /// Check 4.
    #[error("the statement's agtp-event-type is not a registered one")]
    EventType,
    /// Check 5.
    #[error("the statement does not follow its event type's schema: {0}")]
    Payload(LogError),
    /// Check 6.
    #[error("the statement's Genesis does not hash to its agtp-subject")]
    GenesisHash,
}

impl Rejection {
    /// A fixed word for the check.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Signature(_) => "signature",
            Self::Issuer => "issuer-match",
            Self::Subject => "subject-format",
            Self::EventType => "event-type",
            Self::Payload(_) => "payload-schema",
            Self::GenesisHash => "genesis-hash",
        }
    }
}

impl Event {
    /// Its registered type.
    pub fn name(&self) -> &'static str {
        match self {
            Self::GenesisIssued(_) => GENESIS_ISSUED,
            Self::Lifecycle(change) => match change.new_state {
                Status::Active => REINSTATED,
                Status::Suspended => SUSPENDED,
                Status::Deprecated => DEPRECATED,
                Status::Revoked => GENESIS_REVOKED,
            },
            Self::CertificateIssued(_) => CERT_ISSUED,
            Self::CertificateRevoked(_) => CERT_REVOKED,
        }
    }
}

impl Statement {
    /// Signs the statement. The result is the leaf.
    pub fn sign(&self, key: &dyn Signer) -> Result<Vec<u8>, KeyError> {
        self.envelope(&VerifyingKey::of(key)?).sign(key)
    }

    /// Makes LOG 5's six checks, in order, as the log of the operator `issuer` must.
    ///
    /// Only the deterministic encoding is admitted. Unprotected header parameters are ignored and
    /// left out of the returned leaf, so that no one can make a second leaf of the same statement.
    pub fn admit(
        bytes: &[u8],
        key: &VerifyingKey,
        issuer: &str,
    ) -> Result<(Self, Vec<u8>), Rejection> {
        let envelope = verified(bytes, key)?;
        if !envelope.protected("agtp-issuer").is_ok_and(|named: String| named == issuer) {
            return Err(Rejection::Issuer);
        }
        let statement = Self::from_envelope(&envelope)?;
        let canonical = statement.envelope(key);
        if !canonical.signs_the_same_as(&envelope) {
            let why = "it has a member too many or too few, or is not deterministic CBOR";
            return Err(Rejection::Payload(LogError::malformed(why)));
        }
        Ok((statement, canonical.with_signature(envelope.signature().to_vec())))
    }

    /// Reads a statement that `key` signed.
    pub fn verify(bytes: &[u8], key: &VerifyingKey) -> Result<Self, Rejection> {
        Self::from_envelope(&verified(bytes, key)?)
    }

    /// Reads a statement without checking its signature, for one whose inclusion is proved.
    pub fn read(bytes: &[u8]) -> Result<Self, Rejection> {
        Self::from_envelope(&parsed(bytes)?)
    }

    pub(super) fn signature_of(bytes: &[u8]) -> Result<Vec<u8>, LogError> {
        Ok(Envelope::parse(bytes, CONTENT_TYPE)?.signature().to_vec())
    }

    pub(super) fn envelope(&self, key: &VerifyingKey) -> Envelope {
        let members = match &self.event {
            Event::GenesisIssued(json) => {
                cbor::value(&GenesisIssued { agent_genesis: Blob(json.clone()) })
            }
            Event::Lifecycle(change) => cbor::value(change),
            Event::CertificateIssued(issued) => cbor::value(issued),
            Event::CertificateRevoked(revoked) => cbor::value(revoked),
        };
        let mut members = members.into_map().unwrap_or_default();
        members.retain(|(_, value)| !value.is_null());
        members.extend(
            ["log-position", "previous-tree-size"].map(|name| (name.into(), self.position.into())),
        );
        if let Event::Lifecycle(_) = self.event {
            members.push(("lifecycle-event".into(), self.event.name().into()));
        }
        let parameters = vec![
            ("agtp-event-type", self.event.name().into()),
            ("agtp-subject", cbor::value(&self.subject.0)),
            ("agtp-issuer", self.issuer.as_str().into()),
            ("agtp-issued-at", self.issued_at.to_string().into()),
        ];
        Envelope::new(key, CONTENT_TYPE, parameters, cbor::encode(Value::Map(members)))
    }

    fn from_envelope(envelope: &Envelope) -> Result<Self, Rejection> {
        let issuer = envelope.protected("agtp-issuer").map_err(|_| Rejection::Issuer)?;
        let subject = AgentId(envelope.protected("agtp-subject").map_err(|_| Rejection::Subject)?);
        let name: String =
            envelope.protected("agtp-event-type").map_err(|_| Rejection::EventType)?;
        let payload = envelope.payload();
        let event = match name.as_str() {
            GENESIS_ISSUED => cbor::decode(payload)
                .map(|it: GenesisIssued| Event::GenesisIssued(it.agent_genesis.0)),
            GENESIS_REVOKED | SUSPENDED | REINSTATED | DEPRECATED => {
                cbor::decode(payload).map(Event::Lifecycle)
            }
            CERT_ISSUED => cbor::decode(payload).map(Event::CertificateIssued),
            CERT_REVOKED => cbor::decode(payload).map(Event::CertificateRevoked),
            _ => return Err(Rejection::EventType),
        };
        let event = event.map_err(Rejection::Payload)?;
        if event.name() != name {
            return Err(Rejection::Payload(LogError::malformed(
                "its new-state is not its event type's",
            )));
        }
        let Placed { log_position: position } =
            cbor::decode(payload).map_err(Rejection::Payload)?;
        let issued_at = envelope.protected("agtp-issued-at").map_err(Rejection::Payload)?;
        if matches!(&event, Event::GenesisIssued(json) if Digest::of(json) != subject.0) {
            return Err(Rejection::GenesisHash);
        }
        Ok(Self { subject, issuer, issued_at, position, event })
    }
}

fn parsed(bytes: &[u8]) -> Result<Envelope, Rejection> {
    Envelope::parse(bytes, CONTENT_TYPE).map_err(Rejection::Signature)
}

fn verified(bytes: &[u8], key: &VerifyingKey) -> Result<Envelope, Rejection> {
    let envelope = parsed(bytes)?;
    envelope.verify(key).map_err(Rejection::Signature)?;
    Ok(envelope)
}

//! The Agent Identity Document: the registry's signed, current account of an agent.

use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    AgentId, Blob, Status, Tier,
    api::Agent,
    canonical,
    genesis::{Genesis, TIER_2_WARNING},
    key::{KeyError, Signer, VerifyingKey},
};

const SIGNATURE: &str = "manifest_signature";

/// An Identity Document whose signature has been checked against a recognised issuer.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct IdentityDocument {
    /// The agent.
    pub agent_id: AgentId,
    /// Its name.
    pub name: String,
    /// Where it is in its lifecycle.
    pub status: Status,
    /// Its trust tier.
    pub trust_tier: Tier,
}

/// Why an Identity Document was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum IdentityError {
    /// Too long, or not a JSON object with the required members.
    #[error("the Identity Document is malformed: {0}")]
    Malformed(#[from] serde_json::Error),
    /// It was altered, or signed by another key.
    #[error("the Identity Document is not signed by the recognised issuer")]
    BadSignature,
}

impl IdentityDocument {
    /// The media type of the document.
    pub const MEDIA_TYPE: &str = "application/vnd.agtp.identity+json";
    const MAX_BYTES: usize = 4 * Genesis::MAX_BYTES;

    /// Writes and signs the document of `agent`, with the members of both the base draft and the
    /// reference implementation.
    pub fn sign(
        agent: &Agent,
        organization: &str,
        issuer: &str,
        log_uri: &str,
        key: &dyn Signer,
    ) -> Result<String, KeyError> {
        let document = json!({
            "agtp_version": "1.0",
            "document_type": "agtp-identity",
            "document_version": "v2",
            "agent_id": agent.agent_id,
            "name": agent.name,
            "description": "",
            "principal": organization,
            "principal_id": agent.owner,
            "owner_id": agent.owner,
            "issuer": issuer,
            "issued_at": agent.created_at,
            "updated_at": agent.updated_at,
            "status": agent.status,
            "methods": [],
            "capabilities": [],
            "skills": [],
            "scopes_accepted": agent.scopes,
            "requires": { "methods": [], "scopes": agent.scopes, "wildcards": false },
            "governance_zone": agent.zone,
            "trust_tier": agent.tier,
            "verification_path": "org-asserted",
            "trust_warning": TIER_2_WARNING,
            "trust_explanation": "The organisation vouches for this agent; no outside evidence was checked.",
            "log_uri": log_uri,
            "manifest_issuer": issuer,
            "manifest_issuer_public_key": VerifyingKey::of(key)?.to_pem(),
        });
        let mut members =
            if let Value::Object(members) = document { members } else { Default::default() };
        members.retain(|_, value| !value.is_null());
        canonical::signed(members, SIGNATURE, key)
    }

    /// Checks that `issuer` signed `json`.
    pub fn verify(json: &str, issuer: &VerifyingKey) -> Result<Self, IdentityError> {
        if json.len() > Self::MAX_BYTES {
            return Err(IdentityError::Malformed(serde::de::Error::custom("it is too long")));
        }
        let canonical::Object(members) = serde_json::from_str(json)?;
        let signature = Blob::deserialize(members.get(SIGNATURE).unwrap_or(&Value::Null))?;
        canonical::signed_form(&members, SIGNATURE, &signature, issuer)
            .ok_or(IdentityError::BadSignature)?;
        Ok(Self::deserialize(&members)?)
    }
}

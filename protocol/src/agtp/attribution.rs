//! Attribution-Records: a server's signed note of one exchange, as a compact JWS.

use serde::Serialize;
use serde_json::json;

use crate::{
    AgentId, Blob, Digest, Timestamp,
    key::{KeyError, Signer, VerifyingKey},
};

/// What a record says, under the reference implementation's names.
#[derive(Debug, Serialize)]
pub struct Attribution<'a> {
    /// The server that answered.
    pub server_id: &'a str,
    /// The agent that asked.
    pub agent_id: AgentId,
    /// Its owner, or nothing.
    pub owner_id: &'a str,
    /// The request's id.
    pub request_id: &'a str,
    /// The response's id.
    pub response_id: &'a str,
    /// The hash of the request's method and target, a line feed, and its body.
    pub request_hash: Digest,
    /// The hash of the response's body.
    pub response_hash: Digest,
    /// The hash of the agent's previous record, or zeros.
    pub previous_audit_id: Digest,
    /// When.
    pub issued_at: Timestamp,
    /// The response's status.
    pub status: u16,
}

impl Attribution<'_> {
    /// Returns the JWS, and its hash, which is the `Audit-ID`.
    pub fn sign(&self, key: &dyn Signer) -> Result<(String, Digest), KeyError> {
        let mut payload = json!(self);
        payload["audit_record_version"] = "1".into();
        let header = json!({ "alg": "EdDSA", "kid": VerifyingKey::of(key)?.id(), "typ": "JWT" });
        let signed =
            [header, payload].map(|part| Blob(part.to_string().into_bytes()).to_string()).join(".");
        let jws = format!("{signed}.{}", Blob(key.sign(signed.as_bytes())?));
        let audit_id = Digest::of(jws.as_bytes());
        Ok((jws, audit_id))
    }
}

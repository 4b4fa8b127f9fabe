//! The Agent Genesis: the signed origin record whose hash is an agent's Agent-ID.
//!
//! The id covers every member but `signature`, `log_inclusion_proof` and `agent_id`, none of which
//! can exist before the id does. The signature covers every member but itself.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::{
    AgentId, Archetype, Digest, Name, Principal, ScopeSet, Tier, Timestamp, Zone, canonical,
    key::{KeyError, Signer, VerifyingKey},
};

const OUTSIDE_THE_ID: &[&str] = &["signature", "log_inclusion_proof", "agent_id"];

/// A Genesis whose signature has been checked against a recognised issuer.
#[derive(Clone, Debug)]
pub struct Genesis {
    /// The hash of the canonical form.
    pub agent_id: AgentId,
    /// Who is accountable for the agent.
    pub owner: Principal,
    /// The most the agent may ever hold. A Genesis without `scope` grants nothing.
    pub scopes: ScopeSet,
    /// Its governance zone.
    pub zone: Option<Zone>,
    /// Its tier at birth.
    pub tier: Tier,
}

/// Why a Genesis was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum GenesisError {
    /// Longer than [`Genesis::MAX_BYTES`].
    #[error("the Genesis is longer than {} bytes", Genesis::MAX_BYTES)]
    TooLarge,
    /// Not a JSON object with the required members.
    #[error("the Genesis is malformed: {0}")]
    Malformed(#[from] serde_json::Error),
    /// It names a key other than the recognised one.
    #[error("the Genesis names the issuer key {0}, which is not the recognised one")]
    UnknownIssuer(VerifyingKey),
    /// It was altered, or never signed by the key it names.
    #[error("the Genesis signature does not verify")]
    BadSignature,
    /// Its `agent_id` member is not its hash.
    #[error("the Genesis states an agent_id other than its hash, {0}")]
    WrongId(AgentId),
}

/// The members we act on, under the reference implementation's names or the base draft's.
#[derive(Deserialize)]
struct Members {
    #[serde(alias = "owner")]
    owner_id: Principal,
    #[serde(default)]
    scope: ScopeSet,
    governance_zone: Option<Zone>,
    trust_tier: Option<Tier>,
    agent_id: Option<AgentId>,
    issuer_public_key: VerifyingKey,
    signature: String,
}

impl Genesis {
    /// The longest document that is read.
    pub const MAX_BYTES: usize = 64 * 1024;

    /// Checks that `issuer` signed `json`, and derives the Agent-ID (CERT 3.1.2).
    pub fn verify(json: &str, issuer: &VerifyingKey) -> Result<Self, GenesisError> {
        if json.len() > Self::MAX_BYTES {
            return Err(GenesisError::TooLarge);
        }
        let canonical::Object(document) = serde_json::from_str(json)?;
        let members = Members::deserialize(&document)?;
        if members.issuer_public_key != *issuer {
            return Err(GenesisError::UnknownIssuer(members.issuer_public_key));
        }

        let signature = URL_SAFE_NO_PAD.decode(&members.signature).unwrap_or_default();
        let signed = canonical::without(&document, &["signature"]);
        let hashed = canonical::without(&document, OUTSIDE_THE_ID);
        // The form that was signed is also the form that was hashed.
        let hashed = if issuer.signed(signed.as_bytes(), &signature) {
            hashed
        } else if issuer.signed(canonical::ascii_escaped(&signed).as_bytes(), &signature) {
            canonical::ascii_escaped(&hashed)
        } else {
            return Err(GenesisError::BadSignature);
        };

        let agent_id = AgentId(Digest::of(hashed.as_bytes()));
        if members.agent_id.is_some_and(|stated| stated != agent_id) {
            return Err(GenesisError::WrongId(agent_id));
        }
        Ok(Self {
            agent_id,
            owner: members.owner_id,
            scopes: members.scope,
            zone: members.governance_zone,
            tier: members.trust_tier.unwrap_or(Tier::OrgAsserted),
        })
    }
}

/// What a registrar states about a new, organisation-asserted (Tier 2) agent.
#[derive(Debug, Serialize)]
pub struct Birth<'a> {
    /// The agent's label.
    pub name: &'a Name,
    /// Who is accountable for it.
    pub owner_id: &'a Principal,
    /// The most it may ever hold.
    pub scope: &'a ScopeSet,
    /// Its governance zone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub governance_zone: Option<&'a Zone>,
    /// The kind of work it does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub archetype: Option<Archetype>,
    /// Its first public key as PEM, if it has one yet.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_public_key: Option<String>,
    /// The URL of the governance platform.
    pub issuer: &'a str,
    /// When it was registered.
    pub issued_at: Timestamp,
}

/// A Genesis whose Agent-ID is fixed, and which is not yet signed.
#[derive(Debug)]
pub struct Unsigned {
    document: Map<String, Value>,
    hashed: String,
}

impl Unsigned {
    /// Completes `birth` with the members that follow from it.
    pub fn new(birth: &Birth<'_>, issuer: &VerifyingKey) -> Self {
        let implied = json!({
            "agtp_genesis_version": "agtp-genesis/1",
            "principal_id": birth.owner_id,
            "trust_tier": Tier::OrgAsserted,
            "trust_warning": "verification-incomplete",
            "verification_path": "org-asserted",
            "issuer_public_key": issuer.to_pem(),
        });
        let mut document = Map::new();
        for part in [json!(birth), implied] {
            if let Value::Object(members) = part {
                document.extend(members);
            }
        }
        let hashed = canonical::without(&document, OUTSIDE_THE_ID);
        Self { document, hashed }
    }

    /// The id this Genesis gives its agent.
    pub fn agent_id(&self) -> AgentId {
        AgentId(Digest::of(self.hashed.as_bytes()))
    }

    /// Signs the document and returns it as canonical JSON.
    pub fn sign(mut self, issuer: &dyn Signer) -> Result<String, KeyError> {
        let signature = issuer.sign(canonical::without(&self.document, &[]).as_bytes())?;
        self.document.insert("signature".into(), URL_SAFE_NO_PAD.encode(signature).into());
        Ok(canonical::without(&self.document, &[]))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::key::PrivateKey;

    fn signed(owner: &str) -> (AgentId, String, VerifyingKey) {
        let key = PrivateKey::generate_ed25519().unwrap();
        let issuer = VerifyingKey::of(&key).unwrap();
        let birth = Birth {
            name: &"payer".parse().unwrap(),
            owner_id: &owner.parse().unwrap(),
            scope: &"ledger:read".parse().unwrap(),
            governance_zone: None,
            archetype: None,
            agent_public_key: None,
            issuer: "https://localhost:8444",
            issued_at: Timestamp::from_seconds(1_800_000_000),
        };
        let unsigned = Unsigned::new(&birth, &issuer);
        (unsigned.agent_id(), unsigned.sign(&key).unwrap(), issuer)
    }

    #[test]
    fn a_widened_or_added_member_breaks_the_signature() {
        let (_, json, issuer) = signed("alice");
        for altered in
            [json.replace("ledger:read", "ledger:write"), json.replacen('{', r#"{"x":1,"#, 1)]
        {
            assert!(matches!(Genesis::verify(&altered, &issuer), Err(GenesisError::BadSignature)));
        }
    }

    #[test]
    fn the_embedded_key_proves_nothing_by_itself() {
        let ((_, json, _), (_, _, other)) = (signed("alice"), signed("alice"));
        assert!(matches!(Genesis::verify(&json, &other), Err(GenesisError::UnknownIssuer(_))));
    }

    #[test]
    fn a_repeated_member_is_refused() {
        let (_, json, issuer) = signed("alice");
        let doubled = json.replacen('{', r#"{"owner_id":"mallory","#, 1);
        assert!(matches!(Genesis::verify(&doubled, &issuer), Err(GenesisError::Malformed(_))));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn layout_does_not_change_the_id(owner in "[!-~é株🚀]{1,20}") {
            let (agent_id, json, issuer) = signed(&owner);
            let pretty = format!("{:#}", serde_json::from_str::<Value>(&json).unwrap());
            for text in [&json, &pretty, &canonical::ascii_escaped(&json)] {
                let genesis = Genesis::verify(text, &issuer).unwrap();
                prop_assert_eq!((genesis.agent_id, genesis.owner.as_str()), (agent_id, &*owner));
            }
        }
    }
}

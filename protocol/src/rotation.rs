//! Replacing a deployment's keys in a way that holders of the old ones can follow.
//!
//! Each generation is signed by the governance key and the log key of the one before, so neither a
//! TLS certificate nor any one stolen key can introduce another.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    AgentId, Blob, Name, Timestamp,
    key::{KeyError, Signer, VerifyingKey},
    log::LogKeys,
};

const CONTEXT: &str = "scopegate key succession 1\n";

/// A deployment's public keys from one rotation to the next.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Generation {
    /// The keys that a deployment is made with are generation 0.
    pub number: u64,
    /// When they start to sign. It is a little after they are announced.
    pub effective_at: Timestamp,
    /// Signs the trust feed.
    pub feed: VerifyingKey,
    /// Signs documents and statements.
    pub governance: VerifyingKey,
    /// Signs the AGTP log.
    pub log: VerifyingKey,
    /// Every root CA that is trusted, as PEM, the newest first.
    pub roots: String,
}

/// A generation, vouched for by the one before.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Succession {
    generation: String,
    signatures: [Blob; 2],
}

impl Succession {
    /// Signs `next` with the keys that it follows.
    pub fn sign(
        next: &Generation,
        governance: &dyn Signer,
        log: &dyn Signer,
    ) -> Result<Self, KeyError> {
        let generation = json!(next).to_string();
        let message = format!("{CONTEXT}{generation}");
        Ok(Self {
            signatures: [
                Blob(governance.sign(message.as_bytes())?),
                Blob(log.sign(message.as_bytes())?),
            ],
            generation,
        })
    }

    /// Moves `keys` on to this generation and returns it, if it is their next and they signed it.
    pub fn apply(&self, keys: &mut LogKeys) -> Option<Generation> {
        let message = format!("{CONTEXT}{}", self.generation);
        let is_signed = [keys.governance, keys.log.key()]
            .iter()
            .zip(&self.signatures)
            .all(|(key, signature)| key.signed(message.as_bytes(), signature));
        let next: Generation = serde_json::from_str(&self.generation).ok().filter(|_| is_signed)?;
        (next.number == keys.generation + 1).then(|| keys.advance(&next)).map(|()| next)
    }
}

/// Asks for a rotation.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "rotate", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Rotation {
    /// A new feed key.
    Feed,
    /// A new governance key.
    Governance,
    /// A new key for the AGTP log.
    Log,
    /// Issuing under a new intermediate, whose request was made before.
    Intermediate {
        /// It and any CAs between it and a trusted root, as PEM.
        chain: String,
        /// That root's CRL, as DER.
        root_crl: Option<Blob>,
    },
    /// Trusting a further root.
    Root {
        /// As PEM.
        certificate: String,
    },
    /// Trusting no root but that of the current intermediate.
    RetireRoots,
}

/// A deployment's keys as they stand.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct KeyStatus {
    /// The control plane's clock.
    pub time: Timestamp,
    /// The `O` of its certificates.
    pub organization: Name,
    /// The public keys of its log.
    pub keys: LogKeys,
    /// Every root that is trusted, as PEM, the newest first.
    pub roots: String,
    /// The issuing CA and any CAs between it and its root, as PEM.
    pub intermediate: String,
}

/// A holder that has had no certificate since its issuer's compromise.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Dispossessed {
    /// Its name.
    pub name: Name,
    /// Its Agent-ID, unless it is a gateway.
    pub agent_id: Option<AgentId>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        key::PrivateKey,
        log::{
            checkpoint::{KeyKind, NoteKey},
            sct::SctKey,
        },
    };

    #[test]
    fn a_generation_needs_both_keys_and_counts_once() {
        let [governance, log, new] = [(); 3].map(|()| PrivateKey::generate_ed25519().unwrap());
        let public = |key: &PrivateKey| VerifyingKey::of(key).unwrap();
        let mut keys = LogKeys::new(
            public(&governance),
            NoteKey::new("log", KeyKind::Log, public(&log)).unwrap(),
            SctKey::of(&PrivateKey::generate_p256().unwrap()).unwrap(),
        );
        let next = Generation {
            number: 1,
            effective_at: Timestamp::default(),
            feed: public(&new),
            governance: public(&new),
            log: public(&log),
            roots: String::new(),
        };
        for (first, second, is_taken) in [
            (&governance, &new, false),
            (&new, &log, false),
            (&governance, &log, true),
            (&new, &log, false),
        ] {
            assert_eq!(
                Succession::sign(&next, first, second).unwrap().apply(&mut keys).is_some(),
                is_taken
            );
        }
        assert_eq!(serde_json::from_value::<LogKeys>(json!(keys)).unwrap(), keys);
        assert_eq!(
            keys.with_governance(|key| if *key == public(&governance) { Ok(()) } else { Err(()) }),
            Ok(())
        );
    }
}

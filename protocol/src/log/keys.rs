//! The public keys of a log, as the JWK Set (RFC 7517) that it publishes.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};

use super::{checkpoint::NoteKey, sct::SctKey};
use crate::key::VerifyingKey;

/// What a verifier needs to know of a log. It serialises as a JWK Set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "JwkSet", into = "JwkSet")]
pub struct LogKeys {
    /// Signs Genesis documents, Identity Documents and statements.
    pub governance: VerifyingKey,
    /// Signs heads, receipts and checkpoints. Its name is the log's origin.
    pub log: NoteKey,
    /// Signs certificate timestamps, for which RFC 6962 does not allow Ed25519.
    pub sct: SctKey,
}

#[derive(Serialize, Deserialize)]
struct JwkSet {
    keys: Vec<Jwk>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Jwk {
    kty: String,
    crv: String,
    alg: String,
    kid: String,
    x: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    y: String,
    /// Ours: `governance`, `log` or `sct`. The first key with a role is the current one.
    role: String,
    /// Ours: the log key as a C2SP verifier key.
    #[serde(skip_serializing_if = "Option::is_none")]
    vkey: Option<NoteKey>,
}

impl From<LogKeys> for JwkSet {
    fn from(keys: LogKeys) -> Self {
        let ed25519 = |role: &str, key: VerifyingKey| Jwk {
            kty: "OKP".into(),
            crv: "Ed25519".into(),
            alg: "EdDSA".into(),
            kid: key.id(),
            x: key.to_string(),
            role: role.into(),
            ..Jwk::default()
        };
        let [x, y] = keys.sct.coordinates().map(|coordinate| URL_SAFE_NO_PAD.encode(coordinate));
        let kid = keys.sct.log_id().to_string();
        let sct = Jwk {
            kty: "EC".into(),
            crv: "P-256".into(),
            alg: "ES256".into(),
            kid,
            x,
            y,
            role: "sct".into(),
            vkey: None,
        };
        let log = ed25519("log", keys.log.key());
        Self {
            keys: vec![
                Jwk { vkey: Some(keys.log), ..log },
                ed25519("governance", keys.governance),
                sct,
            ],
        }
    }
}

impl TryFrom<JwkSet> for LogKeys {
    type Error = &'static str;

    fn try_from(set: JwkSet) -> Result<Self, Self::Error> {
        let with_role = |role| set.keys.iter().find(|key| key.role == role);
        let read = || {
            let (log, sct) = (with_role("log")?, with_role("sct")?);
            let decode = |text| URL_SAFE_NO_PAD.decode(text).ok();
            Some(Self {
                governance: with_role("governance")?.x.parse().ok()?,
                log: log.vkey.clone().filter(|vkey| vkey.key().to_string() == log.x)?,
                sct: SctKey::from_coordinates(&[decode(&sct.x)?, decode(&sct.y)?].concat())?,
            })
        };
        read().ok_or("the key set needs valid keys with the roles log, governance and sct")
    }
}

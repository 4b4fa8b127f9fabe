//! The public keys of a log, as the JWK Set (RFC 7517) that it publishes.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    checkpoint::{Checkpoint, NoteKey},
    sct::SctKey,
};
use crate::{key::VerifyingKey, rotation::Generation};

/// What a verifier needs to know of a log. It serialises as a JWK Set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "JwkSet", into = "JwkSet")]
pub struct LogKeys {
    /// Signs Genesis documents, Identity Documents and statements.
    pub governance: VerifyingKey,
    /// Signs heads, receipts and checkpoints. Its name is the log's origin.
    pub log: NoteKey,
    /// Signs certificate timestamps, for which RFC 6962 does not allow Ed25519.
    pub sct: SctKey,
    pub(crate) generation: u64,
    other_governance: Vec<VerifyingKey>,
    other_logs: Vec<NoteKey>,
}

impl LogKeys {
    /// The keys that a deployment is made with.
    pub fn new(governance: VerifyingKey, log: NoteKey, sct: SctKey) -> Self {
        Self {
            governance,
            log,
            sct,
            generation: 0,
            other_governance: Vec::new(),
            other_logs: Vec::new(),
        }
    }

    /// How many rotations have led to them.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Tries the current governance key, and then each that there has been.
    pub fn with_governance<T, E>(
        &self,
        verify: impl Fn(&VerifyingKey) -> Result<T, E>,
    ) -> Result<T, E> {
        verify(&self.governance).or_else(|error| {
            self.other_governance.iter().find_map(|key| verify(key).ok()).ok_or(error)
        })
    }

    /// The same for the log's key.
    pub fn with_log<T, E>(&self, verify: impl Fn(&VerifyingKey) -> Result<T, E>) -> Result<T, E> {
        verify(&self.log.key()).or_else(|error| {
            self.other_logs.iter().find_map(|log| verify(&log.key()).ok()).ok_or(error)
        })
    }

    /// Whether `checkpoint` is this log's, under any of its keys.
    pub fn signed(&self, checkpoint: &Checkpoint) -> bool {
        std::iter::once(&self.log).chain(&self.other_logs).any(|log| checkpoint.is_from(log))
    }

    /// Whether one of the two is the other, or has grown from it.
    pub fn is_of_the_same_log(&self, other: &Self) -> bool {
        let knows = |a: &Self, b: &Self| {
            (a.log == b.log || a.other_logs.contains(&b.log))
                && (a.governance == b.governance || a.other_governance.contains(&b.governance))
        };
        self.sct == other.sct && (knows(self, other) || knows(other, self))
    }

    /// Also accepts the keys of a generation that is about to sign.
    pub fn expect(&mut self, next: &Generation) {
        let log = self.log.with_key(next.log);
        if next.governance != self.governance {
            self.other_governance.push(next.governance);
        }
        if log != self.log {
            self.other_logs.push(log);
        }
    }

    pub(crate) fn advance(&mut self, next: &Generation) {
        let log = self.log.with_key(next.log);
        self.other_governance.insert(0, std::mem::replace(&mut self.governance, next.governance));
        self.other_logs.insert(0, std::mem::replace(&mut self.log, log));
        self.other_governance.retain(|key| *key != self.governance);
        self.other_logs.retain(|key| *key != self.log);
        self.generation = next.number;
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct JwkSet {
    keys: Vec<Jwk>,
    #[serde(default)]
    generation: u64,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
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
        let log = |key: NoteKey| Jwk { vkey: Some(key.clone()), ..ed25519("log", key.key()) };
        let others = keys
            .other_logs
            .into_iter()
            .map(log)
            .chain(keys.other_governance.into_iter().map(|key| ed25519("governance", key)));
        Self {
            keys: [log(keys.log), ed25519("governance", keys.governance), sct]
                .into_iter()
                .chain(others)
                .collect(),
            generation: keys.generation,
        }
    }
}

impl TryFrom<JwkSet> for LogKeys {
    type Error = &'static str;

    fn try_from(set: JwkSet) -> Result<Self, Self::Error> {
        let with_role = |role| set.keys.iter().filter(move |key| key.role == role);
        let read = || {
            let mut logs = with_role("log")
                .map(|log| log.vkey.clone().filter(|vkey| vkey.key().to_string() == log.x));
            let mut governance = with_role("governance").map(|key| key.x.parse().ok());
            let sct = with_role("sct").next()?;
            let decode = |text| URL_SAFE_NO_PAD.decode(text).ok();
            Some(Self {
                governance: governance.next()??,
                log: logs.next()??,
                sct: SctKey::from_coordinates(&[decode(&sct.x)?, decode(&sct.y)?].concat())?,
                generation: set.generation,
                other_governance: governance.collect::<Option<_>>()?,
                other_logs: logs.collect::<Option<_>>()?,
            })
        };
        read().ok_or("the key set needs valid keys with the roles log, governance and sct")
    }
}

//! The ANS transparency log: its keys, its entries, and the evidence that it gives of them.

mod badge;
mod receipt;
mod status;

use std::{fmt, str::FromStr};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::Deserialize;
use serde_json::{Value, json};

pub use self::{badge::Inclusion, status::StatusToken};
use super::{Unproven, Uuid, event::Event, signature_header};
use crate::{
    Digest, InvalidValue, Timestamp, json,
    jws::Jws,
    key::{KeyError, Signer},
    log::merkle::Root,
};

/// The only event schema that is written.
pub const SCHEMA_VERSION: &str = "V1";
/// The media type of a receipt.
pub const RECEIPT_TYPE: &str = "application/scitt-receipt+cose";
/// The media type of a status token.
pub const STATUS_TOKEN_TYPE: &str = "application/ans-status-token+cbor";

/// What marks an ECDSA key in a signed note's key line.
const ECDSA: u8 = 2;

/// One of a log's keys, written as a line of `/root-keys`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogKey {
    /// The log's name.
    pub origin: String,
    /// The P-256 key, as a SubjectPublicKeyInfo.
    pub public_key: Vec<u8>,
}

impl LogKey {
    /// The start of its hash.
    pub fn id(&self) -> [u8; 4] {
        Digest::of(&self.public_key).0.as_chunks().0[0]
    }
}

impl fmt::Display for LogKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}+{}+{}",
            self.origin,
            hex::encode(self.id()),
            STANDARD.encode([&[ECDSA], &self.public_key[..]].concat())
        )
    }
}

impl FromStr for LogKey {
    type Err = InvalidValue;

    fn from_str(line: &str) -> Result<Self, InvalidValue> {
        let key = line.split_once('+').and_then(|(origin, rest)| {
            Some(Self {
                origin: origin.into(),
                public_key: STANDARD.decode(rest.split_once('+')?.1).ok()?.get(1..)?.into(),
            })
        });
        key.filter(|key| key.to_string() == line).ok_or_else(|| {
            InvalidValue::new("ANS log key", line, "copy a whole line of the log's /root-keys")
        })
    }
}

serde_as_text!(LogKey);

/// The keys that a verifier trusts, read from text with one on each line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LogKeys(pub Vec<LogKey>);

impl FromStr for LogKeys {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let keys = text
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
            .map(str::parse)
            .collect::<Result<Vec<_>, _>>()?;
        (1..=64).contains(&keys.len()).then_some(Self(keys)).ok_or_else(|| {
            InvalidValue::new("list of ANS log keys", text, "give 1 to 64 lines of /root-keys")
        })
    }
}

impl LogKeys {
    /// Checks a checkpoint's JWS, and returns its root and when it was signed.
    pub fn verify_root(&self, jws: &str) -> Result<(Root, Timestamp), Unproven> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Checkpoint {
            origin: String,
            treesize: u64,
            root_hash: String,
            timestamp: u64,
        }

        let jws: Jws = jws.parse().map_err(Unproven::because)?;
        let key = self.signer_of(&jws, &jws.payload)?;
        let checkpoint: Checkpoint = json::strict(&jws.payload).map_err(Unproven::because)?;
        let hash = Digest::from_base64(&checkpoint.root_hash)
            .filter(|_| checkpoint.origin == key.origin)
            .ok_or_else(|| Unproven::because("the checkpoint is malformed, or another log's"))?;
        Ok((
            Root { size: checkpoint.treesize, hash },
            Timestamp::from_seconds(checkpoint.timestamp),
        ))
    }

    /// A header's `kid` need not be the key's id, so each key is tried.
    fn signer_of(&self, jws: &Jws, payload: &[u8]) -> Result<&LogKey, Unproven> {
        self.0
            .iter()
            .find(|key| jws.is_over(payload, &key.public_key))
            .ok_or_else(|| Unproven::because("no trusted log key signed it"))
    }

    fn by_id(&self, id: &[u8]) -> Result<&LogKey, Unproven> {
        self.0
            .iter()
            .find(|key| key.id() == id)
            .ok_or_else(|| Unproven::because("its key is not among the trusted log keys"))
    }
}

/// An event as the log holds it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// The log's identifier for it.
    pub log_id: Uuid,
    /// The event.
    pub event: Event,
    /// The whole leaf: `payload`, `schemaVersion` and `signature`.
    pub envelope: Value,
}

impl Entry {
    /// Reads a leaf, without checking anything.
    pub fn read(leaf: &[u8]) -> Result<Self, Unproven> {
        let envelope: Value = json::strict(leaf).map_err(Unproven::because)?;
        let payload = &envelope["payload"];
        let log_id = Uuid::deserialize(&payload["logId"]).map_err(Unproven::because)?;
        Ok(Self {
            log_id,
            event: Event::deserialize(&payload["producer"]["event"]).map_err(Unproven::because)?,
            envelope,
        })
    }

    /// The id of the RA's key that signed the event.
    pub fn producer_key_id(&self) -> &str {
        self.envelope["payload"]["producer"]["keyId"].as_str().unwrap_or_default()
    }

    /// Whether the RA's signature on the event is by `public_key`.
    pub fn is_produced_by(&self, public_key: &[u8]) -> bool {
        let producer = &self.envelope["payload"]["producer"];
        let signature = producer["signature"].as_str().and_then(|text| text.parse::<Jws>().ok());
        signature.is_some_and(|jws| jws.is_over(&json::canonical(&producer["event"]), public_key))
    }

    /// The log signs all of an envelope but its `signature`.
    fn signed_form(envelope: &Value) -> Vec<u8> {
        json::canonical(
            &json!({ "payload": envelope["payload"], "schemaVersion": envelope["schemaVersion"] }),
        )
    }
}

/// An entry that a trusted log has signed, and where the log has it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Proven {
    /// The entry.
    pub entry: Entry,
    /// Its place.
    pub index: u64,
    /// The root that its proof leads to.
    pub root: Root,
}

/// A log's private key, at one moment.
#[derive(Clone, Copy)]
pub struct LogSigner<'a> {
    /// Its public half.
    pub public: &'a LogKey,
    /// The key.
    pub key: &'a dyn Signer,
    /// The time to sign.
    pub now: Timestamp,
}

impl LogSigner<'_> {
    /// The leaf for an `event` that an RA signed. Signatures vary, so it can never be made again.
    pub fn seal(
        self,
        log_id: Uuid,
        event: &Value,
        key_id: &str,
        signature: &str,
    ) -> Result<Vec<u8>, KeyError> {
        let producer = json!({ "event": event, "keyId": key_id, "signature": signature });
        let mut envelope = json!({
            "payload": { "logId": log_id, "producer": producer },
            "schemaVersion": SCHEMA_VERSION,
        });
        envelope["signature"] =
            Jws::sign_detached(self.header(), &Entry::signed_form(&envelope), self.key)?.into();
        Ok(json::canonical(&envelope))
    }

    /// A checkpoint as a JWS, and as a C2SP signed note that also carries that JWS.
    pub fn checkpoint(self, root: Root) -> Result<(String, String), KeyError> {
        let origin = &self.public.origin;
        let hash = root.hash.to_base64();
        let claims = json!({
            "origin": origin,
            "treesize": root.size,
            "rootHash": hash,
            "timestamp": self.now.seconds(),
            "checkpointFormat": "c2sp/v1",
        });
        let jws = Jws::sign(self.header(), &json::canonical(&claims), self.key)?;
        let body = format!("{origin}\n{}\n{hash}\n", root.size);
        let line = |signature: &[u8]| {
            format!(
                "\u{2014} {origin} {}\n",
                STANDARD.encode([&self.public.id(), signature].concat())
            )
        };
        let note =
            format!("{body}\n{}{}", line(&self.key.sign(body.as_bytes())?), line(jws.as_bytes()));
        Ok((jws, note))
    }

    fn header(self) -> Value {
        signature_header(&hex::encode(self.public.id()), &self.public.origin, self.now)
    }
}

impl fmt::Debug for LogSigner<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.public, f)
    }
}

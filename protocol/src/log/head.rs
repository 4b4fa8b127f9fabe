//! Signed tree heads (LOG 7.5).

use serde::{Deserialize, Serialize};

use super::{LogError, cbor, cose::Envelope, merkle::Root};
use crate::{
    Blob, Digest, Timestamp,
    key::{KeyError, Signer, VerifyingKey},
};

pub(super) const CONTENT_TYPE: &str = "application/agtp-log-sth+cbor";

/// What a log says about itself at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct TreeHead {
    /// How many entries it has.
    pub tree_size: u64,
    /// Its root hash.
    pub root_hash: Digest,
    /// When it said so, in milliseconds since the Unix epoch.
    pub timestamp: u64,
}

impl TreeHead {
    /// Reads a signed head without checking its signature. Use it only on a head that you saved.
    #[doc(hidden)]
    pub fn read_unverified(bytes: &[u8]) -> Result<Self, LogError> {
        cbor::decode(Envelope::parse(bytes, CONTENT_TYPE)?.payload())
    }
}

/// A head whose signature has been checked, with the bytes that prove it to others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignedHead {
    head: TreeHead,
    bytes: Blob,
}

impl SignedHead {
    /// Signs `root` as of `now`.
    pub fn sign(root: Root, now: Timestamp, key: &dyn Signer) -> Result<Self, KeyError> {
        let head = TreeHead { tree_size: root.size, root_hash: root.hash, timestamp: now.millis() };
        let envelope = Envelope::new(
            &VerifyingKey::of(key)?,
            CONTENT_TYPE,
            Vec::new(),
            cbor::encode(cbor::value(&head)),
        );
        Ok(Self { head, bytes: Blob(envelope.sign(key)?) })
    }

    /// Reads a head that `key` signed.
    pub fn verify(bytes: &[u8], key: &VerifyingKey) -> Result<Self, LogError> {
        let envelope = Envelope::parse(bytes, CONTENT_TYPE)?;
        envelope.verify(key)?;
        Ok(Self { head: cbor::decode(envelope.payload())?, bytes: Blob(bytes.to_vec()) })
    }

    /// What it says.
    pub fn head(&self) -> TreeHead {
        self.head
    }

    /// The tree it commits to.
    pub fn root(&self) -> Root {
        Root { size: self.head.tree_size, hash: self.head.root_hash }
    }

    /// The COSE_Sign1.
    pub fn bytes(&self) -> &Blob {
        &self.bytes
    }
}

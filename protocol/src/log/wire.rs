//! The CBOR bodies of the log's HTTPS API.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{LogError, cbor};
use crate::Digest;

/// The reply to `/proofs/inclusion`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct InclusionProof {
    /// The entry's place.
    pub leaf_index: u64,
    /// The size of the tree that the path leads to the root of.
    pub tree_size: u64,
    /// The siblings, lowest first.
    pub audit_path: Vec<Digest>,
}

/// The reply to `/proofs/consistency`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct ConsistencyProof {
    /// The smaller size.
    pub first_tree_size: u64,
    /// The larger size.
    pub second_tree_size: u64,
    /// The proof.
    pub consistency_path: Vec<Digest>,
}

/// Encodes a body deterministically.
pub fn encode(body: &impl Serialize) -> Vec<u8> {
    cbor::encode(cbor::value(body))
}

/// Decodes a body.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, LogError> {
    cbor::decode(bytes)
}

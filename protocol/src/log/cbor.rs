//! Deterministic CBOR (RFC 8949 section 4.2), and strict reading.

use coset::cbor::{Value, de};
use serde::{Serialize, de::DeserializeOwned};

use super::LogError;

const MAX_DEPTH: usize = 8;

pub(super) fn value(item: &impl Serialize) -> Value {
    Value::serialized(item).expect("our types have a CBOR form")
}

/// Encodes with shortest forms, which the library always writes, and with sorted keys.
pub(super) fn encode(mut value: Value) -> Vec<u8> {
    if let Value::Map(members) = &mut value {
        // Our maps are flat, and text keys sort by their encoding: length first.
        members
            .sort_by_cached_key(|(key, _)| key.as_text().map(|text| (text.len(), text.to_owned())));
    }
    crate::cbor::to_bytes(&value)
}

/// Reads exactly one item.
pub(super) fn decode<T: DeserializeOwned>(mut bytes: &[u8]) -> Result<T, LogError> {
    let item =
        de::from_reader_with_recursion_limit(&mut bytes, MAX_DEPTH).map_err(
            |error| match error {
                de::Error::Semantic(_, message) => LogError::malformed(message),
                _ => LogError::malformed("not CBOR, cut short, or nested too deeply"),
            },
        )?;
    if bytes.is_empty() { Ok(item) } else { Err(LogError::malformed("bytes follow the CBOR item")) }
}

//! Verifiable Agent Conversations (VAC): records, their signatures, and the logs that they come
//! from.

pub mod bundle;
pub mod custody;
mod encoding;
mod envelope;
pub mod import;
mod redact;
mod schema;
#[cfg(test)]
mod tests;
pub mod timeline;

use serde_json::Value;

pub use self::{
    envelope::{Envelope, Signing},
    redact::Redactor,
};
use crate::{Timestamp, cbor, json, text};

/// The version of the schema that is written.
pub const VERSION: &str = "3.0.0-draft";
/// The longest record, log or bundle that is read.
pub const MAX_BYTES: usize = 1 << 30;

/// Why a record, or what vouches for one, is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RecordError(String);

impl RecordError {
    fn because(why: impl ToString) -> Self {
        Self(text::printable(&why.to_string()))
    }

    fn against_schema(why: String) -> Self {
        Self::because(format_args!("it does not follow VAC's schema: {why}"))
    }
}

/// How a record's bytes are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// As JSON.
    Json,
    /// As CBOR.
    Cbor,
}

impl Encoding {
    /// A CBOR record is a map, and no text starts as one does.
    pub fn of(bytes: &[u8]) -> Self {
        if matches!(bytes, [0xa0..=0xbb | 0xbf, ..]) { Self::Cbor } else { Self::Json }
    }
}

/// A `verifiable-agent-record` that follows the CDDL, with every member that it came with.
#[derive(Clone, Debug, PartialEq)]
pub struct Record(Value);

impl Record {
    /// Reads JSON or CBOR. What JSON cannot hold, such as bytes, is given as an object that names
    /// it.
    pub fn read(bytes: &[u8]) -> Result<Self, RecordError> {
        match Encoding::of(bytes) {
            Encoding::Cbor => encoding::read_cbor(bytes)?,
            Encoding::Json => {
                json::strict(text::decode(bytes).map_err(RecordError::because)?.as_bytes())
                    .map_err(RecordError::because)?
            }
        }
        .try_into()
    }

    /// Its bytes. JSON is compact, with sorted keys, as the draft's own tools write what they sign.
    pub fn to_bytes(&self, encoding: Encoding) -> Vec<u8> {
        match encoding {
            Encoding::Json => encoding::reference_json(&self.0),
            Encoding::Cbor => cbor::to_bytes(&self.0),
        }
    }

    /// All of it.
    pub fn json(&self) -> &Value {
        &self.0
    }

    /// Its session's id.
    pub fn session_id(&self) -> &str {
        self.0["session"]["session-id"].as_str().unwrap_or_default()
    }

    /// Every entry with its depth, each followed by its children.
    pub fn entries(&self) -> impl Iterator<Item = (usize, &Value)> {
        let mut unread = vec![items(&self.0["session"]["entries"]).iter()];
        std::iter::from_fn(move || {
            loop {
                match unread.last_mut()?.next() {
                    Some(entry) => {
                        unread.push(items(&entry["children"]).iter());
                        return Some((unread.len() - 2, entry));
                    }
                    None => _ = unread.pop(),
                }
            }
        })
    }
}

impl TryFrom<Value> for Record {
    type Error = RecordError;

    fn try_from(value: Value) -> Result<Self, RecordError> {
        schema::check(&value).map(|()| Self(value)).map_err(RecordError::against_schema)
    }
}

/// An `abstract-timestamp`: RFC 3339, or milliseconds since the epoch.
pub fn time(value: &Value) -> Option<Timestamp> {
    match value {
        Value::String(text) => text.parse().ok(),
        other => other.as_f64().map(|millis| Timestamp::from_millis(millis as u64)),
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

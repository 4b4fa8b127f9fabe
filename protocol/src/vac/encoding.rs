//! A record's bytes. The draft names no canonical form, so JSON is written as its own tools do.

use std::io;

use coset::cbor::{self, Value as Cbor};
use serde::Serialize;
use serde_json::{Map, Value, json, ser::Formatter};

use super::RecordError;
use crate::Blob;

const MAX_DEPTH: usize = 64;

/// Python's `json.dumps`, compact and with sorted keys. Unlike RFC 8785, it keeps every digit of a
/// large integer.
pub(super) fn reference_json(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    value
        .serialize(&mut serde_json::Serializer::with_formatter(&mut bytes, PythonFloats))
        .expect("writing to a Vec cannot fail");
    bytes
}

struct PythonFloats;

impl Formatter for PythonFloats {
    fn write_f64<W: ?Sized + io::Write>(&mut self, writer: &mut W, value: f64) -> io::Result<()> {
        // Rust changes to an exponent at the same sizes, and writes it with no sign or padding.
        let text = format!("{value:?}");
        match text
            .split_once('e')
            .and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?)))
        {
            Some((digits, exponent)) => write!(writer, "{digits}e{exponent:+03}"),
            None => writer.write_all(text.as_bytes()),
        }
    }
}

/// RFC 8785's form, unless that would round one of its integers.
pub(super) fn exact_canonical(value: &Value) -> Option<Vec<u8>> {
    fn is_exact(value: &Value) -> bool {
        match value {
            Value::Number(number) => number.as_i128().is_none_or(|whole| whole.abs() < 1 << 53),
            Value::Array(items) => items.iter().all(is_exact),
            Value::Object(members) => members.values().all(is_exact),
            _ => true,
        }
    }
    is_exact(value).then(|| crate::json::canonical(value))
}

pub(super) fn read_cbor(mut bytes: &[u8]) -> Result<Value, RecordError> {
    let value = cbor::de::from_reader_with_recursion_limit(&mut bytes, MAX_DEPTH)
        .ok()
        .filter(|_| bytes.is_empty());
    view(
        value.ok_or_else(|| {
            RecordError::because("it is not one CBOR item, nested at most 64 deep")
        })?,
    )
}

fn view(value: Cbor) -> Result<Value, RecordError> {
    Ok(match value {
        Cbor::Bytes(bytes) => json!({ "cbor-bytes": Blob(bytes) }),
        Cbor::Tag(tag, value) => json!({ "cbor-tag": tag, "value": view(*value)? }),
        Cbor::Array(items) => items.into_iter().map(view).collect::<Result<_, _>>()?,
        Cbor::Map(pairs) => {
            let mut members = Map::new();
            for (key, value) in pairs {
                let name = match key {
                    Cbor::Text(name) => name,
                    // Quoting a key within a key would double its length at every level.
                    _ if has_map(&key) => {
                        return Err(RecordError::because("one of its keys holds a map"));
                    }
                    _ => format!("cbor-key {}", view(key)?),
                };
                if members.insert(name, view(value)?).is_some() {
                    return Err(RecordError::because("one of its maps repeats a key"));
                }
            }
            members.into()
        }
        scalar => serde_json::to_value(&scalar)
            .unwrap_or_else(|_| json!({ "cbor-integer": format!("{scalar:?}") })),
    })
}

fn has_map(value: &Cbor) -> bool {
    match value {
        Cbor::Map(_) => true,
        Cbor::Array(items) => items.iter().any(has_map),
        Cbor::Tag(_, value) => has_map(value),
        _ => false,
    }
}

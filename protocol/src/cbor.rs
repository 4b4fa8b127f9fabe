//! Reading and writing the CBOR maps that COSE labels with numbers.

use coset::{
    Header, Label,
    cbor::{Value, into_writer},
};
use serde::Serialize;

/// The header parameter that holds CWT claims (RFC 9597).
pub(crate) const CLAIMS: i64 = 15;
/// The header parameter that holds the signer's certificate chain (RFC 9360).
pub(crate) const X5CHAIN: i64 = 33;

pub(crate) fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    into_writer(value, &mut bytes).expect("writing to a Vec cannot fail");
    bytes
}

pub(crate) fn parameter(header: &Header, label: i64) -> Option<&Value> {
    header.rest.iter().find(|(found, _)| *found == Label::Int(label)).map(|(_, value)| value)
}

pub(crate) fn map(members: impl IntoIterator<Item = (i64, Value)>) -> Value {
    Value::Map(members.into_iter().map(|(label, value)| (label.into(), value)).collect())
}

pub(crate) fn member(map: &Value, label: i64) -> Option<&Value> {
    map.as_map()?.iter().find(|(found, _)| *found == Value::from(label)).map(|(_, value)| value)
}

pub(crate) fn number(value: &Value) -> Option<u64> {
    value.as_integer()?.try_into().ok()
}

//! Canonical JSON for documents that carry their own signature.

use std::fmt::{self, Write};

use serde::{
    Deserialize, Deserializer,
    de::{Error, MapAccess, Visitor},
};
use serde_json::{Map, Value};

use crate::{
    Blob,
    key::{KeyError, Signer, VerifyingKey},
};

/// A JSON object in which no member is named twice, so that every reader sees the same one.
pub(crate) struct Object(pub(crate) Map<String, Value>);

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Map::new()))
    }
}

impl<'de> Visitor<'de> for Object {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = members.next_entry::<String, Value>()? {
            if self.0.contains_key(&name) {
                return Err(A::Error::custom(format_args!("member {name:?} is repeated")));
            }
            self.0.insert(name, value);
        }
        Ok(self)
    }
}

/// The RFC 8785 form of `members` without those named in `omitted`.
pub(crate) fn without(members: &Map<String, Value>, omitted: &[&str]) -> String {
    let kept: std::collections::BTreeMap<_, _> =
        members.iter().filter(|(name, _)| !omitted.contains(&name.as_str())).collect();
    serde_json_canonicalizer::to_string(&kept).expect("a parsed value holds only finite numbers")
}

/// The form the AGTP reference implementation signs, with everything from U+007F up escaped.
pub(crate) fn ascii_escaped(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => escaped.push(byte.into()),
            _ => write!(escaped, "\\u{unit:04x}").expect("writing to a String cannot fail"),
        }
    }
    escaped
}

/// Signs `members`, adds the signature under `name`, and returns the canonical text.
pub(crate) fn signed(
    mut members: Map<String, Value>,
    name: &str,
    key: &dyn Signer,
) -> Result<String, KeyError> {
    let signature = Blob(key.sign(without(&members, &[]).as_bytes())?);
    members.insert(name.into(), signature.to_string().into());
    Ok(without(&members, &[]))
}

/// How a signer wrote characters beyond ASCII.
pub(crate) enum Form {
    Utf8,
    AsciiEscaped,
}

/// The form in which `key` signed `members` without the one called `name`, if it did.
pub(crate) fn signed_form(
    members: &Map<String, Value>,
    name: &str,
    signature: &[u8],
    key: &VerifyingKey,
) -> Option<Form> {
    let text = without(members, &[name]);
    if key.signed(text.as_bytes(), signature) {
        return Some(Form::Utf8);
    }
    key.signed(ascii_escaped(&text).as_bytes(), signature).then_some(Form::AsciiEscaped)
}

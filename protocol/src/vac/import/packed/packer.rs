//! Packing a value, or JSON text without making a [`Value`] of it first.

use std::fmt;

use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::{Deserializer, Value};

use super::{ARRAY, END, FALSE, FLOAT, NEGATIVE, NULL, OBJECT, STRING, TRUE, UNSIGNED};
use crate::json::RESERVED_NAME;

/// Appends `value` to `bytes`.
pub(super) fn pack(value: &Value, bytes: &mut Vec<u8>) {
    Packer { bytes, refuses_reserved: false }.deserialize(value).expect("any value can be packed");
}

/// Appends the value that `text` starts with to `bytes`, and gives the length of its text. The
/// value and the error are those of parsing a [`Value`]. After an error, `bytes` is as it was.
pub(in super::super) fn parse(text: &str, bytes: &mut Vec<u8>) -> serde_json::Result<usize> {
    // A stream of values has its own rules for what may follow a number or a word.
    if text.starts_with(['{', '[']) {
        let (start, mut parser) = (bytes.len(), Deserializer::from_str(text));
        let Err(error) = Packer { bytes, refuses_reserved: true }.deserialize(&mut parser) else {
            return Ok(parser.into_iter::<IgnoredAny>().byte_offset());
        };
        bytes.truncate(start);
        if !error.is_data() {
            return Err(error);
        }
    }
    let mut values = Deserializer::from_str(text).into_iter();
    pack(&values.next().unwrap_or_else(|| serde_json::from_str(text))?, bytes);
    Ok(values.byte_offset())
}

struct Packer<'a> {
    bytes: &'a mut Vec<u8>,
    /// What [`RESERVED_NAME`] means in text is left to [`Value`]'s own parser.
    refuses_reserved: bool,
}

impl Packer<'_> {
    fn token(&mut self, kind: u8, mut number: u64) {
        self.bytes.push(kind);
        while number >= 0x80 {
            self.bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.bytes.push(number as u8);
    }
}

impl<'de> DeserializeSeed<'de> for &mut Packer<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Packer<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.bytes.push(NULL);
        Ok(())
    }

    fn visit_bool<E>(self, flag: bool) -> Result<(), E> {
        self.bytes.push(if flag { TRUE } else { FALSE });
        Ok(())
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.token(UNSIGNED, number);
        Ok(())
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.token(NEGATIVE, !number.cast_unsigned());
        Ok(())
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        self.token(FLOAT, number.to_bits());
        Ok(())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        if self.refuses_reserved && text == RESERVED_NAME {
            return Err(E::custom("the name is reserved"));
        }
        self.token(STRING, text.len() as u64);
        self.bytes.extend_from_slice(text.as_bytes());
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.bytes.push(ARRAY);
        while items.next_element_seed(&mut *self)?.is_some() {}
        self.bytes.push(END);
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        self.bytes.push(OBJECT);
        while members.next_key_seed(&mut *self)?.is_some() {
            members.next_value_seed(&mut *self)?;
        }
        self.bytes.push(END);
        Ok(())
    }
}

//! JSON that is inspected on its way to someone else, who must read it just as we do.

mod outline;

use std::{borrow::Cow, fmt};

use http::{
    HeaderMap,
    header::{CONTENT_ENCODING, CONTENT_TYPE},
};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor},
};
use serde_json::value::RawValue;

pub(crate) use self::outline::{Members, Outline, Value};
use crate::text;

/// How deeply arrays and objects may be nested.
const MAX_DEPTH: usize = 64;
/// `serde_json` reads an object with this member as the JSON inside the member's string.
pub(crate) const RESERVED_NAME: &str = "$serde_json::private::RawValue";

/// Why a message is not passed on: it is malformed, or has more than one reading.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unreadable(pub(crate) String);

impl Unreadable {
    pub(crate) fn because(why: impl ToString) -> Self {
        Self(text::excerpt(&why.to_string()))
    }
}

/// Whether `headers` leave a receiver no other way to read the body than as JSON in UTF-8.
pub(crate) fn is_plain(headers: &HeaderMap) -> bool {
    let is_json = |value: &str| {
        if value == "application/json" {
            return true;
        }
        let value = value.to_ascii_lowercase();
        let mut parts = value.split(';').map(str::trim);
        let subtype = parts.next().and_then(|media| media.strip_prefix("application/"));
        subtype.is_some_and(|subtype| subtype == "json" || subtype.ends_with("+json"))
            && parts
                .all(|parameter| matches!(parameter, "" | "charset=utf-8" | "charset=\"utf-8\""))
    };
    headers.get_all(CONTENT_ENCODING).iter().all(|coding| coding == "identity")
        && headers.get_all(CONTENT_TYPE).iter().all(|value| value.to_str().is_ok_and(is_json))
}

/// Reads a document that has only one reading, as one that is to be hashed or signed must.
pub fn strict<T: de::DeserializeOwned>(bytes: &[u8]) -> Result<T, Unreadable> {
    serde_json::from_str(unambiguous(bytes)?).map_err(Unreadable::because)
}

/// The RFC 8785 form of `value`.
pub fn canonical(value: &serde_json::Value) -> Vec<u8> {
    serde_json_canonicalizer::to_vec(value).expect("a value holds only finite numbers")
}

/// Checks all of `body` for what parsers disagree about: repeated members, invalid Unicode, numbers
/// out of range, deep nesting, and anything around the value.
fn unambiguous(body: &[u8]) -> Result<&str, Unreadable> {
    let text = str::from_utf8(body).map_err(|_| not_utf8())?;
    let mut parser = serde_json::Deserializer::from_str(text);
    let checked =
        Strict { depth_left: MAX_DEPTH }.deserialize(&mut parser).and_then(|()| parser.end());
    checked.map(|()| text).map_err(not_strict)
}

fn not_utf8() -> Unreadable {
    Unreadable::because("it is not UTF-8")
}

fn not_strict(why: impl fmt::Display) -> Unreadable {
    Unreadable::because(format_args!("it is not strict JSON: {why}"))
}

#[derive(Clone, Copy)]
struct Strict {
    depth_left: usize,
}

impl Strict {
    fn inside<E: de::Error>(self) -> Result<Self, E> {
        let depth_left = self.depth_left.checked_sub(1);
        Ok(Self {
            depth_left: depth_left.ok_or_else(|| {
                E::custom(format_args!("it is nested more than {MAX_DEPTH} deep"))
            })?,
        })
    }
}

impl<'de> DeserializeSeed<'de> for Strict {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Strict {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_i64<E>(self, _: i64) -> Result<(), E> {
        Ok(())
    }

    fn visit_u64<E>(self, _: u64) -> Result<(), E> {
        Ok(())
    }

    fn visit_f64<E>(self, _: f64) -> Result<(), E> {
        Ok(())
    }

    fn visit_str<E>(self, _: &str) -> Result<(), E> {
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let inside = self.inside()?;
        while items.next_element_seed(inside)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let inside = self.inside()?;
        let mut names = Vec::new();
        while let Some(Text(name)) = members.next_key()? {
            if name == RESERVED_NAME {
                return Err(de::Error::custom(format_args!("the member {name:?} is reserved")));
            }
            members.next_value_seed(inside)?;
            names.push(name);
        }
        names.sort_unstable();
        match names.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => {
                Err(de::Error::custom(format_args!("the member {:?} is repeated", pair[0])))
            }
            None => Ok(()),
        }
    }
}

/// A string, borrowed unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// One level of an object that is to be edited. Its values stay as they were written.
#[derive(Default)]
pub(crate) struct Object<'a>(pub(crate) Vec<(Cow<'a, str>, &'a RawValue)>);

impl<'a> Object<'a> {
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    /// The member called `name`. One that a lenient parser could take for it is an error.
    pub(crate) fn get(&self, name: &str) -> Result<Option<&'a RawValue>, Unreadable> {
        find(self.0.iter().map(|(name, value)| (&**name, *value)), name)
    }

    /// Makes `value` the only member called `name`.
    pub(crate) fn set(&mut self, name: &'a str, value: &'a RawValue) {
        self.0.retain(|(theirs, _)| theirs != name);
        self.0.push((name.into(), value));
    }

    /// The member called `name`, which must be there and be a string.
    pub(crate) fn string(&self, name: &str) -> Result<String, Unreadable> {
        typed(name, self.get(name)?.map(RawValue::get))?.ok_or_else(|| missing(name))
    }

    /// The member called `name`, which must be an object. One that is absent or null is empty.
    pub(crate) fn object(&self, name: &str) -> Result<Self, Unreadable> {
        typed(name, self.get(name)?.map(RawValue::get)).map(Option::unwrap_or_default)
    }
}

/// The last of `members` that is called `name`, unless another could be taken for it.
fn find<'a, T>(
    members: impl Iterator<Item = (&'a str, T)>,
    name: &str,
) -> Result<Option<T>, Unreadable> {
    let mut found = None;
    for (theirs, value) in members {
        if theirs == name {
            found = Some(value);
        } else if are_alike(theirs, name) {
            return Err(Unreadable::because(format_args!(
                "the member {theirs:?} could be taken for {name:?}"
            )));
        }
    }
    Ok(found)
}

/// Reads the `value` of the member `name`. One that is null counts as absent.
fn typed<'a, T: Deserialize<'a>>(
    name: &str,
    value: Option<&'a str>,
) -> Result<Option<T>, Unreadable> {
    value.map_or(Ok(None), serde_json::from_str).map_err(|_| wrong_type(name))
}

fn missing(name: &str) -> Unreadable {
    Unreadable::because(format_args!("it lacks the member {name:?}"))
}

fn wrong_type(name: &str) -> Unreadable {
    Unreadable::because(format_args!("the member {name:?} has the wrong type"))
}

/// Whether two names are [`loosely`] the same.
pub(crate) fn are_alike(one: &str, other: &str) -> bool {
    // Most pairs differ in a plain first letter, which needs none of Unicode's tables.
    let first = |name: &str| name.bytes().next().filter(u8::is_ascii_alphanumeric);
    match (first(one), first(other)) {
        (Some(one), Some(other)) if !one.eq_ignore_ascii_case(&other) => false,
        _ => loosely(one).eq(loosely(other)),
    }
}

/// A name as the most lenient parsers compare it: Go's ignores case, even of the long s and the
/// Kelvin sign; others ignore separators, or stop at a zero byte.
pub(crate) fn loosely(name: &str) -> impl Iterator<Item = char> {
    let letters = name.chars().take_while(|&c| c != '\0').filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_uppercase).filter_map(|upper| upper.to_lowercase().next())
}

impl<'de: 'a, 'a> Deserialize<'de> for Object<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de: 'a, 'a> Visitor<'de> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((Text(name), value)) = members.next_entry()? {
            self.0.push((name, value));
        }
        Ok(self)
    }
}

impl Serialize for Object<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

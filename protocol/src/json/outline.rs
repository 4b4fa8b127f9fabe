//! Checking a message and finding its members, in one pass.
//!
//! This accepts what [`unambiguous`](super::unambiguous) does, which is its oracle in tests, except
//! a number with over 4,300 digits before its point.
//!
//! jiter is used because it can check a string without copying it, and says where each value lies.

use std::borrow::Cow;

use jiter::{Jiter, JiterError, Peek};
use serde::Deserialize;

use super::{
    MAX_DEPTH, RESERVED_NAME, Unreadable, find, missing, not_strict, not_utf8, typed, wrong_type,
};

/// Up to this many names are compared with each other, which needs no allocation.
const FEW_MEMBERS: usize = 12;
/// A number with no exponent and no more digits than this fits in an `f64`.
const SAFE_DIGITS: usize = 308;

/// An object with only one reading, and each member that a path of names leads to.
pub(crate) struct Outline<'a>(Vec<Member<'a>>);

/// In an [`Outline`], each is followed by those inside it. None inside an array is kept.
struct Member<'a> {
    name: Cow<'a, str>,
    /// As it was written.
    value: &'a str,
    descendants: usize,
}

impl<'a> Outline<'a> {
    /// `None` if `body` is strict JSON, but not an object.
    pub(crate) fn read(body: &'a [u8]) -> Result<Option<Self>, Unreadable> {
        // The standard library's check is several times slower once a text has a few characters beyond ASCII.
        let text = simdutf8::basic::from_utf8(body).map_err(|_| not_utf8())?;
        let mut reader = Reader { text, parser: Jiter::new(body), members: Vec::with_capacity(16) };
        match reader.document() {
            Ok(first) => Ok((first == Peek::Object).then_some(Self(reader.members))),
            Err(Fault::Syntax(error)) => Err(not_strict(error.description(&reader.parser))),
            Err(Fault::Ambiguous(why)) => {
                Err(not_strict(format_args!("{why} at {}", reader.parser.current_position())))
            }
        }
    }

    pub(crate) fn members(&self) -> Members<'_> {
        Members(&self.0)
    }
}

/// The members of one object in an [`Outline`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Members<'a>(&'a [Member<'a>]);

/// A member's value.
#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    /// As it was written.
    pub(crate) text: &'a str,
    /// Empty unless it is an object.
    pub(crate) members: Members<'a>,
}

impl<'a> Members<'a> {
    pub(crate) fn iter(self) -> impl Iterator<Item = (&'a str, Value<'a>)> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (member, after) = rest.split_first()?;
            let inside;
            (inside, rest) = after.split_at(member.descendants);
            Some((&*member.name, Value { text: member.value, members: Self(inside) }))
        })
    }

    /// The member called `name`. One that a lenient parser could take for it is an error.
    pub(crate) fn get(self, name: &str) -> Result<Option<Value<'a>>, Unreadable> {
        find(self.iter(), name)
    }

    /// The member called `name`, which must be there and be a string.
    pub(crate) fn string(self, name: &str) -> Result<Cow<'a, str>, Unreadable> {
        self.optional_string(name)?.ok_or_else(|| missing(name))
    }

    /// The member called `name`, which must be a string. One that is null counts as absent.
    pub(crate) fn optional_string(self, name: &str) -> Result<Option<Cow<'a, str>>, Unreadable> {
        let Some(value) = self.get(name)?.filter(|value| value.text != "null") else {
            return Ok(None);
        };
        unquoted(value.text).map(Some).ok_or_else(|| wrong_type(name))
    }

    /// The member called `name`, which must be an object. One that is absent or null is empty.
    pub(crate) fn object(self, name: &str) -> Result<Self, Unreadable> {
        match self.get(name)? {
            None => Ok(Self::default()),
            Some(value) if value.text.starts_with(['{', 'n']) => Ok(value.members),
            Some(_) => Err(wrong_type(name)),
        }
    }

    pub(crate) fn optional<T: Deserialize<'a>>(self, name: &str) -> Result<Option<T>, Unreadable> {
        typed(name, self.get(name)?.map(|value| value.text))
    }

    fn repeated_name(self) -> Option<&'a str> {
        let mut names = self.iter().map(|(name, _)| name);
        if names.clone().nth(FEW_MEMBERS).is_none() {
            while let Some(name) = names.next() {
                if names.clone().any(|later| later == name) {
                    return Some(name);
                }
            }
            return None;
        }
        let mut names: Vec<_> = names.collect();
        names.sort_unstable();
        names.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| pair[0])
    }
}

/// The string that the JSON value `text` is, if it is one.
fn unquoted(text: &str) -> Option<Cow<'_, str>> {
    let inside = text.strip_prefix('"')?.strip_suffix('"')?;
    match inside.contains('\\') {
        true => serde_json::from_str(text).ok().map(Cow::Owned),
        false => Some(inside.into()),
    }
}

enum Fault {
    Syntax(JiterError),
    Ambiguous(String),
}

impl From<JiterError> for Fault {
    fn from(error: JiterError) -> Self {
        Self::Syntax(error)
    }
}

struct Reader<'a> {
    text: &'a str,
    parser: Jiter<'a>,
    members: Vec<Member<'a>>,
}

impl<'a> Reader<'a> {
    /// Returns how the document starts.
    fn document(&mut self) -> Result<Peek, Fault> {
        let first = self.parser.peek()?;
        self.value(first, 0)?;
        self.parser.finish()?;
        Ok(first)
    }

    /// Reads the value that starts with `first`, inside `depth` arrays and objects.
    fn value(&mut self, first: Peek, depth: usize) -> Result<(), Fault> {
        match first {
            Peek::String => drop(self.parser.known_bytes()?),
            Peek::Null => self.parser.known_null()?,
            Peek::True | Peek::False => drop(self.parser.known_bool(first)?),
            Peek::Array | Peek::Object if depth == MAX_DEPTH => {
                return Err(Fault::Ambiguous(format!("it is nested more than {MAX_DEPTH} deep")));
            }
            Peek::Array => self.array(depth + 1)?,
            Peek::Object => self.object(depth + 1)?,
            _ => {
                let number = self.parser.known_number_bytes(first)?;
                let may_overflow =
                    number.len() > SAFE_DIGITS || number.iter().any(|it| matches!(it, b'e' | b'E'));
                if may_overflow && serde_json::from_slice::<f64>(number).is_err() {
                    return Err(Fault::Ambiguous("number out of range".into()));
                }
            }
        }
        Ok(())
    }

    fn array(&mut self, depth: usize) -> Result<(), Fault> {
        let kept = self.members.len();
        let mut next = self.parser.known_array()?;
        while let Some(first) = next {
            self.value(first, depth)?;
            self.members.truncate(kept);
            next = self.parser.array_step()?;
        }
        Ok(())
    }

    fn object(&mut self, depth: usize) -> Result<(), Fault> {
        let first_place = self.members.len();
        let mut before = self.parser.current_index();
        let mut name_length = self.parser.next_object_bytes()?.map(<[u8]>::len);
        while let Some(length) = name_length {
            let (name, place) = (self.name(before, length)?, self.members.len());
            self.members.push(Member { name, value: "", descendants: 0 });
            let first = self.parser.peek()?;
            let start = self.parser.current_index();
            self.value(first, depth)?;
            before = self.parser.current_index();
            let descendants = self.members.len() - place - 1;
            let member = &mut self.members[place];
            (member.value, member.descendants) = (&self.text[start..before], descendants);
            name_length = self.parser.next_key_bytes()?.map(<[u8]>::len);
        }
        match Members(&self.members[first_place..]).repeated_name() {
            Some(name) => Err(Fault::Ambiguous(format!("the member {name:?} is repeated"))),
            None => Ok(()),
        }
    }

    /// The name that was just read: the first string after `before`, with `length` bytes in its
    /// quotes. The parser only lends it until its next step.
    fn name(&self, before: usize, length: usize) -> Result<Cow<'a, str>, Fault> {
        let punctuation = self.text.as_bytes()[before..].iter().take_while(|&&byte| byte != b'"');
        let start = before + punctuation.count();
        let name = unquoted(&self.text[start..start + length + 2]);
        match name.ok_or_else(|| Fault::Ambiguous("a member's name is malformed".into()))? {
            name if name == RESERVED_NAME => {
                Err(Fault::Ambiguous(format!("the member {name:?} is reserved")))
            }
            name => Ok(name),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::json::{Object, unambiguous};

    fn assert_same(members: Members<'_>, text: &str) {
        let expected = Object::parse(text).unwrap_or_default().0;
        assert_eq!(members.iter().count(), expected.len(), "{text}");
        for ((name, value), (expected_name, expected)) in members.iter().zip(expected) {
            assert_eq!((name, value.text), (&*expected_name, expected.get()));
            assert_eq!(unquoted(value.text), serde_json::from_str(value.text).ok());
            assert_same(value.members, value.text);
        }
    }

    /// Returns whether `body` is accepted.
    fn agrees_with_the_oracle(body: &[u8]) -> bool {
        let (ours, oracle) = (Outline::read(body), unambiguous(body));
        assert_eq!(ours.is_ok(), oracle.is_ok(), "{}", body.escape_ascii());
        if let (Ok(outline), Ok(text)) = (&ours, oracle) {
            assert_eq!(outline.is_some(), Object::parse(text).is_some());
            assert_same(outline.as_ref().map(Outline::members).unwrap_or_default(), text);
        }
        ours.is_ok()
    }

    #[test]
    fn each_limit_is_where_the_oracle_has_it() {
        let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
        let wide = |count, last| {
            let members: String = (0..count).map(|it| format!(r#""{it}":{{"0":1}},"#)).collect();
            format!(r#"{{{members}"{last}":1}}"#)
        };
        for (accepted, refused) in [
            (nested(MAX_DEPTH), nested(MAX_DEPTH + 1)),
            ("9".repeat(SAFE_DIGITS), "9".repeat(SAFE_DIGITS + 1)),
            ("-1.7E+308".into(), "-1.8E+308".into()),
            (wide(FEW_MEMBERS - 1, "x"), wide(FEW_MEMBERS - 1, "0")),
            (wide(FEW_MEMBERS, "x"), wide(FEW_MEMBERS, r"\u0030")),
            (r#"[{"a":1},{"a":1}]"#.into(), r#"[{"a":[{"b":1,"b":1}]}]"#.into()),
            (r#""\ud83d\ude00""#.into(), r#""\ud83d\u0041""#.into()),
            (format!("{RESERVED_NAME:?}"), format!("[{{{RESERVED_NAME:?}:1}}]")),
        ] {
            assert!(agrees_with_the_oracle(accepted.as_bytes()), "{accepted}");
            assert!(!agrees_with_the_oracle(refused.as_bytes()), "{refused}");
        }
    }

    #[test]
    fn an_error_says_what_is_wrong_and_where() {
        for (body, why) in [
            ("{\"a\":1,\n\"a\":2}", "the member \"a\" is repeated at line 2"),
            ("{\"a\":1,}", "trailing comma at line 1 column 8"),
        ] {
            let error = Outline::read(body.as_bytes()).err().unwrap().to_string();
            assert!(error.contains(why), "{error}");
        }
    }

    fn document() -> impl Strategy<Value = String> {
        const STRING: &str = r#""([abé ]|\\["\\n/]|\\u006[12]|\\ud83d\\ude00){0,3}""#;
        let scalar =
            prop_oneof![STRING, r"null|true|false|-?(0|[1-9][0-9]?)(\.[0-9])?(e-?[0-9]{1,3})?"];
        scalar.prop_recursive(4, 40, 5, |inner| {
            let member = (STRING, "[ \n]?:[ \t]?", inner.clone()).prop_map(|(a, b, c)| a + &b + &c);
            prop_oneof![
                1 => prop::collection::vec(inner, 0..4).prop_map(|it| format!("[{}]", it.join(","))),
                3 => prop::collection::vec(member, 0..5).prop_map(|it| format!("{{ {} }}", it.join(" ,"))),
            ]
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_document_reads_as_the_oracle_reads_it_with_or_without_damage(
            document in document(),
            damage in prop::collection::vec(any::<(prop::sample::Index, prop::sample::Index)>(), 8),
        ) {
            agrees_with_the_oracle(document.as_bytes());
            for (place, byte) in damage {
                let mut damaged = document.clone().into_bytes();
                *place.get_mut(&mut damaged) = *byte.get(b"\"\\,:{}[]0-eud \n\0\xff");
                agrees_with_the_oracle(&damaged);
            }
        }
    }
}

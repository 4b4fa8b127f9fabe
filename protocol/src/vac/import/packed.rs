//! JSON values in a form that is about as small as their text, and can be read without a parser.
//!
//! A [`Value`] takes several hundred bytes for each object, so whatever waits its turn is packed.
//! Unlike text, a packed value always unpacks to the very value that it was made from.

mod packer;

use std::{collections::BTreeMap, iter};

use serde_json::{Number, Value};

use self::packer::pack;
pub(super) use self::packer::parse;
use super::chunks::Chunks;

// Each token starts with one of these. Whole numbers and lengths are LEB128.
const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const UNSIGNED: u8 = 3;
/// Followed by the number's complement.
const NEGATIVE: u8 = 4;
/// Followed by its bits, as a whole number.
const FLOAT: u8 = 5;
/// Followed by its length and its bytes.
const STRING: u8 = 6;
/// Followed by its items, and [`END`].
const ARRAY: u8 = 7;
/// Followed by a name and a value for each member, and [`END`]. Of a repeated name, the last holds.
const OBJECT: u8 = 8;
const END: u8 = 9;

/// One packed value. Two values that are equal may differ in their bytes.
#[derive(Clone, Copy)]
pub(super) struct Packed<'a>(&'a [u8]);

impl<'a> Packed<'a> {
    pub(super) const NULL: Self = Self(&[NULL]);

    /// `bytes` must be all that one call of [`parse`] wrote, or another's [`Self::bytes`].
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub(super) fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub(super) fn is_array(self) -> bool {
        self.0[0] == ARRAY
    }

    pub(super) fn is_object(self) -> bool {
        self.0[0] == OBJECT
    }

    pub(super) fn is_null(self) -> bool {
        self.0[0] == NULL
    }

    pub(super) fn as_str(self) -> Option<&'a str> {
        match Tokens(self.0).next() {
            Token::String(bytes) => Some(text(bytes)),
            _ => None,
        }
    }

    /// As indexing a [`Value`]: null if there is no such member.
    pub(super) fn at(self, name: &str) -> Self {
        self.get(name).unwrap_or(Self::NULL)
    }

    /// This passes over all of the object.
    pub(super) fn get(self, name: &str) -> Option<Self> {
        let named = self.members().filter(|(it, _)| *it == name.as_bytes());
        named.last().map(|(_, value)| value)
    }

    /// None, unless it is an array.
    pub(super) fn items(self) -> impl Iterator<Item = Self> {
        let mut tokens = self.inside(ARRAY);
        iter::from_fn(move || (!tokens.is_at_end()).then(|| tokens.value()))
    }

    fn members(self) -> impl Iterator<Item = (&'a [u8], Self)> {
        let mut tokens = self.inside(OBJECT);
        iter::from_fn(move || (!tokens.is_at_end()).then(|| (tokens.name(), tokens.value())))
    }

    fn inside(self, kind: u8) -> Tokens<'a> {
        Tokens(self.0.strip_prefix(&[kind]).unwrap_or(&[END]))
    }

    /// How many members it has, at any depth, once it is unpacked.
    pub(super) fn count_members(self) -> usize {
        Tokens(self.0).count_members()
    }

    pub(super) fn unpack(self) -> Value {
        Tokens(self.0).unpack()
    }

    /// Unpacks all of an object but one member.
    pub(super) fn unpack_without(self, unwanted: &str) -> Value {
        let members = self.members().filter(|(name, _)| *name != unwanted.as_bytes());
        members.map(|(name, value)| (text(name), value.unpack())).collect()
    }

    /// Unpacks it, but leaves empty each member that is an array and whose name `is_long`. The
    /// caller can then take those items one at a time.
    pub(super) fn unpack_without_items(self, is_long: impl Fn(&str) -> bool) -> Value {
        if !self.is_object() {
            return self.unpack();
        }
        let member = |(name, value): (_, Self)| match text(name) {
            name if value.is_array() && is_long(name) => (name, Value::Array(Vec::new())),
            name => (name, value.unpack()),
        };
        self.members().map(member).collect()
    }
}

/// Gives `value` to `read`, packed.
pub(super) fn with<T>(value: &Value, read: impl FnOnce(Packed<'_>) -> T) -> T {
    let mut bytes = Vec::new();
    pack(value, &mut bytes);
    read(Packed(&bytes))
}

/// A packed value that is kept for later, by itself.
pub(super) struct Stored(Chunks);

impl Stored {
    pub(super) fn new(value: Packed<'_>) -> Self {
        let mut chunks = Chunks::default();
        chunks.push(value.0);
        Self(chunks)
    }

    pub(super) fn with<T>(&self, read: impl FnOnce(Packed<'_>) -> T) -> T {
        read(Packed(&self.0.joined()))
    }

    pub(super) fn unpack(&self) -> Value {
        self.with(|it| it.unpack())
    }
}

/// What is left to read of a value. The parser's limit on nesting bounds the recursion.
struct Tokens<'a>(&'a [u8]);

enum Token<'a> {
    Null,
    Bool(bool),
    Number(Number),
    String(&'a [u8]),
    Array,
    Object,
    End,
}

impl<'a> Tokens<'a> {
    fn unpack(&mut self) -> Value {
        match self.next() {
            Token::Null | Token::End => Value::Null,
            Token::Bool(flag) => flag.into(),
            Token::Number(number) => number.into(),
            Token::String(bytes) => text(bytes).into(),
            Token::Array => self.until_end(Self::unpack).collect(),
            Token::Object => {
                let mut members = serde_json::Map::new();
                members.extend(self.until_end(|it| (text(it.name()).to_owned(), it.unpack())));
                members.into()
            }
        }
    }

    fn count_members(&mut self) -> usize {
        match self.next() {
            Token::Array => self.until_end(Self::count_members).sum(),
            Token::Object => {
                let mut members = BTreeMap::new();
                members.extend(self.until_end(|it| (it.name(), it.count_members())));
                members.len() + members.values().sum::<usize>()
            }
            _ => 0,
        }
    }

    /// Reads each item or member with `read`, and then the end.
    fn until_end<T>(&mut self, read: impl Fn(&mut Self) -> T) -> impl Iterator<Item = T> {
        iter::from_fn(move || {
            if self.is_at_end() {
                self.next();
                return None;
            }
            Some(read(self))
        })
        .fuse()
    }

    fn is_at_end(&self) -> bool {
        self.0[0] == END
    }

    /// Passes over a whole value.
    fn value(&mut self) -> Packed<'a> {
        let (start, mut depth) = (self.0, 0_usize);
        loop {
            match self.next() {
                Token::Array | Token::Object => depth += 1,
                Token::End => depth -= 1,
                _ => {}
            }
            if depth == 0 {
                return Packed(&start[..start.len() - self.0.len()]);
            }
        }
    }

    fn name(&mut self) -> &'a [u8] {
        match self.next() {
            Token::String(name) => name,
            _ => unreachable!("a member starts with its name"),
        }
    }

    fn next(&mut self) -> Token<'a> {
        match self.byte() {
            NULL => Token::Null,
            FALSE => Token::Bool(false),
            TRUE => Token::Bool(true),
            UNSIGNED => Token::Number(self.whole().into()),
            NEGATIVE => Token::Number((!self.whole()).cast_signed().into()),
            FLOAT => {
                Number::from_f64(f64::from_bits(self.whole())).map_or(Token::Null, Token::Number)
            }
            STRING => {
                let length = self.whole() as usize;
                let (bytes, rest) = self.0.split_at(length);
                self.0 = rest;
                Token::String(bytes)
            }
            ARRAY => Token::Array,
            OBJECT => Token::Object,
            _ => Token::End,
        }
    }

    fn whole(&mut self) -> u64 {
        let (mut number, mut shift) = (0, 0);
        loop {
            let byte = self.byte();
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return number;
            }
            shift += 7;
        }
    }

    fn byte(&mut self) -> u8 {
        let byte = self.0[0];
        self.0 = &self.0[1..];
        byte
    }
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).expect("it was packed from a string")
}

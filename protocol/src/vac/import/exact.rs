//! Finding what `serde_json` loses without an error: repeated members, and the last digits of very
//! large integers.

use serde_json::Value;

use super::{
    notes::Notes,
    packed::{self, Packed},
};

/// Reports what `value` lacks of `text`, the JSON that it was parsed from.
pub(super) fn report(text: &str, value: Packed<'_>, notes: &Notes) {
    let (repeated, rounded) = losses(text, value);
    notes.add_many("a member is dropped for a later one of the same name", repeated);
    notes.add_many("an integer beyond 64 bits is rounded", rounded);
}

/// The value of `text`, if that is JSON which parses without loss.
pub(super) fn parse(text: &str) -> Option<Value> {
    serde_json::from_str(text)
        .ok()
        .filter(|value| packed::with(value, |it| losses(text, it)) == (0, 0))
}

/// How many members are lost, and how many integers rounded.
fn losses(text: &str, value: Packed<'_>) -> (usize, usize) {
    let (mut colons, mut rounded) = (0_usize, 0);
    let mut rest = text.as_bytes();
    while let Some(&first) = rest.first() {
        let length = match first {
            b'"' => string_length(rest),
            b'-' | b'0'..=b'9' => {
                let length = rest.iter().take_while(|it| b"0123456789+-.eE".contains(it)).count();
                rounded += usize::from(str::from_utf8(&rest[..length]).is_ok_and(is_too_large));
                length
            }
            _ => 1,
        };
        colons += usize::from(first == b':');
        rest = rest.get(length..).unwrap_or_default();
    }
    (colons.saturating_sub(value.count_members()), rounded)
}

/// The length of the string that `json` starts with, quotes included.
fn string_length(json: &[u8]) -> usize {
    let mut length = 1;
    while let Some(next) = json.get(length..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        if json[length + next] == b'"' {
            return length + next + 1;
        }
        length += next + 2;
    }
    json.len()
}

fn is_too_large(number: &str) -> bool {
    !number.contains(['.', 'e', 'E'])
        && number.parse::<i64>().is_err()
        && number.parse::<u64>().is_err()
}

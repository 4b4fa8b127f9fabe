//! Finding the JSON values in a log, whether one is on each line or each is spread over many.

use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde_json::Value;

use super::{
    Malformed, exact,
    items::Items,
    notes::Notes,
    packed::{self, Packed, PackedBuf},
};
use crate::vac::RecordError;

/// A file with more is not a log at all.
const MAX_MALFORMED: usize = 10_000;

/// After a fault, reading goes on at the next line or, in a value that is spread out, the next that
/// is not indented.
pub(super) fn split(source: &str, notes: &Notes) -> Result<Items, RecordError> {
    let source = mend_surrogates(source, notes);
    let mut rest = &*source;
    let mut line = 1;
    let mut items = Items::default();
    let mut bytes = Vec::new();
    loop {
        advance(&mut rest, &mut line, |rest| rest.len() - rest.trim_start().len());
        notes.go_to(line);
        if rest.is_empty() {
            return Ok(items);
        }
        bytes.clear();
        match packed::parse(rest, &mut bytes) {
            Ok(length) => {
                exact::report(&rest[..length], Packed::new(&bytes), notes);
                items.push((line, Ok(Packed::new(&bytes))));
                advance(&mut rest, &mut line, |_| length);
            }
            Err(error) => {
                let is_spread = matches!(rest.lines().next().map(str::trim_end), Some("{" | "["));
                let is_start =
                    |end: &usize| !is_spread || !rest[end + 1..].starts_with([' ', '\t', '}', ']']);
                let length = rest
                    .match_indices('\n')
                    .map(|(end, _)| end)
                    .find(is_start)
                    .unwrap_or(rest.len());
                let lines = rest[..length].trim_end().lines().count().max(1);
                let reason = if error.is_eof() || error.line() > lines {
                    "it is cut off".into()
                } else {
                    error.to_string().split(" at line").next().unwrap_or_default().to_owned()
                };
                let fault = Malformed { line: line + error.line().clamp(1, lines) - 1, reason };
                items.push((line, Err(fault)));
                if !is_spread && let Some((text, value)) = appended(&rest[..length]) {
                    let value = PackedBuf::new(&value);
                    exact::report(text, value.as_packed(), notes);
                    items.push((line, Ok(value.as_packed())));
                }
                advance(&mut rest, &mut line, |_| length);
            }
        }
        if items.faults().len() > MAX_MALFORMED {
            return Err(RecordError::because(format_args!(
                "more than {MAX_MALFORMED} of its lines are not JSON"
            )));
        }
    }
}

/// A program that died in the middle of a line writes its next one straight after it.
fn appended(line: &str) -> Option<(&str, Value)> {
    line.match_indices("{\"")
        .take(64)
        .find_map(|(start, _)| Some((&line[start..], serde_json::from_str(&line[start..]).ok()?)))
}

fn advance(rest: &mut &str, line: &mut usize, length: impl FnOnce(&str) -> usize) {
    let (passed, left) = rest.split_at(length(rest));
    *rest = left;
    *line += memchr::memchr_iter(b'\n', passed.as_bytes()).count();
}

/// JavaScript programs cut text between the halves of a character, and a whole tool call must not
/// be lost for that.
fn mend_surrogates<'a>(source: &'a str, notes: &Notes) -> std::borrow::Cow<'a, str> {
    static ESCAPES: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"\\\\|\\u[dD][89abAB][[:xdigit:]]{2}\\u[dD][c-fC-F][[:xdigit:]]{2}|(\\u[dD][89a-fA-F][[:xdigit:]]{2})").expect("it is valid")
    });
    let (mut rest, mut line) = (source, 1);
    match source.contains(r"\ud") || source.contains(r"\uD") {
        true => ESCAPES.replace_all(source, |found: &Captures<'_>| {
            let Some(half) = found.get(1) else {
                return found[0].to_owned();
            };
            advance(&mut rest, &mut line, |rest| half.start() - (source.len() - rest.len()));
            notes.go_to(line);
            notes.add("half of a surrogate pair is replaced by U+FFFD");
            r"\ufffd".to_owned()
        }),
        false => source.into(),
    }
}

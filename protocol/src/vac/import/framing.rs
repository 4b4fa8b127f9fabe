//! Finding the JSON values in a log, whether one is on each line or each is spread over many.

use std::{borrow::Cow, sync::LazyLock};

use regex::{Captures, Regex};
use serde_json::Value;

use super::{
    Malformed, blocks, exact,
    items::Items,
    notes::Notes,
    packed::{self, Packed},
};
use crate::vac::RecordError;

/// A file with more is not a log at all.
const MAX_MALFORMED: usize = 10_000;

/// Reads what [`blocks::of`] gives.
pub(super) fn split(
    blocks: impl Iterator<Item = String>,
    notes: &Notes,
) -> Result<Items, RecordError> {
    let mut line = 1;
    let mut blocks = blocks.map(|block| mend_surrogates(block, &mut line, notes)).peekable();
    let mut framer = Framer { items: Items::default(), line: 1, notes };
    let mut unread = String::new();
    while let Some(block) = blocks.next() {
        // A value that runs over its block is parsed afresh. Doubling the text keeps that linear.
        let wanted = 2 * unread.len();
        let mut text = if unread.is_empty() { block } else { unread + &block };
        while let Some(block) = blocks.next_if(|_| text.len() < wanted) {
            text += &block;
        }
        unread = framer.read(&text, blocks.peek().is_none())?.to_owned();
    }
    Ok(framer.items)
}

struct Framer<'a> {
    items: Items,
    line: usize,
    notes: &'a Notes,
}

impl Framer<'_> {
    /// Gives back the start of a value that may go on in the next block.
    fn read<'t>(&mut self, mut rest: &'t str, is_last: bool) -> Result<&'t str, RecordError> {
        let mut bytes = Vec::with_capacity(rest.len());
        loop {
            advance(&mut rest, &mut self.line, |rest| rest.len() - rest.trim_start().len());
            self.notes.go_to(self.line);
            if rest.is_empty() {
                return Ok(rest);
            }
            let length = match packed::parse(rest, &mut bytes) {
                Ok(length) => {
                    exact::report(&rest[..length], Packed::new(&bytes), self.notes);
                    self.items.push_from(self.line, &mut bytes);
                    length
                }
                Err(error) if error.is_eof() && !is_last => return Ok(rest),
                Err(error) => self.recover(rest, &error),
            };
            advance(&mut rest, &mut self.line, |_| length);
            if self.items.faults().len() > MAX_MALFORMED {
                return Err(RecordError::because(format_args!(
                    "more than {MAX_MALFORMED} of its lines are not JSON"
                )));
            }
        }
    }

    /// Adds the fault that `rest` starts with, and gives its length. Reading goes on at the next
    /// line or, in a value that is spread out, the next that is not indented.
    fn recover(&mut self, rest: &str, error: &serde_json::Error) -> usize {
        let is_spread = matches!(rest.lines().next().map(str::trim_end), Some("{" | "["));
        let is_start = |end: &usize| !is_spread || !blocks::is_indented(&rest[end + 1..]);
        let length =
            rest.match_indices('\n').map(|(end, _)| end).find(is_start).unwrap_or(rest.len());
        let lines = rest[..length].trim_end().lines().count().max(1);
        let reason = if error.is_eof() || error.line() > lines {
            "it is cut off".into()
        } else {
            error.to_string().split(" at line").next().unwrap_or_default().to_owned()
        };
        let fault = Malformed { line: self.line + error.line().clamp(1, lines) - 1, reason };
        self.items.push((self.line, Err(fault)));
        if !is_spread && let Some((text, value)) = appended(&rest[..length]) {
            packed::with(&value, |value| {
                exact::report(text, value, self.notes);
                self.items.push((self.line, Ok(value)));
            });
        }
        length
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
/// be lost for that. This moves `line` from the start of `block` to its end.
fn mend_surrogates(block: String, line: &mut usize, notes: &Notes) -> String {
    static ESCAPES: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"\\\\|\\u[dD][89abAB][[:xdigit:]]{2}\\u[dD][c-fC-F][[:xdigit:]]{2}|(\\u[dD][89a-fA-F][[:xdigit:]]{2})").expect("it is valid")
    });
    let mut rest = &*block;
    let mend = |found: &Captures<'_>| {
        let Some(half) = found.get(1) else {
            return found[0].to_owned();
        };
        advance(&mut rest, line, |rest| half.start() - (block.len() - rest.len()));
        notes.go_to(*line);
        notes.add("half of a surrogate pair is replaced by U+FFFD");
        r"\ufffd".to_owned()
    };
    let mended = match block.contains(r"\ud") || block.contains(r"\uD") {
        true => ESCAPES.replace_all(&block, mend),
        false => Cow::Borrowed(&*block),
    };
    advance(&mut rest, line, str::len);
    match mended {
        Cow::Owned(mended) => mended,
        Cow::Borrowed(_) => block,
    }
}

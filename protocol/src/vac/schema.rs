//! The CDDL of VAC 3, as tables.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use self::Shape::{Any, Bool, Closed, Entry, List, Number, Open, Text, Time, Uint, Word};

/// A name that starts with `?` is optional.
type Members = &'static [(&'static str, Shape)];

#[derive(Clone, Copy)]
enum Shape {
    Any,
    Bool,
    Number,
    Uint,
    Text,
    Time,
    Word(&'static [&'static str]),
    List(&'static Self),
    /// A map that may have other members too.
    Open(Members),
    Closed(Members),
    Entry,
}

const RECORD: Members = &[
    ("version", Text),
    ("id", Text),
    ("session", Open(SESSION)),
    ("?created", Time),
    ("?file-attribution", Closed(&[("files", List(&Closed(FILE)))])),
    ("?vcs", Open(VCS)),
    ("?recording-agent", Open(&[("name", Text), ("?version", Text)])),
];
const SESSION: Members = &[
    ("?format", Text),
    ("session-id", Text),
    ("?session-start", Time),
    ("?session-end", Time),
    ("agent-meta", Open(AGENT)),
    (
        "?environment",
        Open(&[("working-dir", Text), ("?vcs", Open(VCS)), ("?sandboxes", List(&Text))]),
    ),
    ("entries", List(&Entry)),
];
const AGENT: Members = &[
    ("model-id", Text),
    ("model-provider", Text),
    ("?models", List(&Text)),
    ("?cli-name", Text),
    ("?cli-version", Text),
];
const VCS: Members =
    &[("type", Text), ("?revision", Text), ("?branch", Text), ("?repository", Text)];

const ANY_ENTRY: Members = &[("?timestamp", Time), ("?id", Text), ("?children", List(&Entry))];
const MESSAGE: Members =
    &[("?model-id", Text), ("?parent-id", Text), ("?token-usage", Open(TOKENS))];
const TOKENS: Members = &[
    ("?input", Uint),
    ("?output", Uint),
    ("?cached", Uint),
    ("?reasoning", Uint),
    ("?total", Uint),
    ("?cost", Number),
];
const ENTRIES: [(&str, Members); 6] = [
    ("user", MESSAGE),
    ("assistant", MESSAGE),
    ("tool-call", &[("name", Text), ("input", Any), ("?call-id", Text)]),
    ("tool-result", &[("output", Any), ("?call-id", Text), ("?status", Text), ("?is-error", Bool)]),
    ("reasoning", &[("content", Any), ("?encrypted", Text), ("?subject", Text)]),
    ("system-event", &[("event-type", Text), ("?data", Open(&[]))]),
];

const FILE: Members = &[("path", Text), ("conversations", List(&Closed(CONVERSATION)))];
// The CDDL's pattern for a URI matches any text.
const CONVERSATION: Members = &[
    ("?url", Text),
    ("?contributor", Closed(CONTRIBUTOR)),
    ("ranges", List(&Closed(RANGE))),
    ("?related", List(&Closed(&[("type", Text), ("url", Text)]))),
];
const RANGE: Members = &[
    ("start-line", Uint),
    ("end-line", Uint),
    ("?content-hash", Text),
    ("?content-hash-alg", Text),
    ("?contributor", Closed(CONTRIBUTOR)),
];
const CONTRIBUTOR: Members =
    &[("type", Word(&["human", "ai", "mixed", "unknown"])), ("?model-id", Text)];

/// An error starts with the path to the fault.
pub(super) fn check(record: &Value) -> Result<(), String> {
    Open(RECORD).check(record).map_err(|why| format!("record{why}"))
}

/// As [`check`], for the entry at `place` in a record's session.
pub(super) fn check_entry(entry: &Value, place: usize) -> Result<(), String> {
    Entry.check(entry).map_err(|why| format!("record.session.entries[{place}]{why}"))
}

pub(super) fn is_time(value: &Value) -> bool {
    static DATE_TIME: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^[0-9]{4}-(0[1-9]|1[0-2])-(0[1-9]|[12][0-9]|3[01])T([01][0-9]|2[0-3]):[0-5][0-9]:(60|[0-5][0-9])(\.[0-9]+)?(Z|[+-]([01][0-9]|2[0-3]):[0-5][0-9])$").expect("it is valid")
    });
    value.is_number() || value.as_str().is_some_and(|text| DATE_TIME.is_match(text))
}

impl Shape {
    fn check(self, value: &Value) -> Result<(), String> {
        let must =
            |holds: bool, what: &str| if holds { Ok(()) } else { Err(format!(" must be {what}")) };
        match self {
            Any => Ok(()),
            Bool => must(value.is_boolean(), "true or false"),
            Number => must(value.is_number(), "a number"),
            Uint => must(value.is_u64(), "a whole number, not below zero"),
            Text => must(value.is_string(), "text"),
            Time => must(is_time(value), "an RFC 3339 time, or milliseconds"),
            Word(words) => must(words.iter().any(|word| value == word), &words.join(" or ")),
            List(item) => {
                must(value.is_array(), "a list")?;
                super::items(value).iter().enumerate().try_for_each(|(place, value)| {
                    item.check(value).map_err(|why| format!("[{place}]{why}"))
                })
            }
            Open(members) => {
                must(value.is_object(), "a map")?;
                members.iter().try_for_each(|(written, shape)| {
                    let name = written.trim_start_matches('?');
                    match value.get(name) {
                        Some(value) => shape.check(value).map_err(|why| format!(".{name}{why}")),
                        None if name == *written => Err(format!(" lacks {name}")),
                        None => Ok(()),
                    }
                })
            }
            Closed(members) => {
                let mut names = value.as_object().into_iter().flat_map(|it| it.keys());
                match names.find(|name| {
                    members.iter().all(|(known, _)| known.trim_start_matches('?') != *name)
                }) {
                    Some(name) => Err(format!(" may not have {:?}", crate::text::excerpt(name))),
                    None => Open(members).check(value),
                }
            }
            Entry => {
                let kind = ENTRIES.iter().find(|(name, _)| value["type"] == *name);
                let (_, members) = kind.ok_or_else(|| {
                    format!(".type must be one of {}", ENTRIES.map(|(name, _)| name).join(", "))
                })?;
                Open(members).check(value).and(Open(ANY_ENTRY).check(value))
            }
        }
    }
}

mod claude;
mod codex;
mod gemini;
mod notices;
mod opencode;
mod pieces;

use serde_json::{Value, json};

use super::{Imported, import};
use crate::vac::{Record, items};

fn text_of(lines: &[Value]) -> String {
    lines.iter().map(|line| format!("{line}\n")).collect()
}

/// Imports a log with one value on each line, and tries its variants too.
fn log_of(lines: &[Value]) -> Imported {
    check_nothing_is_lost(lines);
    import(text_of(lines).as_bytes()).unwrap()
}

/// Imports one indented document, and tries its variants too.
fn document(value: &Value) -> Imported {
    check_nothing_is_lost(std::slice::from_ref(value));
    import(format!("{value:#}").as_bytes()).unwrap()
}

/// Each session's id, and the kinds of its entries.
fn outline(log: &Imported) -> Vec<String> {
    let kind = |(_, entry): (_, &Value)| {
        format!(" {}", entry.get("event-type").unwrap_or(&entry["type"]).as_str().unwrap())
    };
    let session = |record: &Record| {
        format!("{}:{}", record.session_id(), record.entries().map(kind).collect::<String>())
    };
    log.records.iter().map(session).collect()
}

/// What is at `pointer` in each of the first record's entries of a type, or type of event.
fn each(log: &Imported, kind: &str, pointer: &str) -> Value {
    let entries = log.records[0].entries().map(|(_, entry)| entry);
    let entries = entries.filter(|entry| entry["type"] == kind || entry["event-type"] == kind);
    entries.map(|entry| entry.pointer(pointer).cloned()).collect()
}

/// Each edit of the first record, as its path and its ranges of lines.
fn edits(log: &Imported) -> Value {
    let range = |range: &Value| json!([range["start-line"], range["end-line"]]);
    let mut edits = Vec::new();
    for file in items(&log.records[0].json()["file-attribution"]["files"]) {
        for edit in items(&file["conversations"]) {
            edits.push(json!([
                file["path"],
                Value::from_iter(items(&edit["ranges"]).iter().map(range))
            ]));
        }
    }
    edits.into()
}

fn session(log: &Imported) -> &Value {
    &log.records[0].json()["session"]
}

fn notices(log: &Imported) -> Vec<String> {
    log.notices.iter().map(ToString::to_string).collect()
}

/// Puts a marker in the place of each value in turn. Whatever its type and place, the marker must
/// reach a record or cause a notice, unless the log is no longer recognised.
fn check_nothing_is_lost(lines: &[Value]) {
    const MARKER: &str = "ZZ";
    let whole = Value::from(lines);
    for pointer in pointers(&whole) {
        for marker in [json!(MARKER), json!([MARKER]), json!({ "q": MARKER })] {
            let mut changed = whole.clone();
            *changed.pointer_mut(&pointer).unwrap() = marker;
            match import(text_of(items(&changed)).as_bytes()) {
                Ok(log) => {
                    let is_kept =
                        log.records.iter().any(|it| it.json().to_string().contains(MARKER));
                    assert!(is_kept || !log.notices.is_empty(), "{changed}");
                }
                Err(error) => assert!(error.to_string().contains("not a whole log"), "{changed}"),
            }
        }
    }
}

/// A JSON Pointer to each value inside `value`.
fn pointers(value: &Value) -> Vec<String> {
    let places = items(value).iter().enumerate().map(|(place, it)| (place.to_string(), it));
    let members = value.as_object().into_iter().flatten().map(|(name, it)| (name.clone(), it));
    let below = |(name, inner): (String, _)| {
        pointers(inner).into_iter().chain([String::new()]).map(move |rest| format!("/{name}{rest}"))
    };
    places.chain(members).flat_map(below).collect()
}

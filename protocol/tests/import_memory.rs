//! Importing a log takes memory in proportion to its size. This has its own binary, because it
//! replaces the allocator.

#![allow(clippy::unwrap_used, reason = "this is test code")]

use std::io::Write;

use scopegate_protocol::vac::import::Log;
use serde_json::{Value, json};

/// Large enough to dwarf the buffers whose size is fixed.
const LOG_BYTES: usize = 1_000_000;
const TIME: &str = "2026-04-01T00:00:00Z";

#[test]
fn a_log_of_lines_takes_under_twice_its_size() {
    check_lines(json!({ "type": "summary", "leafUuid": "u" }), |id| {
        let result = json!({ "type": "create", "filePath": "/a", "content": "line\n".repeat(50) });
        let message = json!({ "id": id, "content": "Done." });
        vec![
            json!({ "sessionId": "s", "type": "user", "message": {}, "toolUseResult": result }),
            json!({ "sessionId": "s", "type": "assistant", "message": message }),
        ]
    });
    check_lines(json!({ "timestamp": TIME, "type": "session_meta", "payload": {} }), |id| {
        let item = json!({ "type": "message", "content": [{ "text": id }] });
        let shown = json!({ "type": "user_message", "message": id });
        vec![
            json!({ "timestamp": TIME, "type": "response_item", "payload": item }),
            json!({ "timestamp": TIME, "type": "event_msg", "payload": shown }),
        ]
    });
    check_lines(json!({ "sessionId": "s", "projectHash": "p" }), |id| {
        vec![
            json!({ "id": id, "timestamp": TIME, "type": "user", "content": "Go on." }),
            json!({ "$set": { "lastUpdated": TIME } }),
        ]
    });
    check_lines(json!({ "type": "init", "session_id": "s", "model": "m" }), |id| {
        vec![json!({ "type": "message", "role": "assistant", "content": id })]
    });
    check_lines(json!({ "session_id": "s", "ts": 1, "text": "Hello." }), |id| {
        vec![json!({ "session_id": "s", "ts": 1_770_000_000, "text": id })]
    });
}

#[test]
fn a_log_that_is_one_document_takes_under_three_times_its_size() {
    let messages = || (0..LOG_BYTES / 80).map(|it| json!({ "type": "user", "id": id(it) }));
    for document in [
        json!({ "sessionId": "s", "messages": Value::from_iter(messages()) }),
        json!({ "session": { "id": "s" }, "items": Value::from_iter(messages()) }),
    ] {
        check(&format!("{document:#}"), 3);
    }
}

fn check_lines(first: Value, turn: impl Fn(&str) -> Vec<Value>) {
    let mut text = format!("{first}\n");
    while text.len() < LOG_BYTES {
        let lines = turn(&id(text.len()));
        text.extend(lines.iter().map(|line| format!("{line}\n")));
    }
    check(&text, 2);
}

fn id(number: usize) -> String {
    format!("{number:036}")
}

fn check(text: &str, times: usize) {
    let convert = || {
        let mut log = Log::default();
        log.write_all(text.as_bytes()).unwrap();
        assert_eq!(log.convert().unwrap().malformed, []);
    };
    // Regular expressions are compiled, and their caches filled, on first use.
    convert();
    let peak = allocation_counter::measure(convert).bytes_max as usize;
    assert!(peak < times * text.len(), "{peak} bytes for {}: {text:.80}", text.len());
}

//! Gemini CLI's chats, as one document or as JSON Lines, and its checkpoints.

mod steps;
pub(super) mod stream;
mod tools;

use serde_json::{Value, json};

pub(super) use self::steps::{is_checkpoint, is_header};
use self::{
    steps::{Kind, Step},
    tools::Tools,
};
use super::{
    entry::{check_kind, event, present, reasoning, with_children, with_native},
    fields::{take, take_kind, take_list, take_text, take_time, usage},
    items::Items,
    notes::Notes,
    session::{Session, Sessions},
};

/// The kinds of message that the program itself shows.
const EVENTS: &str = "error info warning";

pub(super) fn read(items: Items, sessions: &mut Sessions, notes: &Notes) {
    let steps = steps::of(items, sessions, notes);
    let mut tools = Tools::default();
    steps.for_each_message(|place, message| tools.expect(place, message));
    for (Step { line, place, kind }, value) in steps.unpack() {
        notes.go_to(line);
        let session = sessions.get(place);
        let entry = match kind {
            Kind::Message => entry(session, place, value, &mut tools, notes),
            Kind::Entry => value,
            Kind::Metadata => {
                describe(session, value, notes);
                continue;
            }
        };
        session.push(entry, notes);
    }
}

fn describe(session: &mut Session, mut facts: Value, notes: &Notes) {
    if session.started.is_none() {
        session.started = take_time(&mut facts, "startTime", notes);
    }
    // An event for each of these would double the number of entries.
    if facts.get("lastUpdated").is_some() && !take(&mut session.native, "lastUpdated").is_null() {
        notes.add("a session's lastUpdated is replaced by a later one");
    }
    session.describe(facts, notes);
}

fn entry(
    session: &mut Session,
    place: usize,
    mut message: Value,
    tools: &mut Tools,
    notes: &Notes,
) -> Value {
    let kind = take_kind(&mut message, notes);
    let time = take_time(&mut message, "timestamp", notes);
    session.note_model(message["model"].as_str(), notes);
    let thought = |mut it| {
        let time = take_time(&mut it, "timestamp", notes);
        let subject = take_text(&mut it, "subject", notes);
        with_native(reasoning(time.as_ref(), subject, None, take(&mut it, "description")), it)
    };
    let mut children: Vec<_> =
        take_list(&mut message, "thoughts", notes).into_iter().map(thought).collect();
    let has_thoughts = !children.is_empty();
    for call in take_list(&mut message, "toolCalls", notes) {
        children.extend(tools::recorded(session, call, notes));
    }
    let role = match &*kind {
        "user" | "human" => "user",
        "gemini" | "model" => "assistant",
        _ => {
            check_kind(&kind, EVENTS, notes);
            return with_children(event(&kind, time, message), children);
        }
    };
    let pointers = ["/input", "/output", "/cached", "/thoughts", "/total"];
    let mut entry = json!({
        "type": role,
        "id": take_text(&mut message, "id", notes),
        "timestamp": time,
        "model-id": take_text(&mut message, "model", notes),
        "token-usage": usage(&message["tokens"], pointers, &Value::Null, notes),
    });
    entry["content"] = match take(&mut message, "content") {
        Value::Array(parts) => {
            let mut content = Vec::new();
            for mut part in parts {
                if part["thought"] == true && !has_thoughts {
                    take(&mut part, "thought");
                    let text = take(&mut part, "text");
                    children.push(with_native(reasoning(time.as_ref(), None, None, text), part));
                    continue;
                }
                match tools.part(session, place, part, time.as_ref(), notes) {
                    Ok(child) => children.push(child),
                    Err(part) => content.push(part),
                }
            }
            Some(content).filter(|it| !it.is_empty()).into()
        }
        other => other,
    };
    with_native(with_children(present(entry), children), message)
}

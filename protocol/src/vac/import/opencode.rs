//! OpenCode's stored objects, back to back, or one of its exports.
//!
//! A file may hold several sessions, and a message's parts usually come before the message.

mod parts;
mod shapes;

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{
    entry::{check_kind, event, present, with_children, with_native},
    fields::{take, take_kind, take_list, take_text, time, usage},
    items::{Item, Items},
    notes::Notes,
    packed::{self, Stored},
    session::{Session, Sessions},
};
use crate::vac;

/// The kinds of message that neither the user nor the model wrote.
const EVENTS: &str =
    "agent-switched compaction location-switched model-switched shell skill synthetic system";
const SHARE_DROPPED: &str =
    "a share link is dropped, since it may hold the secret that controls it";

/// A part, after its line.
type Part = (usize, Value);

pub(super) fn read(values: Items, sessions: &mut Sessions, notes: &Notes) {
    let mut messages = Vec::new();
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    let mut latest = None;
    let mut sort = |(line, value): Item| {
        notes.go_to(line);
        // Lists of diffs and of things to do are stored on their own.
        if let Ok(Value::Array(list)) = value {
            return sessions.at(None).push(event("value", None, list.into()), notes);
        }
        let Some(mut value) = sessions.object((line, value), notes) else {
            return;
        };
        shapes::modernise(&mut value);
        let place = sessions.place(take_text(&mut value, "sessionID", notes));
        if let Some(message_id) = take_text(&mut value, "messageID", notes) {
            parts
                .entry((place, message_id))
                .or_default()
                .push((line, packed::with(&value, Stored::new)));
        } else if is_message(&value) {
            // A message with no time stays after the one before it.
            let created = time(&value["time"]["created"], notes);
            latest = created.as_ref().and_then(vac::time).or(latest);
            messages.push((latest, line, place, created, packed::with(&value, Stored::new)));
        } else if is_session(&value) {
            describe(sessions.at(take_text(&mut value, "id", notes)), value, notes);
        } else if value["secret"].is_string() && value["url"].is_string() {
            notes.add(SHARE_DROPPED);
        } else {
            let kind = if value["worktree"].is_string() { "project" } else { "unknown" };
            check_kind(kind, "project", notes);
            sessions.get(place).push(event(kind, None, value), notes);
        }
    };
    values.for_each(|item| shapes::unnest(item, notes, &mut sort));
    messages.sort_by_key(|(order, ..)| *order);
    for (_, line, place, created, packed) in messages {
        let mut info = packed.unpack();
        notes.go_to(line);
        let id = take_text(&mut info, "id", notes);
        let stored = id.clone().and_then(|id| parts.remove(&(place, id))).unwrap_or_default();
        let session = sessions.get(place);
        let entry = message(session, id, created, info, unpack(stored), notes);
        notes.go_to(line);
        session.push(entry, notes);
    }
    for ((place, message_id), orphans) in parts {
        notes.go_to(orphans.first().map_or(1, |(line, _)| *line));
        notes.add("parts whose message is not in the log are kept under an event");
        let session = sessions.get(place);
        let children = parts::entries(session, None, unpack(orphans), notes);
        let entry = event("missing-message", None, json!({ "id": message_id }));
        session.push(with_children(entry, children), notes);
    }
}

fn unpack(parts: Vec<(usize, Stored)>) -> Vec<Part> {
    parts.into_iter().map(|(line, part)| (line, part.unpack())).collect()
}

/// A session has had a `projectID` only since OpenCode has had projects.
pub(super) fn is_session(value: &Value) -> bool {
    value["projectID"].is_string()
        || value["id"].as_str().is_some_and(|id| id.starts_with("ses_"))
            && value["time"].is_object()
}

/// The newest messages have a `type` instead of a `role`.
fn is_message(value: &Value) -> bool {
    value["role"] == "user"
        || value["role"] == "assistant"
        || value["type"].is_string() && value["time"].get("created").is_some()
}

fn describe(session: &mut Session, mut info: Value, notes: &Notes) {
    if !take(&mut info, "share").is_null() {
        notes.add(SHARE_DROPPED);
    }
    for (fact, name) in [(&mut session.working_dir, "directory"), (&mut session.version, "version")]
    {
        *fact = fact.take().or_else(|| take_text(&mut info, name, notes));
    }
    let location = info["location"]["directory"].as_str();
    session.working_dir = session.working_dir.take().or(location.map(String::from));
    session.started = session.started.take().or_else(|| time(&info["time"]["created"], notes));
    session.describe(info, notes);
}

fn message(
    session: &mut Session,
    id: Option<String>,
    created: Option<Value>,
    mut info: Value,
    stored: Vec<Part>,
    notes: &Notes,
) -> Value {
    let role = take_text(&mut info, "role", notes).unwrap_or_else(|| take_kind(&mut info, notes));
    let inline = take_list(&mut info, "parts", notes).into_iter().map(|part| (notes.line(), part));
    let parts: Vec<_> = inline.chain(stored).collect();
    if role != "user" && role != "assistant" {
        check_kind(&role, EVENTS, notes);
        let mut entry = event(&role, created, info);
        entry["id"] = id.into();
        return with_children(present(entry), parts::entries(session, None, parts, notes));
    }
    let model = take_text(&mut info, "modelID", notes);
    session.note_model(model.as_deref(), notes);
    session.provider = session.provider.take().or(info["providerID"].as_str().map(String::from));
    session.working_dir =
        session.working_dir.take().or(info["path"]["cwd"].as_str().map(String::from));
    let pointers = ["/input", "/output", "/cache/read", "/reasoning", "/total"];
    let mut entry = json!({
        "type": role,
        "id": id,
        "parent-id": take_text(&mut info, "parentID", notes),
        "timestamp": created,
        "model-id": model,
        "token-usage": usage(&info["tokens"], pointers, &info["cost"], notes),
    });
    let (texts, others): (Vec<_>, Vec<_>) =
        parts.into_iter().partition(|(_, part)| part["type"] == "text");
    entry["content"] = match &*texts {
        [] => take(&mut info, "text"),
        _ => texts.into_iter().map(|(_, part)| part).collect(),
    };
    let model = model.and_then(|_| session.model());
    let children = parts::entries(session, model.as_deref(), others, notes);
    with_native(with_children(present(entry), children), info)
}

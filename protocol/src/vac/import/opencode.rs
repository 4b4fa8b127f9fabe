//! OpenCode's stored objects, back to back, or one of its exports.
//!
//! A file may hold several sessions, and a message's parts usually come before the message.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use super::{
    Item,
    entry::{
        event, present, reasoning, take, take_kind, take_list, take_text, tool_call, tool_result,
        usage, with_children, with_native,
    },
    session::{Session, Sessions},
};
use crate::vac::items;

pub(super) fn read(values: Vec<Item>, sessions: &mut Sessions) {
    let mut messages = Vec::new();
    let mut parts = HashMap::<_, Vec<_>>::new();
    for value in values.into_iter().flat_map(unpack) {
        let Some(mut value) = sessions.object(value) else {
            continue;
        };
        let session_id = take_text(&mut value, "sessionID");
        if let Some(message_id) = take_text(&mut value, "messageID") {
            sessions.at(session_id.clone());
            parts.entry((session_id, message_id)).or_default().push(value);
        } else if value["role"] == "user" || value["role"] == "assistant" {
            sessions.at(session_id.clone());
            messages.push((session_id, value));
        } else if value["projectID"].is_string() {
            let session = sessions.at(take_text(&mut value, "id"));
            take(&mut value, "share");
            [session.working_dir, session.version] =
                ["directory", "version"].map(|name| take_text(&mut value, name));
            session.started = time(&value, "created");
            session.native = value;
        } else if !(value["secret"].is_string() && value["url"].is_string()) {
            let kind = if value["worktree"].is_string() { "project" } else { "unknown" };
            sessions.at(session_id).entries.push(event(kind, None, value));
        }
    }
    messages.sort_by_key(|(_, message)| message["time"]["created"].as_u64());
    for (session_id, info) in messages {
        let own =
            parts.remove(&(session_id.clone(), info["id"].as_str().unwrap_or_default().to_owned()));
        let session = sessions.at(session_id);
        let entry = message(session, info, own.unwrap_or_default());
        session.entries.push(entry);
    }
    for ((session_id, message_id), orphans) in BTreeMap::from_iter(parts) {
        let session = sessions.at(session_id);
        let children = orphans.into_iter().flat_map(|it| part(session, None, it)).collect();
        session.entries.push(with_children(
            event("missing-message", None, json!({ "id": message_id })),
            children,
        ));
    }
}

/// An export nests what is otherwise side by side.
fn unpack(item: Item) -> Vec<Item> {
    match item {
        Ok(mut export) if export["info"].is_object() && export["messages"].is_array() => {
            let messages = take_list(&mut export, "messages").into_iter().flat_map(|mut it| {
                [take(&mut it, "info")].into_iter().chain(take_list(&mut it, "parts"))
            });
            [take(&mut export, "info")].into_iter().chain(messages).map(Ok).collect()
        }
        other => vec![other],
    }
}

fn time(value: &Value, name: &str) -> Option<Value> {
    value["time"][name].as_u64().map(Value::from)
}

fn message(session: &mut Session, mut info: Value, parts: Vec<Value>) -> Value {
    let model = take_text(&mut info, "modelID");
    session.note_model(model.as_deref());
    session.provider = session.provider.take().or(info["providerID"].as_str().map(String::from));
    session.working_dir =
        session.working_dir.take().or(info["path"]["cwd"].as_str().map(String::from));
    let tokens = usage(
        &info["tokens"],
        ["/input", "/output", "/cache/read", "/reasoning", "/total"],
        &info["cost"],
    );
    let mut entry = json!({
        "type": take(&mut info, "role"),
        "id": take_text(&mut info, "id"),
        "parent-id": take_text(&mut info, "parentID"),
        "timestamp": time(&info, "created"),
        "model-id": model,
        "token-usage": tokens,
    });
    let (texts, others): (Vec<_>, Vec<_>) =
        parts.into_iter().partition(|part| part["type"] == "text");
    entry["content"] = Some(texts).filter(|texts| !texts.is_empty()).into();
    let children = others.into_iter().flat_map(|it| part(session, model.as_deref(), it)).collect();
    with_native(with_children(present(entry), children), info)
}

fn part(session: &mut Session, model: Option<&str>, mut part: Value) -> Vec<Value> {
    match &*take_kind(&mut part) {
        "reasoning" => vec![with_native(
            reasoning(time(&part, "start").as_ref(), None, None, take(&mut part, "text")),
            part,
        )],
        "tool" => {
            let name = take_text(&mut part, "tool");
            let id = take_text(&mut part, "callID");
            let mut state = take(&mut part, "state");
            let is_error = state["status"]
                .as_str()
                .filter(|it| matches!(*it, "completed" | "error"))
                .map(|it| it == "error");
            if is_error == Some(false) {
                note_edit(session, model, name.as_deref(), &state);
            }
            let call = tool_call(
                name.as_deref(),
                id.as_deref(),
                time(&state, "start").as_ref(),
                take(&mut state, "input"),
            );
            let Some(is_error) = is_error else {
                part["state"] = state;
                return vec![with_native(call, part)];
            };
            let result = tool_result(
                id.as_deref(),
                time(&state, "end").as_ref(),
                Some(is_error),
                take(&mut state, if is_error { "error" } else { "output" }),
            );
            vec![with_native(call, part), with_native(result, state)]
        }
        kind => vec![event(kind, None, part)],
    }
}

fn note_edit(session: &mut Session, model: Option<&str>, tool: Option<&str>, state: &Value) {
    let (input, metadata) = (&state["input"], &state["metadata"]);
    match (tool, input["filePath"].as_str()) {
        (Some("write"), Some(path)) => {
            session.edits.wrote(path, model, input["content"].as_str().unwrap_or_default())
        }
        (Some("edit"), Some(path)) => {
            session.edits.patched(path, model, metadata["diff"].as_str().unwrap_or_default())
        }
        (Some("apply_patch"), _) => {
            for (path, diff) in items(&metadata["files"])
                .iter()
                .filter_map(|file| file["filePath"].as_str().zip(file["diff"].as_str()))
            {
                session.edits.patched(path, model, diff);
            }
        }
        _ => {}
    }
}

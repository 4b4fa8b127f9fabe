//! Bringing OpenCode's exports, and its oldest and newest messages, into the shape that it stored
//! as files for longest: sessions, messages and parts side by side.

use serde_json::{Value, json};

use crate::vac::import::{
    fields::{take, take_list},
    items::Item,
    notes::Notes,
    packed::Packed,
};

/// An export nests what is otherwise side by side. Whatever else it holds comes last.
pub(super) fn unnest((line, item): Item<Packed<'_>>, notes: &Notes, mut visit: impl FnMut(Item)) {
    notes.go_to(line);
    let value = match item {
        Ok(value) => value,
        Err(fault) => return visit((line, Err(fault))),
    };
    let mut visit = |value| visit((line, Ok(value)));
    if !(value.at("info").is_object() && value.at("messages").is_array()) {
        return unnest_message(value.unpack(), notes).into_iter().for_each(visit);
    }
    let mut rest = value.unpack_without("messages");
    visit(take(&mut rest, "info"));
    for message in value.at("messages").items() {
        unnest_message(message.unpack(), notes).into_iter().for_each(&mut visit);
    }
    if rest != json!({}) {
        visit(rest);
    }
}

fn unnest_message(mut message: Value, notes: &Notes) -> Vec<Value> {
    if !message["info"].is_object() {
        return vec![message];
    }
    let mut values = vec![take(&mut message, "info")];
    values.extend(take_list(&mut message, "parts", notes));
    values.extend(Some(message).filter(|rest| *rest != json!({})));
    values
}

/// Moves the members of an older or newer message to where the reader looks for them.
pub(super) fn modernise(message: &mut Value) {
    if message["parts"].is_array() && message["metadata"].is_object() {
        for name in ["sessionID", "time"] {
            lift(message, "/metadata", name, name);
        }
        for name in ["modelID", "providerID", "path", "cost", "tokens"] {
            lift(message, "/metadata/assistant", name, name);
        }
        let mut outcomes = message["metadata"]["tool"].as_object().cloned().unwrap_or_default();
        for part in message["parts"].as_array_mut().into_iter().flatten() {
            let id = part["toolInvocation"]["toolCallId"].as_str();
            if let Some(outcome) = id.and_then(|id| outcomes.remove(id)) {
                part["toolInvocation"]["metadata"] = outcome;
            }
        }
        if let Some(left) = message["metadata"].get_mut("tool").filter(|it| it.is_object()) {
            *left = outcomes.into();
        }
    } else if message["part"].is_object()
        && message.get("role").is_none()
        && message.get("parts").is_none()
    {
        // `opencode run --format json` prints each part of a reply on a line, and never the reply.
        let part = take(message, "part");
        (message["role"], message["parts"]) = ("assistant".into(), vec![part].into());
        if message.get("time").is_none() {
            message["time"] = json!({ "created": take(message, "timestamp") });
        }
    } else if message["type"] == "assistant" {
        lift(message, "", "content", "parts");
        lift(message, "/model", "id", "modelID");
        lift(message, "/model", "providerID", "providerID");
    }
}

/// Moves the member `name` of the object at `pointer` to the top as `to`, unless that is in use.
fn lift(message: &mut Value, pointer: &str, name: &str, to: &str) {
    if message.get(to).is_none()
        && let Some(value) =
            message.pointer_mut(pointer).and_then(|it| it.as_object_mut()?.remove(name))
    {
        message[to] = value;
    }
}

//! Codex's rollout logs.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::{
    Item,
    entry::{
        event, present, reasoning, take, take_kind, take_list, take_text, take_time, tool_call,
        tool_result, with_native,
    },
    session::{Session, Sessions},
};
use crate::vac::items;

pub(super) fn read(lines: Vec<Item>, sessions: &mut Sessions) {
    // Most texts come twice: as an item of the conversation, and as an event for the screen.
    let mut repeated = HashMap::<String, usize>::new();
    for line in lines.iter().flatten().filter(|line| line["type"] == "response_item") {
        let payload = &line["payload"];
        let parts = items(&payload["content"]).iter().chain(items(&payload["summary"]));
        for text in parts.filter_map(|part| part["text"].as_str()) {
            *repeated.entry(text.into()).or_default() += 1;
        }
    }
    let mut patches = HashMap::new();
    for line in lines {
        let Some(mut line) = sessions.object(line) else {
            continue;
        };
        let kind = take_kind(&mut line);
        let time = take_time(&mut line, "timestamp");
        let mut payload = take(&mut line, "payload");
        let session = sessions
            .at(payload["id"].as_str().filter(|_| kind == "session_meta").map(String::from));
        let entry = match &*kind {
            "response_item" => item(session, time, payload, &mut patches),
            "event_msg" => {
                let text = payload["message"].as_str().or(payload["text"].as_str());
                let is_shown = ["user_message", "agent_message", "agent_reasoning"]
                    .iter()
                    .any(|kind| payload["type"] == *kind);
                if let Some(count @ 1..) =
                    text.filter(|_| is_shown).and_then(|text| repeated.get_mut(text))
                {
                    *count -= 1;
                    continue;
                }
                shown(time, payload)
            }
            _ => {
                session.note_model(payload["model"].as_str());
                if kind == "session_meta" {
                    describe(session, &mut payload);
                }
                event(&kind.replace('_', "-"), time, payload)
            }
        };
        session.entries.push(match entry.get("native") {
            None => with_native(entry, line),
            Some(_) => entry,
        });
    }
}

fn describe(session: &mut Session, meta: &mut Value) {
    [session.working_dir, session.version, session.provider] =
        ["cwd", "cli_version", "model_provider"].map(|name| take_text(meta, name));
    let git = |name: &str| meta["git"][name].as_str();
    session.vcs = meta["git"].is_object().then(|| {
        present(json!({
            "type": "git",
            "revision": git("commit_hash"),
            "branch": git("branch"),
            "repository": git("repository_url"),
        }))
    });
}

fn item(
    session: &mut Session,
    time: Option<Value>,
    mut item: Value,
    patches: &mut HashMap<String, String>,
) -> Value {
    let kind = take_kind(&mut item);
    let call_id = take_text(&mut item, "call_id");
    let entry = if kind == "message" {
        let model = session.model().filter(|_| item["role"] == "assistant");
        let mut entry = present(json!({
            "type": if item["role"] == "assistant" { "assistant" } else { "user" },
            "timestamp": time,
            "model-id": model,
        }));
        entry["content"] = take(&mut item, "content");
        entry
    } else if kind == "reasoning" {
        let summary = take_list(&mut item, "summary")
            .iter()
            .filter_map(|part| part["text"].as_str())
            .collect::<Vec<_>>()
            .join("\n");
        reasoning(time.as_ref(), None, take_text(&mut item, "encrypted_content"), summary.into())
    } else if let Some(tool) = kind.strip_suffix("_call") {
        let name = take_text(&mut item, "name").unwrap_or(tool.into());
        let mut inputs =
            ["arguments", "input", "action"].into_iter().map(|name| take(&mut item, name));
        let input = match inputs.find(|it| !it.is_null()) {
            Some(Value::String(text)) if kind == "function_call" => {
                serde_json::from_str(&text).unwrap_or(text.into())
            }
            other => other.unwrap_or_default(),
        };
        if name == "apply_patch"
            && let Some(id) = &call_id
            && let Some(patch) = input.as_str().or(input["input"].as_str())
        {
            patches.insert(id.clone(), patch.into());
        }
        tool_call(Some(&name), call_id.as_deref(), time.as_ref(), input)
    } else if kind.ends_with("_output") {
        let patch = call_id.as_ref().and_then(|id| patches.remove(id));
        if let Some(patch) = patch
            && item["output"].as_str().is_some_and(|it| it.contains("Success."))
        {
            session.edits.applied(session.model().as_deref(), &patch);
        }
        tool_result(call_id.as_deref(), time.as_ref(), None, take(&mut item, "output"))
    } else {
        return with_native(
            event(&kind.replace('_', "-"), time, item),
            json!({ "call_id": call_id }),
        );
    };
    with_native(entry, item)
}

fn shown(time: Option<Value>, mut payload: Value) -> Value {
    let entry = match &*take_kind(&mut payload) {
        kind @ ("user_message" | "agent_message") => present(json!({
            "type": if kind == "user_message" { "user" } else { "assistant" },
            "timestamp": time,
            "content": take(&mut payload, "message"),
        })),
        "agent_reasoning" => reasoning(time.as_ref(), None, None, take(&mut payload, "text")),
        kind => return event(&kind.replace('_', "-"), time, payload),
    };
    with_native(entry, payload)
}

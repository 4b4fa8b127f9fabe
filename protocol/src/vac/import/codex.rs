//! Codex's rollouts: one document at first, then bare items on a line each, and now lines that wrap
//! a `payload`.

mod edits;
pub(super) mod exec;
mod lineage;

use std::collections::BTreeMap;

use serde_json::{Value, json};

use self::{edits::Edits, lineage::Lineage};
use super::{
    entry::{
        check_kind, event, present, reasoning, tool_call, tool_result, with_native, with_outer,
    },
    exact,
    fields::{take, take_kind, take_list, take_text, take_time},
    fingerprint::Fingerprint,
    items::Items,
    notes::Notes,
    packed::Packed,
    session::{Session, Sessions},
};
use crate::vac::items;

/// The kinds of line, of `response_item` and of `event_msg` that are known to be only events.
const LINE_EVENTS: &str = "compacted dynamic_tools_updated inter_agent_communication \
    inter_agent_communication_metadata realtime_item security_risk_score state token_usage_record \
    turn_context world_state";
const ITEM_EVENTS: &str = "agent_message compaction ghost_snapshot";
const SHOWN_EVENTS: &str = "agent_reasoning_raw_content collab_agent_interaction_end \
    collab_agent_spawn_end collab_close_end collab_resume_end collab_waiting_end \
    context_compacted dynamic_tool_call_request dynamic_tool_call_response entered_review_mode \
    error exec_command_end exited_review_mode guardian_assessment image_generation_end \
    item_completed mcp_tool_call_end patch_apply_end task_complete task_started \
    thread_name_updated thread_rolled_back thread_settings_applied token_count turn_aborted \
    turn_complete turn_started undo_completed view_image_tool_call web_search_end";

pub(super) fn read(written: Items, sessions: &mut Sessions, notes: &Notes) {
    let mut lines = Items::default();
    written.for_each(|(number, line)| match line {
        Ok(line) if line.is_object() && line.get("payload").is_none() => {
            wrap(number, line, &mut lines, notes);
        }
        other => lines.push((number, other)),
    });
    let mut repeated = texts_of_items(&lines);
    let (mut edits, mut lineage) = (Edits::default(), Lineage::default());
    for line in lines.unpack() {
        let Some(mut line) = sessions.object(line, notes) else {
            continue;
        };
        let kind = take_kind(&mut line, notes);
        let time = take_time(&mut line, "timestamp", notes);
        let mut payload = take(&mut line, "payload");
        let entry = if kind != "session_meta" {
            lineage.leave_headers();
            let session = sessions.at(None);
            match &*kind {
                "response_item" => item(session, time, payload, &mut edits, notes),
                "event_msg" => {
                    edits.observe(session, &payload, notes);
                    match shown(time, payload, &mut repeated, notes) {
                        Some(entry) => entry,
                        None => continue,
                    }
                }
                _ => {
                    check_kind(&kind, LINE_EVENTS, notes);
                    session.note_model(payload["model"].as_str(), notes);
                    event(&kind.replace('_', "-"), time, payload)
                }
            }
        } else if lineage.is_replayed(&payload, time.as_ref(), &line["ordinal"]) {
            notes.add("a fork repeats its parent's session_meta; what follows stays in the fork");
            event("parent-session-meta", time, payload)
        } else {
            let id = take_text(&mut json!({ "id": payload["id"] }), "id", notes);
            describe(sessions.at(id), &mut payload, notes);
            event("session-meta", time, payload)
        };
        sessions.at(None).push(with_outer(entry, line), notes);
    }
}

/// Whether `line` is the first of a rollout whose items are not wrapped.
pub(super) fn is_bare_header(line: &Value) -> bool {
    let is_its_own = |name: &String| matches!(&**name, "id" | "timestamp" | "instructions" | "git");
    line["id"].is_string()
        && line.get("timestamp").is_some()
        && line.get("type").is_none()
        && (line.get("instructions").is_some()
            || line.as_object().is_some_and(|it| it.keys().all(is_its_own)))
}

/// Adds a value of an older format to `lines`, as lines of the present one.
fn wrap(number: usize, old: Packed<'_>, lines: &mut Items, notes: &Notes) {
    notes.go_to(number);
    let mut add = |kind: &str, payload: Value| {
        let mut line = json!({ "type": kind, "timestamp": payload["timestamp"] });
        line["payload"] = payload;
        lines.push_value(number, &line);
    };
    if old.at("session").is_object() && old.at("items").is_array() {
        let mut rest = old.unpack_without("items");
        add("session_meta", take(&mut rest, "session"));
        old.at("items").items().for_each(|item| add("response_item", item.unpack()));
        if rest != json!({}) {
            add("state", rest);
        }
        return;
    }
    let mut line = old.unpack();
    if is_bare_header(&line) {
        add("session_meta", line);
    } else if let Some(kind) = take_text(&mut line, "record_type", notes) {
        add(&kind, line);
    } else {
        add("response_item", line);
    }
}

/// Counts each text of the conversation, since most come again as an event for the screen.
fn texts_of_items(lines: &Items) -> BTreeMap<Fingerprint, usize> {
    let mut texts = BTreeMap::new();
    lines.look_ahead(|_, line| {
        if line.at("type").as_str() != Some("response_item") {
            return;
        }
        let payload = line.at("payload");
        let parts = payload.at("content").items().chain(payload.at("summary").items());
        for text in parts.filter_map(|part| part.at("text").as_str()) {
            *texts.entry(Fingerprint::of(text)).or_default() += 1;
        }
    });
    texts
}

/// The first header's facts hold. Those of a later one stay in its event.
fn describe(session: &mut Session, meta: &mut Value, notes: &Notes) {
    for (fact, name) in [
        (&mut session.working_dir, "cwd"),
        (&mut session.version, "cli_version"),
        (&mut session.provider, "model_provider"),
    ] {
        *fact = fact.take().or_else(|| take_text(meta, name, notes));
    }
    session.note_model(meta["model"].as_str(), notes);
    if meta["history_base"].is_object() {
        notes.add("the session's earlier history is in another rollout, so not in this record");
    }
    let git = |name: &str| meta["git"][name].as_str();
    if session.vcs.is_none() && meta["git"].is_object() {
        session.vcs = Some(present(json!({
            "type": "git",
            "revision": git("commit_hash"),
            "branch": git("branch"),
            "repository": git("repository_url"),
        })));
    }
}

fn item(
    session: &mut Session,
    time: Option<Value>,
    mut item: Value,
    edits: &mut Edits,
    notes: &Notes,
) -> Value {
    let kind = take_kind(&mut item, notes);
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
        let parts = items(&item["summary"]);
        let texts: Vec<_> = parts.iter().filter_map(|part| part["text"].as_str()).collect();
        let summary = texts.join("\n");
        let is_plain = |part: &Value| {
            part.as_object().is_some_and(|members| {
                members.iter().all(|(name, value)| name == "text" || value == "summary_text")
            })
        };
        if texts.len() == parts.len() && parts.iter().all(is_plain) {
            take_list(&mut item, "summary", notes);
        }
        let encrypted = take_text(&mut item, "encrypted_content", notes);
        reasoning(time.as_ref(), None, encrypted, summary.into())
    } else if let Some(tool) = kind.strip_suffix("_call") {
        let id = take_text(&mut item, "call_id", notes);
        let name = take_text(&mut item, "name", notes).unwrap_or(tool.into());
        let mut inputs =
            ["arguments", "input", "action"].into_iter().map(|name| take(&mut item, name));
        let input = match inputs.find(|it| !it.is_null()) {
            Some(Value::String(text)) if kind == "function_call" => {
                exact::parse(&text).unwrap_or(text.into())
            }
            other => other.unwrap_or_default(),
        };
        edits.called(id.as_deref(), &name, &input);
        tool_call(Some(&name), id.as_deref(), time.as_ref(), input, notes)
    } else if kind.ends_with("_output") {
        let id = take_text(&mut item, "call_id", notes);
        edits.answered(session, id.as_deref(), &item["output"], notes);
        tool_result(id.as_deref(), time.as_ref(), None, take(&mut item, "output"))
    } else {
        check_kind(&kind, ITEM_EVENTS, notes);
        let call_id = take_text(&mut item, "call_id", notes);
        return with_native(
            event(&kind.replace('_', "-"), time, item),
            json!({ "call_id": call_id }),
        );
    };
    with_native(entry, item)
}

/// The entry for an `event_msg`, unless an item of the conversation already says all that it does.
fn shown(
    time: Option<Value>,
    mut payload: Value,
    repeated: &mut BTreeMap<Fingerprint, usize>,
    notes: &Notes,
) -> Option<Value> {
    let kind = take_kind(&mut payload, notes);
    let content = match &*kind {
        "user_message" | "agent_message" => take(&mut payload, "message"),
        "agent_reasoning" => take(&mut payload, "text"),
        _ => {
            check_kind(&kind, SHOWN_EVENTS, notes);
            return Some(event(&kind.replace('_', "-"), time, payload));
        }
    };
    if let Some(count @ 1..) =
        content.as_str().and_then(|text| repeated.get_mut(&Fingerprint::of(text)))
    {
        *count -= 1;
        notes.add("a text that Codex logs twice is kept once");
        let is_empty = |it: &Value| it.is_null() || it.as_array().is_some_and(Vec::is_empty);
        let says_more = payload.as_object().is_some_and(|rest| !rest.values().all(is_empty));
        return says_more.then(|| event(&kind.replace('_', "-"), time, payload));
    }
    let entry = match &*kind {
        "agent_reasoning" => reasoning(time.as_ref(), None, None, content),
        _ => present(json!({
            "type": if kind == "user_message" { "user" } else { "assistant" },
            "timestamp": time,
            "content": content,
        })),
    };
    Some(with_native(entry, payload))
}

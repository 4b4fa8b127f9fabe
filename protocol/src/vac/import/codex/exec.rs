//! What `codex exec --json` prints.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::vac::{
    import::{
        entry::{
            check_kind, event, present, reasoning, tool_call, tool_result, with_children,
            with_native, with_outer,
        },
        fields::{take, take_kind, take_text},
        items::Items,
        notes::Notes,
        session::{Session, Sessions},
    },
    items,
};

/// The kinds of line and of item that are known to be only events.
const EVENTS: &str = "error item.started item.updated plan thread.started todo_list turn.completed \
    turn.failed turn.started";

pub(in super::super) fn read(lines: Items, sessions: &mut Sessions, notes: &Notes) {
    let unfinished = unfinished_starts(&lines);
    for (line, is_unfinished) in lines.unpack().zip(unfinished) {
        let Some(mut line) = sessions.object(line, notes) else {
            continue;
        };
        let session = sessions.at(take_text(&mut line, "thread_id", notes));
        let kind = take_kind(&mut line, notes);
        let entry = if (kind == "item.completed" || is_unfinished) && line["item"].is_object() {
            with_outer(item(session, take(&mut line, "item"), !is_unfinished, notes), line)
        } else {
            check_kind(&kind, EVENTS, notes);
            event(&kind.replace('.', "-"), None, line)
        };
        session.push(entry, notes);
    }
}

/// Whether each line starts an item that never completes. A command that was cut short still ran.
fn unfinished_starts(lines: &Items) -> Vec<bool> {
    let mut unfinished = vec![false; lines.len()];
    let mut starts = HashMap::<_, Vec<usize>>::new();
    lines.look_ahead(|index, line| {
        let id = || line.at("item").at("id").as_str().map(String::from);
        match line.at("type").as_str() {
            Some("item.started") => {
                unfinished[index] = true;
                starts.entry(id()).or_default().push(index);
            }
            Some("item.completed") => {
                for start in starts.remove(&id()).unwrap_or_default() {
                    unfinished[start] = false;
                }
            }
            // Each run numbers its items afresh.
            Some("thread.started") => starts = HashMap::new(),
            _ => {}
        }
    });
    unfinished
}

fn item(session: &mut Session, mut item: Value, is_complete: bool, notes: &Notes) -> Value {
    let kind = take_kind(&mut item, notes);
    let (input, output) = match &*kind {
        "agent_message" => {
            let entry = json!({ "type": "assistant", "content": take(&mut item, "text") });
            return with_native(present(entry), item);
        }
        "reasoning" => {
            return with_native(reasoning(None, None, None, take(&mut item, "text")), item);
        }
        "command_execution" => ("command", "aggregated_output"),
        "mcp_tool_call" => ("arguments", "result"),
        "collab_tool_call" => ("prompt", "agents_states"),
        "file_change" => ("changes", "status"),
        "web_search" => ("query", "results"),
        _ => {
            check_kind(&kind, EVENTS, notes);
            return event(&kind.replace('_', "-"), None, item);
        }
    };
    let is_error = item["status"].as_str().map(|status| status != "completed");
    for change in items(&item["changes"]).iter().filter(|_| is_error == Some(false)) {
        if let Some(path) = change["path"].as_str().filter(|_| change["kind"] != "delete") {
            session.edits.touched(path, None, notes);
        }
    }
    let id = take_text(&mut item, "id", notes);
    let name = take_text(&mut item, "tool", notes).unwrap_or(kind);
    let call = tool_call(Some(&name), id.as_deref(), None, take(&mut item, input), notes);
    let result = (is_complete && is_error.is_some())
        .then(|| tool_result(id.as_deref(), None, is_error, take(&mut item, output)));
    with_native(with_children(call, result.into_iter().collect()), item)
}

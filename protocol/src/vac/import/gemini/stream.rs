//! What Gemini CLI prints with `--output-format stream-json`.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::tools::note_edit;
use crate::vac::import::{
    entry::{check_kind, event, present, tool_call, tool_result, with_native},
    fields::{take, take_kind, take_text, take_time},
    items::Items,
    notes::Notes,
    session::Sessions,
};

/// The kinds of line that are known to be only events.
const EVENTS: &str = "error init result";

pub(in super::super) fn read(lines: Items, sessions: &mut Sessions, notes: &Notes) {
    // The tool and arguments of each call that awaits its result.
    let mut calls = HashMap::new();
    for line in lines.unpack() {
        let Some(mut line) = sessions.object(line, notes) else {
            continue;
        };
        let session = sessions.at(take_text(&mut line, "session_id", notes));
        session.note_model(line["model"].as_str(), notes);
        let (kind, time) = (take_kind(&mut line, notes), take_time(&mut line, "timestamp", notes));
        let entry = match &*kind {
            "message" if line["role"] == "user" || line["role"] == "assistant" => {
                let [role, content] = ["role", "content"].map(|name| take(&mut line, name));
                let entry = json!({ "type": role, "timestamp": time, "content": content });
                with_native(present(entry), line)
            }
            "tool_use" => {
                let [name, id] = ["tool_name", "tool_id"].map(|it| take_text(&mut line, it, notes));
                let args = take(&mut line, "parameters");
                calls.insert(id.clone(), (Value::from(name.clone()), args.clone()));
                with_native(
                    tool_call(name.as_deref(), id.as_deref(), time.as_ref(), args, notes),
                    line,
                )
            }
            "tool_result" => {
                let id = take_text(&mut line, "tool_id", notes);
                let is_error = line["status"].as_str().map(|status| status != "success");
                if let Some((tool, args)) = calls.remove(&id).filter(|_| is_error == Some(false)) {
                    note_edit(session, &tool, &args, None, notes);
                }
                let output = take(&mut line, "output");
                with_native(tool_result(id.as_deref(), time.as_ref(), is_error, output), line)
            }
            _ => {
                check_kind(&kind, EVENTS, notes);
                event(&kind, time, line)
            }
        };
        session.push(entry, notes);
    }
}

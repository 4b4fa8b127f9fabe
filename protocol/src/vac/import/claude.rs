//! Claude Code's logs, and Cursor's, whose lines are the same messages with less around them.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{
    entry::{
        check_kind, event, present, reasoning, tool_call, tool_result, with_children, with_native,
    },
    fields::{take, take_flag, take_kind, take_list, take_text, take_time, usage, whole},
    fingerprint::Fingerprint,
    items::Items,
    notes::Notes,
    session::{Session, Sessions},
};
use crate::vac::items;

/// The kinds of line that are known not to be messages.
const EVENTS: &str = "ai-title attachment custom-title file-history-snapshot last-prompt \
    permission-mode pr-link progress queue-operation result summary system";
/// Where a `progress` line holds a line of a subagent.
const SUBAGENT_LINE: &str = "/data/message";

pub(super) fn read(lines: Items, sessions: &mut Sessions, notes: &Notes) {
    let last_lines = last_lines_of_replies(&lines);
    for (line, counts_usage) in lines.unpack().zip(last_lines) {
        let Some(mut line) = sessions.object(line, notes) else {
            continue;
        };
        let id = take_text(&mut line, "sessionId", notes)
            .or_else(|| take_text(&mut line, "session_id", notes));
        let session = sessions.at(id);
        let entry = match role(&line) {
            Some(role) => message(session, role, line, counts_usage, notes),
            None => other(session, line, counts_usage, notes),
        };
        session.push(entry, notes);
    }
}

/// Whether each line is the last of its reply. One reply spans several lines, each of which repeats
/// its usage so far.
fn last_lines_of_replies(lines: &Items) -> Vec<bool> {
    let mut latest = BTreeMap::new();
    let mut are_last = vec![true; lines.len()];
    lines.look_ahead(|index, line| {
        let speaker = line.at("data").get("message").unwrap_or(line);
        if let Some(id) = speaker.at("message").at("id").as_str()
            && let Some(earlier) =
                latest.insert(Fingerprint::of((line.at("sessionId").as_str(), id)), index)
        {
            are_last[earlier] = false;
        }
    });
    are_last
}

/// Who speaks in `line`, if it is a message.
fn role(line: &Value) -> Option<&'static str> {
    let named = [&line["message"]["role"], &line["role"], &line["type"]]
        .into_iter()
        .find_map(Value::as_str)?;
    ["user", "assistant"].into_iter().find(|role| *role == named && line["message"].is_object())
}

fn other(session: &mut Session, mut line: Value, counts_usage: bool, notes: &Notes) -> Value {
    let kind = take_kind(&mut line, notes);
    check_kind(&kind, EVENTS, notes);
    let mut children = Vec::new();
    if kind == "progress"
        && let Some(role) = line.pointer(SUBAGENT_LINE).and_then(role)
    {
        let inner = take(&mut line["data"], "message");
        children.push(message(session, role, inner, counts_usage, notes));
    }
    // Only this line has the working directory in what `--output-format stream-json` prints.
    if line["subtype"] == "init" {
        session.working_dir = session.working_dir.take().or(line["cwd"].as_str().map(String::from));
    }
    with_children(event(&kind, take_time(&mut line, "timestamp", notes), line), children)
}

fn message(
    session: &mut Session,
    role: &str,
    mut line: Value,
    counts_usage: bool,
    notes: &Notes,
) -> Value {
    let time = take_time(&mut line, "timestamp", notes);
    let [dir, version, branch] =
        ["cwd", "version", "gitBranch"].map(|name| line[name].as_str().map(String::from));
    session.working_dir = session.working_dir.take().or(dir);
    session.version = session.version.take().or(version);
    session.vcs = session.vcs.take().or(branch
        .filter(|it| !it.is_empty())
        .map(|branch| json!({ "type": "git", "branch": branch })));
    let model = take_text(&mut line["message"], "model", notes);
    session.note_model(model.as_deref(), notes);
    note_edit(session, line.get("toolUseResult").unwrap_or(&line["tool_use_result"]), notes);

    let pointers = ["/input_tokens", "/output_tokens", "/cache_read_input_tokens", "/", "/"];
    let tokens =
        counts_usage.then(|| usage(&line["message"]["usage"], pointers, &line["costUSD"], notes));
    let mut entry = present(json!({
        "type": role,
        "id": take_text(&mut line, "uuid", notes),
        "parent-id": take_text(&mut line, "parentUuid", notes),
        "timestamp": time,
        "model-id": model,
        "token-usage": tokens,
    }));
    let (mut children, mut content) = (Vec::new(), Vec::new());
    if line["message"]["content"].is_array() {
        for block in take_list(&mut line["message"], "content", notes) {
            match child(block, time.as_ref(), notes) {
                Ok(child) => children.push(child),
                Err(block) => content.push(block),
            }
        }
    }
    entry["content"] =
        if content.is_empty() { take(&mut line["message"], "content") } else { content.into() };
    for name in ["type", "role"] {
        if line[name] == role {
            take(&mut line, name);
        }
    }
    if line["message"]["role"] == role {
        take(&mut line["message"], "role");
    }
    line["message"] =
        Some(present(take(&mut line, "message"))).filter(|rest| *rest != json!({})).into();
    with_native(with_children(present(entry), children), line)
}

/// The entry that a block of content stands for, or else the block.
fn child(mut block: Value, time: Option<&Value>, notes: &Notes) -> Result<Value, Value> {
    let kind = block["type"].as_str().unwrap_or_default().to_owned();
    let entry = if kind.ends_with("tool_use") {
        tool_call(
            take_text(&mut block, "name", notes).as_deref(),
            take_text(&mut block, "id", notes).as_deref(),
            time,
            take(&mut block, "input"),
            notes,
        )
    } else if kind.ends_with("tool_result") {
        tool_result(
            take_text(&mut block, "tool_use_id", notes).as_deref(),
            time,
            take_flag(&mut block, "is_error", notes),
            take(&mut block, "content"),
        )
    } else if kind.ends_with("thinking") {
        reasoning(time, None, take_text(&mut block, "data", notes), take(&mut block, "thinking"))
    } else {
        return Err(block);
    };
    // A kind such as `server_tool_use` says more than the entry's type does.
    if matches!(&*kind, "tool_use" | "tool_result" | "thinking") {
        take(&mut block, "type");
    }
    Ok(with_native(entry, block))
}

/// Only an edit that was made has such a result.
fn note_edit(session: &mut Session, result: &Value, notes: &Notes) {
    let (Some(path), model) = (result["filePath"].as_str(), session.model()) else {
        return;
    };
    // A hunk that cannot be read becomes a heading with no number, which `patched` reports.
    let hunk = |hunk: &Value| {
        let lines =
            hunk["lines"].as_array()?.iter().map(|line| Some(format!("{}\n", line.as_str()?)));
        let lines: String = lines.collect::<Option<_>>()?;
        Some(format!("@@ +{}\n{lines}", whole(&hunk["newStart"], notes)?))
    };
    match (items(&result["structuredPatch"]), result["content"].as_str()) {
        ([], Some(content)) if result["type"] == "create" => {
            session.edits.wrote(path, model.as_deref(), content)
        }
        ([], _) if result["structuredPatch"].is_array() || result["structuredPatch"].is_null() => {}
        (hunks, _) => {
            let diff: String =
                hunks.iter().map(|it| hunk(it).unwrap_or_else(|| "@@\n".into())).collect();
            session.edits.patched(path, model.as_deref(), &diff, notes);
        }
    }
}

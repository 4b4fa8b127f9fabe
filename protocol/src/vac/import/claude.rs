//! Claude Code's logs, and Cursor's, whose lines are the same messages with less around them.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::{
    Item,
    entry::{
        event, present, reasoning, take, take_kind, take_list, take_text, take_time, tool_call,
        tool_result, usage, with_children, with_native,
    },
    session::{Session, Sessions},
};
use crate::vac::items;

pub(super) fn read(lines: Vec<Item>, sessions: &mut Sessions) {
    // One reply spans several lines, each of which repeats its usage so far.
    let last_lines: HashMap<_, _> = lines
        .iter()
        .enumerate()
        .filter_map(|(place, line)| {
            Some((line.as_ref().ok()?["message"]["id"].as_str()?.to_owned(), place))
        })
        .collect();
    for (place, line) in lines.into_iter().enumerate() {
        let Some(mut line) = sessions.object(line) else {
            continue;
        };
        let session = sessions.at(take_text(&mut line, "sessionId"));
        let time = take_time(&mut line, "timestamp");
        let role = [&line["message"]["role"], &line["role"]]
            .into_iter()
            .find_map(Value::as_str)
            .filter(|it| matches!(*it, "user" | "assistant"))
            .map(String::from);
        let entry = match role.filter(|_| line["message"].is_object()) {
            Some(role) => {
                let counts_usage = line["message"]["id"]
                    .as_str()
                    .is_none_or(|id| last_lines.get(id) == Some(&place));
                message(session, &role, time, line, counts_usage)
            }
            None => event(&take_kind(&mut line), time, line),
        };
        session.entries.push(entry);
    }
}

fn message(
    session: &mut Session,
    role: &str,
    time: Option<Value>,
    mut line: Value,
    counts_usage: bool,
) -> Value {
    let [dir, version, branch] =
        ["cwd", "version", "gitBranch"].map(|name| line[name].as_str().map(String::from));
    session.working_dir = session.working_dir.take().or(dir);
    session.version = session.version.take().or(version);
    session.vcs = session.vcs.take().or(branch
        .filter(|it| !it.is_empty())
        .map(|branch| json!({ "type": "git", "branch": branch })));
    let model = take_text(&mut line["message"], "model");
    session.note_model(model.as_deref());
    note_edit(session, &line["toolUseResult"]);

    let tokens = usage(
        &line["message"]["usage"],
        ["/input_tokens", "/output_tokens", "/cache_read_input_tokens", "/", "/"],
        &Value::Null,
    );
    let mut entry = present(json!({
        "type": role,
        "id": take_text(&mut line, "uuid"),
        "parent-id": take_text(&mut line, "parentUuid"),
        "timestamp": time,
        "model-id": model,
        "token-usage": tokens.filter(|_| counts_usage),
    }));
    let (mut children, mut content) = (Vec::new(), Vec::new());
    for block in take_list(&mut line["message"], "content") {
        match child(block, time.as_ref()) {
            Ok(child) => children.push(child),
            Err(block) => content.push(block),
        }
    }
    entry["content"] =
        if content.is_empty() { take(&mut line["message"], "content") } else { content.into() };
    take(&mut line, "type");
    take(&mut line, "role");
    take(&mut line["message"], "role");
    line["message"] =
        Some(present(take(&mut line, "message"))).filter(|rest| *rest != json!({})).into();
    with_native(with_children(present(entry), children), line)
}

/// The entry that a block of content stands for, or else the block.
fn child(mut block: Value, time: Option<&Value>) -> Result<Value, Value> {
    let kind = block["type"].as_str().unwrap_or_default().to_owned();
    let entry = if kind.ends_with("tool_use") {
        tool_call(
            take_text(&mut block, "name").as_deref(),
            take_text(&mut block, "id").as_deref(),
            time,
            take(&mut block, "input"),
        )
    } else if kind.ends_with("tool_result") {
        tool_result(
            take_text(&mut block, "tool_use_id").as_deref(),
            time,
            Some(take(&mut block, "is_error") == true),
            take(&mut block, "content"),
        )
    } else if kind.ends_with("thinking") {
        reasoning(time, None, take_text(&mut block, "data"), take(&mut block, "thinking"))
    } else {
        return Err(block);
    };
    take(&mut block, "type");
    Ok(with_native(entry, block))
}

/// Only an edit that was made has such a result.
fn note_edit(session: &mut Session, result: &Value) {
    let (Some(path), model) = (result["filePath"].as_str(), session.model()) else {
        return;
    };
    let hunk = |hunk: &Value| {
        format!("@@ +{}\n", hunk["newStart"])
            + &items(&hunk["lines"])
                .iter()
                .filter_map(Value::as_str)
                .flat_map(|line| [line, "\n"])
                .collect::<String>()
    };
    match (items(&result["structuredPatch"]), result["content"].as_str()) {
        ([], Some(content)) if result["type"] == "create" => {
            session.edits.wrote(path, model.as_deref(), content)
        }
        ([], _) => {}
        (hunks, _) => session.edits.patched(
            path,
            model.as_deref(),
            &hunks.iter().map(hunk).collect::<String>(),
        ),
    }
}

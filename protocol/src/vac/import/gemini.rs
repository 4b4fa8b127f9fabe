//! Gemini CLI's saved chats.

use serde_json::{Value, json};

use super::{
    Item,
    entry::{
        event, present, reasoning, take, take_kind, take_list, take_text, take_time, tool_call,
        tool_result, usage, with_children, with_native,
    },
    session::{Session, Sessions},
};

pub(super) fn read(documents: Vec<Item>, sessions: &mut Sessions) {
    for document in documents {
        let Some(mut chat) = sessions.object(document) else {
            continue;
        };
        let session = sessions.at(take_text(&mut chat, "sessionId"));
        if !chat["messages"].is_array() {
            session.entries.push(event("unknown", None, chat));
            continue;
        }
        for message in take_list(&mut chat, "messages") {
            let entry = entry(session, message);
            session.entries.push(entry);
        }
        session.started = take_time(&mut chat, "startTime");
        session.native = chat;
    }
}

fn entry(session: &mut Session, mut message: Value) -> Value {
    let kind = take_kind(&mut message);
    let time = take_time(&mut message, "timestamp");
    let model = take_text(&mut message, "model");
    session.note_model(model.as_deref());
    let thought = |mut it| {
        with_native(
            reasoning(
                take_time(&mut it, "timestamp").as_ref(),
                take_text(&mut it, "subject"),
                None,
                take(&mut it, "description"),
            ),
            it,
        )
    };
    let mut children: Vec<_> =
        take_list(&mut message, "thoughts").into_iter().map(thought).collect();
    for call in take_list(&mut message, "toolCalls") {
        children.extend(tool(session, model.as_deref(), call));
    }
    let role = match &*kind {
        "user" | "human" => "user",
        "gemini" | "model" => "assistant",
        _ => return with_children(event(&kind, time, message), children),
    };
    let tokens = usage(
        &message["tokens"],
        ["/input", "/output", "/cached", "/thoughts", "/total"],
        &Value::Null,
    );
    let mut entry = json!({
        "type": role,
        "id": take_text(&mut message, "id"),
        "timestamp": time,
        "model-id": model,
        "token-usage": tokens,
    });
    entry["content"] = take(&mut message, "content");
    with_native(with_children(present(entry), children), message)
}

fn tool(
    session: &mut Session,
    model: Option<&str>,
    mut call: Value,
) -> impl Iterator<Item = Value> + use<> {
    let is_done = call["status"] == "success";
    if let Some(path) = call["args"]["file_path"].as_str().filter(|_| is_done) {
        match (
            call["resultDisplay"]["fileDiff"].as_str(),
            call["name"].as_str(),
            call["args"]["content"].as_str(),
        ) {
            (Some(diff), ..) => session.edits.patched(path, model, diff),
            (_, Some("write_file"), Some(content)) => session.edits.wrote(path, model, content),
            (_, Some("replace"), _) => session.edits.patched(path, model, ""),
            _ => {}
        }
    }
    let id = take_text(&mut call, "id");
    let time = take_time(&mut call, "timestamp");
    let result = Some(take(&mut call, "result"))
        .filter(|it| !it.is_null())
        .map(|output| tool_result(id.as_deref(), time.as_ref(), Some(!is_done), output));
    let entry = tool_call(
        take_text(&mut call, "name").as_deref(),
        id.as_deref(),
        time.as_ref(),
        take(&mut call, "args"),
    );
    [with_native(entry, call)].into_iter().chain(result)
}

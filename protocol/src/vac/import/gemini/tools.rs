//! Gemini CLI's tool calls, which are in a message's `toolCalls`, among its parts, or in both.

use std::collections::{BTreeSet, HashMap, VecDeque};

use serde_json::Value;

use crate::vac::import::{
    entry::{tool_call, tool_result, with_native, with_outer},
    fields::{take, take_text, take_time},
    fingerprint::Fingerprint,
    notes::Notes,
    packed::Packed,
    session::Session,
};

const CALL: &str = "functionCall";
const RESPONSE: &str = "functionResponse";

#[derive(Default)]
pub(super) struct Tools {
    /// What `toolCalls` have, and so parts only repeat: by session, kind of part, and id or name.
    recorded: BTreeSet<Fingerprint>,
    /// The arguments of edits that await a response, by session and by id or name.
    edits: HashMap<(usize, String), VecDeque<Value>>,
}

impl Tools {
    /// Remembers the `toolCalls` of a message. Every message comes here before any part is read.
    pub(super) fn expect(&mut self, place: usize, message: Packed<'_>) {
        for call in message.at("toolCalls").items() {
            let has_result = !call.at("result").is_null();
            for key in ["id", "name"].into_iter().filter_map(|name| call.at(name).as_str()) {
                self.recorded.insert(Fingerprint::of((place, CALL, key)));
                if has_result {
                    self.recorded.insert(Fingerprint::of((place, RESPONSE, key)));
                }
            }
        }
    }

    /// The entry that a part stands for, or else the part.
    pub(super) fn part(
        &mut self,
        session: &mut Session,
        place: usize,
        mut part: Value,
        time: Option<&Value>,
        notes: &Notes,
    ) -> Result<Value, Value> {
        let Some(kind) = [CALL, RESPONSE].into_iter().find(|kind| part[kind].is_object()) else {
            return Err(part);
        };
        let key = part[kind]["id"]
            .as_str()
            .or(part[kind]["name"].as_str())
            .unwrap_or_default()
            .to_owned();
        if self.recorded.contains(&Fingerprint::of((place, kind, &key))) {
            return Err(part);
        }
        let mut inner = take(&mut part, kind);
        let id = take_text(&mut inner, "id", notes);
        let entry = if kind == CALL {
            let (name, args) = (take_text(&mut inner, "name", notes), take(&mut inner, "args"));
            if matches!(name.as_deref(), Some("write_file" | "replace")) {
                self.edits.entry((place, key)).or_default().push_back(args.clone());
            }
            tool_call(name.as_deref(), id.as_deref(), time, args, notes)
        } else {
            let response = take(&mut inner, "response");
            let is_error = !response["error"].is_null();
            let args = self.edits.get_mut(&(place, key)).and_then(VecDeque::pop_front);
            if let Some(args) = args.filter(|_| !is_error) {
                note_edit(session, &inner["name"], &args, None, notes);
            }
            tool_result(id.as_deref(), time, Some(is_error), response)
        };
        Ok(with_outer(with_native(entry, inner), part))
    }
}

/// The call, and its result if it has one, for an item of `toolCalls`.
pub(super) fn recorded(session: &mut Session, mut call: Value, notes: &Notes) -> Vec<Value> {
    let is_error = call["status"].as_str().map(|status| status != "success");
    if is_error == Some(false) {
        let diff = call["resultDisplay"]["fileDiff"].as_str();
        note_edit(session, &call["name"], &call["args"], diff, notes);
    }
    let id = take_text(&mut call, "id", notes);
    let time = take_time(&mut call, "timestamp", notes);
    let result = Some(take(&mut call, "result"))
        .filter(|it| !it.is_null())
        .map(|output| tool_result(id.as_deref(), time.as_ref(), is_error, output));
    let name = take_text(&mut call, "name", notes);
    let entry =
        tool_call(name.as_deref(), id.as_deref(), time.as_ref(), take(&mut call, "args"), notes);
    [with_native(entry, call)].into_iter().chain(result).collect()
}

pub(super) fn note_edit(
    session: &mut Session,
    tool: &Value,
    args: &Value,
    diff: Option<&str>,
    notes: &Notes,
) {
    let (Some(path), model) = (args["file_path"].as_str(), session.model()) else {
        return;
    };
    let model = model.as_deref();
    match (diff, tool.as_str(), args["content"].as_str()) {
        (Some(diff), ..) => session.edits.patched(path, model, diff, notes),
        (_, Some("write_file"), Some(content)) => session.edits.wrote(path, model, content),
        (_, Some("write_file" | "replace"), _) => session.edits.touched(path, model, notes),
        _ => {}
    }
}

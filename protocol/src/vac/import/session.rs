//! A session in the making, and the entries that go into it.
//!
//! A reader takes from each native value what VAC has a place for. What is left goes into `native`.

use std::collections::HashMap;

use serde_json::{Map, Value, json};

use super::{Item, attribution::Attribution};
use crate::vac::{self, Record, RecordError, Redactor, VERSION, schema::is_time};

#[derive(Default)]
pub(super) struct Sessions {
    all: Vec<Session>,
    places: HashMap<String, usize>,
    current: usize,
}

#[derive(Default)]
pub(super) struct Session {
    id: Option<String>,
    pub(super) entries: Vec<Value>,
    pub(super) started: Option<Value>,
    pub(super) provider: Option<String>,
    pub(super) version: Option<String>,
    pub(super) working_dir: Option<String>,
    pub(super) vcs: Option<Value>,
    pub(super) native: Value,
    pub(super) edits: Attribution,
    models: Vec<String>,
}

impl Sessions {
    /// The session called `id`, or else the one last named. What precedes the first name is that session's.
    pub(super) fn at(&mut self, id: Option<String>) -> &mut Session {
        if self.all.is_empty() {
            self.all.push(Session::default());
        }
        if let Some(id) = id {
            let unused = if self.places.is_empty() { 0 } else { self.all.len() };
            self.current = *self.places.entry(id.clone()).or_insert(unused);
            self.all.resize_with(self.all.len().max(self.current + 1), Session::default);
            self.all[self.current].id = Some(id);
        }
        &mut self.all[self.current]
    }

    /// The item, if it is an object. Anything else becomes an event.
    pub(super) fn object(&mut self, item: Item) -> Option<Value> {
        let entry = match item {
            Ok(value) if value.is_object() => return Some(value),
            Ok(other) => event("value", None, json!({ "value": other })),
            Err(malformed) => event("malformed-line", None, json!(malformed)),
        };
        self.at(None).entries.push(entry);
        None
    }

    pub(super) fn into_iter(self) -> impl Iterator<Item = Session> {
        self.all.into_iter()
    }
}

impl Session {
    pub(super) fn note_model(&mut self, model: Option<&str>) {
        // Claude Code's own messages name the model `<synthetic>`.
        if let Some(model) = model.filter(|it| {
            !it.starts_with('<')
                && self.models.len() < 64
                && !self.models.iter().any(|known| known == it)
        }) {
            self.models.push(model.into());
        }
    }

    pub(super) fn model(&self) -> Option<String> {
        self.models.last().cloned()
    }

    pub(super) fn finish(
        self,
        format: &str,
        program: &str,
        fallback_id: &str,
    ) -> Result<Record, RecordError> {
        let times = || self.entries.iter().filter_map(|entry| entry.get("timestamp"));
        let start = self.started.iter().chain(times()).min_by_key(|it| vac::time(it)).cloned();
        let end = times().max_by_key(|it| vac::time(it)).cloned();
        let (id, model) = (
            self.id.as_deref().unwrap_or(fallback_id),
            self.models.first().map_or("unknown", String::as_str),
        );
        let makers = [("claude", "anthropic"), ("gemini", "google"), ("gpt", "openai")];
        let provider = self.provider.as_deref().or(makers
            .iter()
            .find(|(family, _)| model.starts_with(family))
            .map(|(_, maker)| *maker));
        let mut session = present(json!({
            "format": "interactive", "session-id": id, "session-start": start, "session-end": end,
            "agent-meta": present(json!({ "model-id": model, "model-provider": provider.unwrap_or("unknown"), "models": Some(&self.models).filter(|all| all.len() > 1), "cli-name": program, "cli-version": self.version })),
            "environment": self.working_dir.as_ref().map(|dir| present(json!({ "working-dir": dir, "vcs": self.vcs }))),
        }));
        // Moved in, because the macro would copy them.
        session["entries"] = self.entries.into();
        let mut record = present(json!({
            "version": VERSION, "id": id, "created": start, "file-attribution": self.edits.finish(self.working_dir.as_deref()),
            "recording-agent": { "name": "scopegate", "source-format": format },
        }));
        record["session"] = with_native(session, self.native);
        Redactor::default().value(&mut record);
        record.try_into()
    }
}

pub(super) fn take(value: &mut Value, name: &str) -> Value {
    value.as_object_mut().and_then(|members| members.remove(name)).unwrap_or_default()
}

/// Takes a member only if it is what VAC needs it to be.
pub(super) fn take_if(value: &mut Value, name: &str, is_fit: fn(&Value) -> bool) -> Option<Value> {
    is_fit(value.get(name)?).then(|| take(value, name))
}

pub(super) fn take_text(value: &mut Value, name: &str) -> Option<String> {
    take_if(value, name, Value::is_string)?.as_str().map(String::from)
}

/// Takes the member `type`.
pub(super) fn take_kind(value: &mut Value) -> String {
    take_text(value, "type").unwrap_or_else(|| "unknown".into())
}

pub(super) fn take_time(value: &mut Value, name: &str) -> Option<Value> {
    take_if(value, name, is_time)
}

pub(super) fn take_list(value: &mut Value, name: &str) -> Vec<Value> {
    match take_if(value, name, Value::is_array) {
        Some(Value::Array(items)) => items,
        _ => Vec::new(),
    }
}

/// `object` without its null members.
pub(super) fn present(mut object: Value) -> Value {
    if let Some(members) = object.as_object_mut() {
        members.retain(|_, value| !value.is_null());
    }
    object
}

pub(super) fn with_native(mut entry: Value, rest: Value) -> Value {
    let rest = present(rest);
    if !rest.is_null() && rest != Value::Object(Map::new()) {
        entry["native"] = rest;
    }
    entry
}

pub(super) fn with_children(mut entry: Value, children: Vec<Value>) -> Value {
    if !children.is_empty() {
        entry["children"] = children.into();
    }
    entry
}

pub(super) fn event(kind: &str, time: Option<Value>, data: Value) -> Value {
    let mut entry =
        present(json!({ "type": "system-event", "event-type": kind, "timestamp": time }));
    entry["data"] = if data.is_object() { data } else { json!({ "value": data }) };
    entry
}

pub(super) fn tool_call(
    name: Option<&str>,
    id: Option<&str>,
    time: Option<&Value>,
    input: Value,
) -> Value {
    let mut entry = present(
        json!({ "type": "tool-call", "name": name.unwrap_or("unknown"), "call-id": id, "timestamp": time }),
    );
    entry["input"] = input;
    entry
}

pub(super) fn tool_result(
    id: Option<&str>,
    time: Option<&Value>,
    is_error: Option<bool>,
    output: Value,
) -> Value {
    let status = is_error.map(|is_error| if is_error { "error" } else { "success" });
    let mut entry = present(
        json!({ "type": "tool-result", "call-id": id, "timestamp": time, "status": status, "is-error": is_error }),
    );
    entry["output"] = output;
    entry
}

pub(super) fn reasoning(
    time: Option<&Value>,
    subject: Option<String>,
    encrypted: Option<String>,
    content: Value,
) -> Value {
    let mut entry = present(
        json!({ "type": "reasoning", "timestamp": time, "subject": subject, "encrypted": encrypted }),
    );
    entry["content"] = content;
    entry
}

/// `token-usage`, from the counts at `pointers`: input, output, cached, reasoning and total.
pub(super) fn usage(counts: &Value, pointers: [&str; 5], cost: &Value) -> Option<Value> {
    let [input, output, cached, reasoning, total] =
        pointers.map(|pointer| counts.pointer(pointer).and_then(Value::as_u64));
    counts.is_object().then(|| present(json!({ "input": input, "output": output, "cached": cached, "reasoning": reasoning, "total": total, "cost": cost.as_f64() })))
}

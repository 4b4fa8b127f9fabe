//! Making entries out of a program's own values.
//!
//! A reader takes from each native value what VAC has a place for. What is left goes into `native`.

use serde_json::{Map, Value, json};

use crate::vac::schema::is_time;

pub(super) fn take(value: &mut Value, name: &str) -> Value {
    value.as_object_mut().and_then(|members| members.remove(name)).unwrap_or_default()
}

/// Takes a member only if it is what VAC needs it to be.
fn take_if(value: &mut Value, name: &str, is_fit: fn(&Value) -> bool) -> Option<Value> {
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
    let mut entry = present(json!({
        "type": "tool-call",
        "name": name.unwrap_or("unknown"),
        "call-id": id,
        "timestamp": time,
    }));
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
    let mut entry = present(json!({
        "type": "tool-result",
        "call-id": id,
        "timestamp": time,
        "status": status,
        "is-error": is_error,
    }));
    entry["output"] = output;
    entry
}

pub(super) fn reasoning(
    time: Option<&Value>,
    subject: Option<String>,
    encrypted: Option<String>,
    content: Value,
) -> Value {
    let mut entry = present(json!({
        "type": "reasoning",
        "timestamp": time,
        "subject": subject,
        "encrypted": encrypted,
    }));
    entry["content"] = content;
    entry
}

/// `token-usage`, from the counts at `pointers`: input, output, cached, reasoning and total.
pub(super) fn usage(counts: &Value, pointers: [&str; 5], cost: &Value) -> Option<Value> {
    let [input, output, cached, reasoning, total] =
        pointers.map(|pointer| counts.pointer(pointer).and_then(Value::as_u64));
    counts.is_object().then(|| {
        present(json!({
            "input": input,
            "output": output,
            "cached": cached,
            "reasoning": reasoning,
            "total": total,
            "cost": cost.as_f64(),
        }))
    })
}

//! The lists of past prompts that agents keep for the up arrow: what the user typed, and no answer.

use serde_json::{Value, json};

use super::{
    entry::{check_kind, event, present, with_native},
    fields::{take, take_text, take_time, time, whole},
    items::Items,
    notes::Notes,
    session::Sessions,
};

/// Gemini CLI's `logs.json`.
pub(super) fn gemini(items: Items, sessions: &mut Sessions, notes: &Notes) {
    read(
        items,
        ["sessionId", "message"],
        |line| take_time(line, "timestamp", notes),
        sessions,
        notes,
    );
}

/// Claude Code's `history.jsonl`.
pub(super) fn claude(items: Items, sessions: &mut Sessions, notes: &Notes) {
    read(
        items,
        ["sessionId", "display"],
        |line| take_time(line, "timestamp", notes),
        sessions,
        notes,
    );
}

/// Codex's `history.jsonl`, whose times are in seconds.
pub(super) fn codex(items: Items, sessions: &mut Sessions, notes: &Notes) {
    let seconds = |line: &mut Value| {
        if let Some(millis) = whole(&line["ts"], notes).and_then(|it| it.checked_mul(1000)) {
            return time(&millis.into(), notes);
        }
        take_time(line, "ts", notes)
    };
    read(items, ["session_id", "text"], seconds, sessions, notes);
}

fn read(
    items: Items,
    [session_member, text_member]: [&str; 2],
    time: impl Fn(&mut Value) -> Option<Value>,
    sessions: &mut Sessions,
    notes: &Notes,
) {
    for item in items.unpack() {
        let Some(mut line) = sessions.object(item, notes) else {
            continue;
        };
        let id = take_text(&mut line, session_member, notes).unwrap_or_else(|| {
            notes.add("prompts that name no session are in the record \"unknown\"");
            "unknown".into()
        });
        let session = sessions.at(Some(id));
        let time = time(&mut line);
        let kind = take_text(&mut line, "type", notes);
        let entry = if kind.as_ref().is_none_or(|it| it == "user") && !line[text_member].is_null() {
            let content = take(&mut line, text_member);
            with_native(
                present(json!({ "type": "user", "timestamp": time, "content": content })),
                line,
            )
        } else {
            let kind = kind.as_deref().unwrap_or("unknown");
            check_kind(kind, "", notes);
            event(kind, time, line)
        };
        session.push(entry, notes);
    }
}

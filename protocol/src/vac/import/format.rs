//! Telling by its content which program wrote a log, and in which of its formats.

use super::{
    chunks::Chunks, claude, codex, gemini, items::Items, notes::Notes, opencode, packed::Packed,
    prompts, session::Sessions,
};
use crate::vac::RecordError;

type Reader = fn(Items, &mut Sessions, &Notes);

pub(super) struct Format {
    pub(super) name: &'static str,
    pub(super) program: &'static str,
    pub(super) read: Reader,
}

/// Says how to get a log out of a file that holds one in a form that is not text.
pub(super) fn refuse_container(log: &Chunks) -> Result<(), RecordError> {
    Err(RecordError::because(match &log.copy(0..16)[..] {
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "it is compressed; unpack it with `zstd -d` first",
        [0x1f, 0x8b, ..] => "it is compressed; unpack it with `gzip -d` first",
        b"SQLite format 3\0" => {
            "it is a SQLite database; if it is OpenCode's, import what `opencode export` writes"
        }
        _ => return Ok(()),
    }))
}

/// The format of the first value that has a known shape, and the items as its reader takes them.
pub(super) fn recognise(items: Items) -> Option<(Format, Items)> {
    if let Some(format) = items.find_map(of) {
        return Some((format, items));
    }
    // Some formats are one array of what others have on a line each.
    let format = items.find_map(|array| array.items().find_map(of))?;
    let mut spread = Items::default();
    items.for_each(|(line, item)| match item {
        Ok(array) if array.is_array() => array.items().for_each(|it| spread.push((line, Ok(it)))),
        other => spread.push((line, other)),
    });
    Some((format, spread))
}

fn of(packed: Packed<'_>) -> Option<Format> {
    let value = &packed.is_object().then(|| packed.unpack_without_items(|_| true))?;
    let has = |members: &[&str]| members.iter().all(|member| value.get(member).is_some());
    let has_any = |shapes: &[&[&str]]| shapes.iter().copied().any(has);
    let (name, program, read): (_, _, Reader) = if has(&["sessionId", "messages"]) {
        ("gemini-json", "gemini-cli", gemini::read)
    } else if gemini::is_header(packed) || has(&["$set"]) || value["type"] == "gemini" {
        ("gemini-jsonl", "gemini-cli", gemini::read)
    } else if has(&["timestamp", "type", "payload"])
        || value["record_type"] == "state"
        || codex::is_bare_header(value)
    {
        ("codex-jsonl", "codex-cli", codex::read)
    } else if has(&["session", "items"]) {
        ("codex-json", "codex-cli", codex::read)
    } else if value["type"] == "thread.started" || value["type"] == "item.completed" {
        ("codex-exec", "codex-cli", codex::exec::read)
    } else if value["type"] == "init" && has(&["session_id", "model"]) {
        ("gemini-stream", "gemini-cli", gemini::stream::read)
    } else if has(&["sessionId", "messageId"]) && value["message"].is_string() {
        ("gemini-prompts", "gemini-cli", prompts::gemini)
    } else if has(&["session_id", "ts", "text"]) {
        ("codex-prompts", "codex-cli", prompts::codex)
    } else if has(&["display", "timestamp", "project"]) {
        ("claude-prompts", "claude-code", prompts::claude)
    } else if has_any(&[
        &["sessionId", "type"],
        &["session_id", "type", "subtype"],
        &["session_id", "type", "message"],
        &["uuid", "type", "message"],
        &["leafUuid", "type"],
        &["snapshot", "type", "messageId"],
    ]) {
        ("claude-jsonl", "claude-code", claude::read)
    } else if has(&["role", "message"]) {
        ("cursor-jsonl", "cursor", claude::read)
    } else if opencode::is_session(value)
        || has_any(&[
            &["sessionID"],
            &["projectID"],
            &["worktree"],
            &["info", "messages"],
            &["info", "parts"],
            &["role", "parts", "metadata"],
        ])
    {
        ("opencode-json", "opencode", opencode::read)
    } else if gemini::is_checkpoint(packed) {
        ("gemini-checkpoint", "gemini-cli", gemini::read)
    } else {
        return None;
    };
    Some(Format { name, program, read })
}

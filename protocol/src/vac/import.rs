//! Turning the logs of coding agents into records, one for each session.
//!
//! The same log always gives the same records. What is not understood is kept as an event.

mod attribution;
mod claude;
mod codex;
mod entry;
mod framing;
mod gemini;
mod opencode;
mod session;

use serde::Serialize;
use serde_json::Value;

use self::session::Sessions;
use super::{Record, RecordError};
use crate::{Digest, text};

/// A line that could not be read. Its session has an event for it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Malformed {
    /// Its number, from 1.
    pub line: usize,
    /// What is wrong with it.
    pub reason: String,
}

/// What a log has given.
#[derive(Debug)]
#[non_exhaustive]
pub struct Imported {
    /// Such as `claude-jsonl`.
    pub format: &'static str,
    /// In the order in which their sessions first appear.
    pub records: Vec<Record>,
    /// What could not be read.
    pub malformed: Vec<Malformed>,
}

type Item = Result<Value, Malformed>;
type Reader = fn(Vec<Item>, &mut Sessions);

/// Recognises the log by its content, and converts it.
pub fn import(bytes: &[u8]) -> Result<Imported, RecordError> {
    // A log that was cut off may end in part of a character.
    let source =
        text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned());
    let items = framing::split(&source)?;
    let malformed: Vec<_> = items.iter().filter_map(|item| item.as_ref().err().cloned()).collect();
    let Some((format, program, read)) = items.iter().flatten().find_map(recognise) else {
        let fault = malformed
            .first()
            .map(|it| format!("; line {}: {}", it.line, it.reason))
            .unwrap_or_default();
        return Err(RecordError::because(format_args!(
            "it is not a whole log of Claude Code, Codex, Gemini CLI, OpenCode or Cursor{fault}"
        )));
    };
    let mut sessions = Sessions::default();
    read(items, &mut sessions);
    let fallback_id =
        format!("{program}-{:.32}", Digest::of(source.replace("\r\n", "\n").trim().as_bytes()));
    let records = sessions
        .into_iter()
        .map(|session| session.finish(format, program, &fallback_id))
        .collect::<Result<_, _>>()?;
    Ok(Imported { format, records, malformed })
}

fn recognise(value: &Value) -> Option<(&'static str, &'static str, Reader)> {
    let has = |members: &[&str]| members.iter().all(|member| value.get(member).is_some());
    Some(if has(&["sessionId", "messages"]) {
        ("gemini-json", "gemini-cli", gemini::read)
    } else if has(&["timestamp", "type", "payload"]) {
        ("codex-jsonl", "codex-cli", codex::read)
    } else if has(&["sessionId", "type"]) {
        ("claude-jsonl", "claude-code", claude::read)
    } else if has(&["role", "message"]) {
        ("cursor-jsonl", "cursor", claude::read)
    } else if [&["sessionID"][..], &["projectID"], &["worktree"], &["info", "messages"]]
        .into_iter()
        .any(has)
    {
        ("opencode-json", "opencode", opencode::read)
    } else {
        return None;
    })
}

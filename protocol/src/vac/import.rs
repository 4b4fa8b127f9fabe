//! Turning the logs of coding agents into records, one for each session.
//!
//! The same log always gives the same records. What is not understood is kept as an event, and
//! whatever is left out or replaced gives a notice.
//!
//! Nothing is given out until all is read: a record starts with facts that any line may change, and
//! a log may be refused for its last line. So a log passes through three compact forms, and each is
//! freed as the next is made: its bytes, its packed values, and the text of its records.

mod attribution;
mod blocks;
mod chunks;
mod claude;
mod codex;
mod decoding;
mod entries;
mod entry;
mod exact;
mod fields;
mod fingerprint;
mod format;
mod framing;
mod gemini;
mod items;
mod notes;
mod opencode;
mod packed;
mod prompts;
mod queue;
mod session;
#[cfg(test)]
mod tests;
mod writing;

use std::io;

use serde::Serialize;
use serde_json::Deserializer;

#[doc(hidden)]
pub use self::notes::Notice;
use self::{blocks::TextHash, chunks::Chunks, notes::Notes, session::Sessions};
use super::{Record, RecordError};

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
    /// Each kind of thing that was left out, replaced or not understood, by its first line.
    #[doc(hidden)]
    pub notices: Vec<Notice>,
}

/// Recognises the log by its content, and converts it.
pub fn import(bytes: &[u8]) -> Result<Imported, RecordError> {
    let mut log = Log::default();
    log.0.push(bytes);
    let Converted { format, records, malformed, notices } = log.convert()?;
    let records = Deserializer::from_slice(&records.into_joined())
        .into_iter()
        .map(|json| json.map(Record).map_err(RecordError::because))
        .collect::<Result<_, _>>()?;
    Ok(Imported { format, records, malformed, notices })
}

/// The bytes of a log, which are written to it.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Log(Chunks);

impl Log {
    /// As [`import`], but the records stay text, which takes a fraction of the memory.
    pub fn convert(self) -> Result<Converted, RecordError> {
        format::refuse_container(&self.0)?;
        let notes = Notes::default();
        let mut hash = TextHash::default();
        let blocks = blocks::of(decoding::decode(self.0, &notes));
        let items = framing::split(blocks.inspect(|block| hash.update(block)), &notes)?;
        let malformed: Vec<_> = items.faults().cloned().collect();
        let Some((format, items)) = format::recognise(items) else {
            let fault = malformed
                .first()
                .map(|it| format!("; line {}: {}", it.line, it.reason))
                .unwrap_or_default();
            return Err(RecordError::because(format_args!(
                "it is not a whole log of Claude Code, Codex, Gemini CLI, OpenCode or Cursor{fault}"
            )));
        };
        let mut sessions = Sessions::default();
        (format.read)(items, &mut sessions, &notes);
        let fallback_id = format!("{}-{:.32}", format.program, hash.finish());
        let mut records = Chunks::default();
        for session in sessions.into_iter() {
            session.finish(format.name, format.program, &fallback_id, &mut records, &notes)?;
        }
        Ok(Converted { format: format.name, records, malformed, notices: notes.finish() })
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.push(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// As [`Imported`], with the records as text.
#[doc(hidden)]
#[derive(Debug)]
pub struct Converted {
    format: &'static str,
    records: Chunks,
    pub malformed: Vec<Malformed>,
    pub notices: Vec<Notice>,
}

impl Converted {
    /// The records as JSON Lines, in pieces that may end anywhere.
    pub fn json_lines(&self) -> impl Iterator<Item = &[u8]> {
        self.records.iter()
    }
}

//! A record's entries as a person reads them.

use serde_json::Value;

use super::Record;
use crate::Timestamp;

/// One entry. All its text is the agent's or the upstream's, and may hold anything.
#[derive(Debug)]
#[non_exhaustive]
pub struct Line {
    /// How many entries it is inside.
    pub depth: usize,
    /// When it happened.
    pub time: Option<Timestamp>,
    /// Its type.
    pub kind: String,
    /// Whichever it has of its event, name, target and status.
    pub heading: String,
    /// What was said, sent or answered.
    pub content: String,
}

/// Every entry of `record`, each followed by its children.
pub fn lines(record: &Record) -> impl Iterator<Item = Line> {
    record.entries().map(|(depth, entry)| {
        let texts = |names: &'static [&str]| {
            names.iter().map(|&name| plain(&entry[name])).filter(|it| !it.is_empty())
        };
        Line {
            depth,
            time: super::time(&entry["timestamp"]),
            kind: plain(&entry["type"]),
            heading: texts(&["event-type", "name", "target", "subject", "status"])
                .collect::<Vec<_>>()
                .join(" "),
            content: texts(&["content", "input", "output", "data"]).next().unwrap_or_default(),
        }
    })
}

/// Text as it is, the text of content blocks, and anything else as JSON.
fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(blocks) if blocks.iter().all(|block| block["text"].is_string()) => {
            blocks.iter().map(|block| plain(&block["text"])).collect::<Vec<_>>().join("\n")
        }
        other => other.to_string(),
    }
}

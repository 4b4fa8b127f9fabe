//! What a route has recorded of its traffic.

use scopegate_protocol::vac::Redactor;
use serde::Deserialize;

/// A route's `record` table.
#[derive(Debug, Deserialize)]
#[serde(try_from = "Table")]
#[non_exhaustive]
pub struct Recording {
    /// How much of each message is kept.
    pub mode: RecordingMode,
    /// Whether traffic goes on, with a counted gap, when the spool is full.
    pub allows_gaps: bool,
    /// What is hidden.
    pub redactor: Redactor,
}

/// How much of a message is kept. Each includes the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RecordingMode {
    /// Who asked for what, when, and how it ended.
    Metadata,
    /// The SHA-256 of each message.
    Hashes,
    /// Its content, redacted.
    Content,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    mode: RecordingMode,
    #[serde(default)]
    when_full: WhenFull,
    #[serde(default)]
    redact: Vec<String>,
    #[serde(default)]
    redact_patterns: Vec<String>,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum WhenFull {
    #[default]
    Refuse,
    Gap,
}

impl TryFrom<Table> for Recording {
    type Error = String;

    fn try_from(Table { mode, when_full, redact, redact_patterns }: Table) -> Result<Self, String> {
        if mode != RecordingMode::Content && !redact.is_empty() {
            return Err("redact does nothing unless mode is \"content\"".into());
        }
        Ok(Self {
            mode,
            allows_gaps: when_full == WhenFull::Gap,
            redactor: Redactor::new(&redact, &redact_patterns)?,
        })
    }
}

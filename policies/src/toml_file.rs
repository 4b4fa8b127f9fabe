//! Reading TOML so that every mistake is reported with its line.

use std::ops::Range;

use scopegate_protocol::text;
use serde::de::DeserializeOwned;

/// A mistake, or a doubt, about one line of a file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, serde::Serialize)]
#[error("line {line}: {message}")]
pub struct Diagnostic {
    /// The line, counted from 1.
    pub line: usize,
    /// What is wrong there.
    pub message: String,
}

impl Diagnostic {
    /// A diagnostic about the bytes `span` of `source`.
    pub(crate) fn at(source: &str, span: Range<usize>, message: impl AsRef<str>) -> Self {
        let before = &source.as_bytes()[..span.start.min(source.len())];
        Self {
            line: 1 + before.iter().filter(|&&byte| byte == b'\n').count(),
            message: text::printable(message.as_ref()),
        }
    }
}

/// Reads `source` as a `T`.
pub fn parse<T: DeserializeOwned>(source: &str) -> Result<T, Diagnostic> {
    toml::from_str(source).map_err(|error| {
        let span = error.span().unwrap_or(0..0);
        let message = error.message().trim().replace('\n', "; ");
        let message =
            message.replace("unknown field", "unknown key").replace("missing field", "missing key");
        Diagnostic::at(source, span, message)
    })
}

//! Which lines a model wrote, as far as a log's successful edits show it.
//!
//! Each edit is a `conversation` of its own, with its lines numbered as they were just after it.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{entry::present, fields::whole_text, notes::Notes, writing::List};
use crate::{
    Digest,
    vac::{Redactor, redact::Changes},
};

#[derive(Default)]
pub(super) struct Attribution {
    /// The edits of each file, by its path.
    files: BTreeMap<String, List>,
    /// How many names of models or files are redacted.
    hidden: usize,
}

impl Attribution {
    /// The whole of a file.
    pub(super) fn wrote(&mut self, path: &str, model: Option<&str>, content: &str) {
        self.add(path, model, (1..).zip(content.lines()));
    }

    /// An edit whose lines are not known.
    pub(super) fn touched(&mut self, path: &str, model: Option<&str>, notes: &Notes) {
        notes.add("an edit has no line numbers, so file-attribution names only its file");
        self.add(path, model, std::iter::empty());
    }

    /// A unified diff of one file.
    pub(super) fn patched(&mut self, path: &str, model: Option<&str>, diff: &str, notes: &Notes) {
        if !diff.lines().any(|line| line.starts_with("@@")) {
            return self.touched(path, model, notes);
        }
        let mut next = None::<u64>;
        let added = diff.lines().filter_map(|line| {
            if line.starts_with("@@") {
                next = line
                    .split_once(" +")
                    .and_then(|(_, rest)| whole_text(rest.split([',', ' ']).next()?))
                    .filter(|&start| start <= u32::MAX.into());
                if next.is_none() {
                    notes.add("a hunk whose line number cannot be read is not in file-attribution");
                }
                return None;
            }
            let number = next.filter(|_| !line.starts_with(['-', '\\']))?;
            next = Some(number + 1);
            Some((number, line.strip_prefix('+')?))
        });
        self.add(path, model, added);
    }

    /// The `*** Begin Patch` format, which numbers only the lines of a new file. What follows its
    /// `@@` is a line of the file, and no position.
    pub(super) fn applied(&mut self, model: Option<&str>, patch: &str, notes: &Notes) {
        let mut sections =
            patch.split("\n*** ").map(|it| it.split_once('\n').unwrap_or((it, ""))).peekable();
        while let Some((heading, body)) = sections.next() {
            match heading.trim_end().split_once(" File: ") {
                Some(("Add", path)) => self.add(
                    path,
                    model,
                    (1..).zip(body.lines().filter_map(|line| line.strip_prefix('+'))),
                ),
                Some(("Update", path)) => {
                    let moved =
                        sections.peek().and_then(|(next, _)| next.strip_prefix("Move to: "));
                    self.touched(moved.unwrap_or(path).trim_end(), model, notes);
                }
                _ => {}
            }
        }
    }

    fn add<'a>(
        &mut self,
        path: &str,
        model: Option<&str>,
        lines: impl Iterator<Item = (u64, &'a str)>,
    ) {
        let lines: Vec<_> = lines.collect();
        let range = |run: &[(u64, &str)]| {
            let text: String = run.iter().flat_map(|(_, line)| [line, "\n"]).collect();
            json!({
                "start-line": run[0].0,
                "end-line": run[run.len() - 1].0,
                "content-hash": Digest::of(text.as_bytes()),
            })
        };
        let ranges: Value = lines.chunk_by(|a, b| a.0 + 1 == b.0).map(range).collect();
        let model = model.map(|it| self.redacted(it));
        let contributor = present(json!({ "type": "ai", "model-id": model }));
        let edit = json!({ "contributor": contributor, "ranges": ranges });
        self.files.entry(path.into()).or_default().push(&edit);
    }

    /// The record's `files`. Paths below `root` become relative to it.
    pub(super) fn finish(mut self, root: Option<&str>, notes: &Notes) -> List {
        let mut merged = BTreeMap::<String, List>::new();
        for (path, edits) in std::mem::take(&mut self.files) {
            let relative = root.and_then(|root| {
                path.strip_prefix(root.trim_end_matches(['/', '\\']))?.strip_prefix(['/', '\\'])
            });
            merged.entry(relative.unwrap_or(&path).into()).or_default().append(edits);
        }
        let mut files = List::default();
        for (path, edits) in merged {
            let file = json!({ "path": self.redacted(&path), "conversations": [] });
            files.push_with(&file, &["conversations"], edits);
        }
        notes.add_redactions(Changes { hidden: self.hidden, ..Changes::default() });
        files
    }

    /// Models and paths are the only text that comes here from the log.
    fn redacted(&mut self, name: &str) -> Value {
        let mut name = name.into();
        self.hidden += Redactor::default().part(&mut name, 0).hidden;
        name
    }
}

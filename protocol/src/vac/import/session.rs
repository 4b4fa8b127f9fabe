//! Sessions in the making, each of which becomes a record.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::{
    Malformed,
    attribution::Attribution,
    chunks::Chunks,
    entries::Entries,
    entry::{event, present, with_native},
    items::Item,
    notes::Notes,
    writing,
};
use crate::vac::{self, Record, RecordError, Redactor, VERSION};

/// The most models that a record lists.
const MAX_MODELS: usize = 64;
/// A model's name is copied into later entries, so a long one would multiply the record's size.
const MAX_MODEL_BYTES: usize = 256;

#[derive(Default)]
pub(super) struct Sessions {
    #[expect(
        clippy::vec_box,
        reason = "a session is large, and a growing list has room for twice as many"
    )]
    all: Vec<Box<Session>>,
    places: HashMap<String, usize>,
    current: usize,
}

#[derive(Default)]
pub(super) struct Session {
    id: Option<String>,
    entries: Entries,
    pub(super) started: Option<Value>,
    pub(super) provider: Option<String>,
    pub(super) version: Option<String>,
    pub(super) working_dir: Option<String>,
    pub(super) vcs: Option<Value>,
    pub(super) native: Value,
    pub(super) edits: Attribution,
    models: Vec<String>,
    model: Option<String>,
}

impl Sessions {
    /// The session called `id`, or else the one last named. What precedes the first name is that
    /// session's.
    pub(super) fn at(&mut self, id: Option<String>) -> &mut Session {
        if self.all.is_empty() {
            self.all.push(Box::default());
        }
        if let Some(id) = id {
            let unused = if self.places.is_empty() { 0 } else { self.all.len() };
            self.current = *self.places.entry(id.clone()).or_insert(unused);
            self.all.resize_with(self.all.len().max(self.current + 1), Box::default);
            self.all[self.current].id = Some(id);
        }
        &mut self.all[self.current]
    }

    /// As [`Self::at`], but gives a number by which [`Self::get`] finds the session later.
    pub(super) fn place(&mut self, id: Option<String>) -> usize {
        self.at(id);
        self.current
    }

    pub(super) fn get(&mut self, place: usize) -> &mut Session {
        &mut self.all[place]
    }

    /// Moves `notes` to the item, and gives its value if that is an object. Anything else becomes
    /// an event.
    pub(super) fn object(&mut self, (line, item): Item, notes: &Notes) -> Option<Value> {
        notes.go_to(line);
        match item {
            Ok(value) if value.is_object() => return Some(value),
            other => self.at(None).push(Self::stray(other, notes), notes),
        }
        None
    }

    /// The event for a malformed line, or for a value that is not an object.
    pub(super) fn stray(item: Result<Value, Malformed>, notes: &Notes) -> Value {
        match item {
            Ok(value) => {
                notes.add("a value that is not an object is kept as an event");
                event("value", None, json!({ "value": value }))
            }
            Err(malformed) => event("malformed-line", None, json!(malformed)),
        }
    }

    pub(super) fn into_iter(self) -> impl Iterator<Item = Session> {
        self.all.into_iter().map(|session| *session)
    }
}

impl Session {
    pub(super) fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    pub(super) fn push(&mut self, entry: Value, notes: &Notes) {
        self.entries.push(entry, notes);
    }

    /// Merges what a log says of the session as a whole. Values that give way become an event.
    pub(super) fn describe(&mut self, facts: Value, notes: &Notes) {
        let Value::Object(facts) = facts else {
            return;
        };
        let mut replaced = serde_json::Map::new();
        for (name, value) in facts {
            let slot = &mut self.native[&name];
            let old = std::mem::replace(slot, value);
            if !old.is_null() && old != *slot {
                replaced.insert(name, old);
            }
        }
        if !replaced.is_empty() {
            notes.add("a session's metadata changes; the earlier values are kept as an event");
            self.push(event("replaced-metadata", None, replaced.into()), notes);
        }
    }

    pub(super) fn note_model(&mut self, model: Option<&str>, notes: &Notes) {
        // Claude Code's own messages name the model `<synthetic>`.
        let Some(model) = model.filter(|it| !it.starts_with('<')) else {
            return;
        };
        self.model = (model.len() <= MAX_MODEL_BYTES).then(|| model.into());
        if !self.models.iter().any(|known| known == model) {
            match &self.model {
                Some(model) if self.models.len() < MAX_MODELS => self.models.push(model.clone()),
                _ => notes.add(
                    "a model is not in agent-meta: there are too many, or its name is too long",
                ),
            }
        }
    }

    /// The model that was last named.
    pub(super) fn model(&self) -> Option<String> {
        self.model.clone()
    }

    /// Writes its record to `output`, as one line.
    pub(super) fn finish(
        self,
        format: &str,
        program: &str,
        fallback_id: &str,
        output: &mut Chunks,
        notes: &Notes,
    ) -> Result<(), RecordError> {
        notes.go_to(self.entries.first_line().unwrap_or(1));
        let files = self.edits.finish(self.working_dir.as_deref(), notes);
        let start =
            self.started.iter().chain(self.entries.earliest()).min_by_key(|it| vac::time(it));
        let id = self.id.as_deref().unwrap_or(fallback_id);
        let model = self.models.first().map_or("unknown", String::as_str);
        let makers = [("claude", "anthropic"), ("gemini", "google"), ("gpt", "openai")];
        let maker = makers.into_iter().find(|(family, _)| model.starts_with(family));
        let provider = self.provider.as_deref().or(maker.map(|(_, maker)| maker));
        let agent = present(json!({
            "model-id": model,
            "model-provider": provider.unwrap_or("unknown"),
            "models": Some(&self.models).filter(|all| all.len() > 1),
            "cli-name": program,
            "cli-version": self.version,
        }));
        let environment = |dir| present(json!({ "working-dir": dir, "vcs": self.vcs }));
        let session = present(json!({
            "format": "interactive",
            "session-id": id,
            "session-start": start,
            "session-end": self.entries.latest(),
            "agent-meta": agent,
            "environment": self.working_dir.as_ref().map(environment),
            "entries": [],
        }));
        let mut record = present(json!({
            "version": VERSION,
            "id": id,
            "created": start,
            // An environment needs a working directory.
            "vcs": self.vcs.as_ref().filter(|_| self.working_dir.is_none()),
            "file-attribution": (!files.is_empty()).then(|| json!({ "files": [] })),
            "recording-agent": { "name": "scopegate", "source-format": format },
        }));
        record["session"] = with_native(session, self.native);
        notes.add_redactions(Redactor::default().part(&mut record, 0));
        let record = Record::try_from(record)?;
        let lists = vec![
            (&["file-attribution", "files"][..], files),
            (&["session", "entries"], self.entries.finish()?),
        ];
        writing::write(output, record.json(), lists);
        output.push(b"\n");
        Ok(())
    }
}

//! Reducing Gemini CLI's formats to one list, in which each message appears once.
//!
//! The JSON Lines format appends a message again whenever it gains tokens or tool calls. Its other
//! records edit the history that the model will see next. They cannot undo what was said and run,
//! so they become events and take nothing out.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::vac::import::{
    entry::{check_kind, event, with_outer},
    fields::{take, take_list, take_text},
    fingerprint::Fingerprint,
    items::Items,
    notes::Notes,
    packed::{self, Packed, Stored},
    queue::Queue,
    session::Sessions,
};

/// What a value is, and where it belongs.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) line: usize,
    /// The place of its session.
    pub(super) place: usize,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// Facts about the session as a whole.
    Metadata,
    Message,
    /// An entry that needs no more work.
    Entry,
}

#[derive(Default)]
pub(super) struct Steps {
    queue: Queue<Step>,
    /// The last version of each message that is written again, by its index in `queue`.
    updated: BTreeMap<usize, Stored>,
}

impl Steps {
    /// Visits each message, after the place of its session.
    pub(super) fn for_each_message(&self, mut visit: impl FnMut(usize, Packed<'_>)) {
        self.queue.for_each(|index, step, first| match self.updated.get(&index) {
            Some(last) => last.with(|it| visit(step.place, it)),
            None if step.kind == Kind::Message => visit(step.place, first),
            None => {}
        });
    }

    pub(super) fn unpack(self) -> impl Iterator<Item = (Step, Value)> {
        let Self { queue, mut updated } = self;
        queue.drain(move |index, step, first| {
            (step, updated.remove(&index).map_or_else(|| first.unpack(), |last| last.unpack()))
        })
    }

    fn get(&self, index: usize) -> Value {
        self.updated.get(&index).map_or_else(|| self.queue.unpack(index), Stored::unpack)
    }
}

pub(in super::super) fn is_header(value: Packed<'_>) -> bool {
    let has = |name| value.get(name).is_some();
    has("sessionId")
        && (has("messages") || !has("type") && (has("projectHash") || has("startTime")))
}

/// Whether `value` is a checkpoint, or one turn of a checkpoint that is only a list of them.
pub(in super::super) fn is_checkpoint(value: Packed<'_>) -> bool {
    is_turn(value) || history_member(value).is_some()
}

fn is_turn(value: Packed<'_>) -> bool {
    value.at("role").as_str().is_some()
        && value.at("parts").is_array()
        && value.get("type").is_none()
}

/// `/restore`'s checkpoints have the screen's history in `history`, and `/chat save`'s the model's.
fn history_member(value: Packed<'_>) -> Option<&'static str> {
    ["clientHistory", "history"].into_iter().find(|name| value.at(name).items().any(is_turn))
}

pub(super) fn of(items: Items, sessions: &mut Sessions, notes: &Notes) -> Steps {
    let mut reducer = Reducer {
        steps: Steps::default(),
        place: 0,
        messages: BTreeMap::new(),
        rewritten: BTreeMap::new(),
        notes,
    };
    items.for_each(|(line, item)| {
        notes.go_to(line);
        reducer.place = sessions.place(None);
        match item {
            Ok(value) if value.is_object() => reducer.record(value, sessions),
            other => reducer.push(Kind::Entry, &Sessions::stray(other.map(Packed::unpack), notes)),
        }
    });
    reducer.steps
}

struct Reducer<'a> {
    steps: Steps,
    /// The current session.
    place: usize,
    /// Where each message is in `steps`, by session and id.
    messages: BTreeMap<Fingerprint, usize>,
    /// Where the event for each message's last rewriting is. Every later copy of the history
    /// repeats that rewriting.
    rewritten: BTreeMap<usize, usize>,
    notes: &'a Notes,
}

impl Reducer<'_> {
    fn record(&mut self, record: Packed<'_>, sessions: &mut Sessions) {
        if is_header(record) {
            let mut facts = record.unpack_without_items(|name| name == "messages");
            self.place = sessions.place(take_text(&mut facts, "sessionId", self.notes));
            take_list(&mut facts, "messages", self.notes);
            record.at("messages").items().for_each(|message| self.message(message));
            self.push(Kind::Metadata, &facts);
        } else if record.at("$set").is_object() {
            self.set(record.at("$set"), sessions);
            let rest = record.unpack_without("$set");
            if rest != json!({}) {
                self.event("unknown", rest);
                check_kind("unknown", "", self.notes);
            }
        } else if let Some(id) = record.at("$rewindTo").as_str() {
            self.notes.add("a rewind is kept as an event, and the messages that it undid stay");
            let rewind = event("rewind", None, json!({ "to": id }));
            self.push(Kind::Entry, &with_outer(rewind, record.unpack_without("$rewindTo")));
        } else if record.at("$patch").is_object() {
            self.notes.add(
                "a $patch is kept as an event, and the messages that it edits stay as they were",
            );
            let patch = event("history-patch", None, record.at("$patch").unpack());
            self.push(Kind::Entry, &with_outer(patch, record.unpack_without("$patch")));
        } else if let Some(name) = history_member(record) {
            record.at(name).items().for_each(|turn| self.message(turn));
            self.push(Kind::Metadata, &record.unpack_without(name));
        } else {
            self.message(record);
        }
    }

    fn set(&mut self, set: Packed<'_>, sessions: &mut Sessions) {
        let mut facts = set.unpack_without_items(|name| name == "messages");
        if sessions.at(None).id().is_none_or(|id| facts["sessionId"] == id) {
            sessions.at(take_text(&mut facts, "sessionId", self.notes));
        } else if facts.get("sessionId").is_some() {
            self.notes.add("a $set gives the session another id, which is kept under native");
        }
        if facts["messages"].is_array() {
            self.notes.add(
                "a $set of messages is kept as an event, and earlier messages stay as they were",
            );
            take(&mut facts, "messages");
            let messages = set.at("messages");
            let mut replaced = json!({});
            replaced["ids"] = messages.items().map(|it| it.at("id").unpack()).collect();
            self.event("history-replaced", replaced);
            messages.items().for_each(|message| self.restate(message));
        }
        self.push(Kind::Metadata, &facts);
    }

    fn message(&mut self, message: Packed<'_>) {
        if !is_turn(message) {
            return self.add_or_update(message);
        }
        let mut turn = message.unpack();
        turn["type"] = take(&mut turn, "role");
        if turn.get("content").is_none() {
            turn["content"] = take(&mut turn, "parts");
        }
        packed::with(&turn, |message| self.add_or_update(message));
    }

    /// Adds a message, or updates the one that has its id.
    fn add_or_update(&mut self, message: Packed<'_>) {
        let next = self.steps.queue.len();
        let index = self.key(message).map_or(next, |key| *self.messages.entry(key).or_insert(next));
        if index == next {
            return self.push_packed(Kind::Message, message);
        }
        let earlier = self.steps.get(index);
        self.steps.updated.insert(index, Stored::new(message));
        self.notes.add("a message that is written again is kept once, in its last version");
        if !contains(&message.unpack(), &earlier) {
            self.event("earlier-message", earlier);
        }
    }

    /// Takes a message from a copy of the history, where its tools' output may have been masked.
    fn restate(&mut self, packed: Packed<'_>) {
        let Some(&index) = self.key(packed).and_then(|key| self.messages.get(&key)) else {
            return self.message(packed);
        };
        let (message, known) = (packed.unpack(), self.steps.get(index));
        if message == known {
            return;
        }
        if contains(&message, &known) {
            return self.message(packed);
        }
        let event = event("rewritten-message", None, message);
        if self.rewritten.get(&index).is_none_or(|&last| self.steps.get(last) != event) {
            self.rewritten.insert(index, self.steps.queue.len());
            self.push(Kind::Entry, &event);
        }
    }

    fn key(&self, message: Packed<'_>) -> Option<Fingerprint> {
        Some(Fingerprint::of((self.place, message.at("id").as_str()?)))
    }

    fn event(&mut self, kind: &str, data: Value) {
        self.push(Kind::Entry, &event(kind, None, data));
    }

    fn push(&mut self, kind: Kind, value: &Value) {
        packed::with(value, |value| self.push_packed(kind, value));
    }

    fn push_packed(&mut self, kind: Kind, value: Packed<'_>) {
        self.steps.queue.push(Step { line: self.notes.line(), place: self.place, kind }, value);
    }
}

/// Whether `later` only adds to `earlier`.
fn contains(later: &Value, earlier: &Value) -> bool {
    match (later, earlier) {
        (_, Value::Null) => true,
        (Value::Object(_), Value::Object(members)) => {
            members.iter().all(|(name, value)| contains(&later[name], value))
        }
        (Value::Array(later), Value::Array(earlier)) => {
            later.len() >= earlier.len() && later.iter().zip(earlier).all(|(a, b)| contains(a, b))
        }
        _ => later == earlier || earlier == "",
    }
}

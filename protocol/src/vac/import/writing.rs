//! Writing a record's JSON a part at a time, exactly as [`Record::to_bytes`] writes the whole.
//!
//! A [`Value`] takes many times the memory of its text, so long lists are kept as text.
//!
//! [`Record::to_bytes`]: crate::vac::Record::to_bytes

use serde_json::Value;

use super::chunks::Chunks;
use crate::vac::encoding::reference_json;

/// The text of an array, without its brackets.
#[derive(Default)]
pub(super) struct List(Chunks);

impl List {
    pub(super) fn push(&mut self, item: &Value) {
        self.next_item().push(&reference_json(item));
    }

    /// Adds an item of which one part is text already. See [`write`].
    pub(super) fn push_with(&mut self, item: &Value, path: &[&str], list: Self) {
        write(self.next_item(), item, vec![(path, list)]);
    }

    /// Adds the items of `other`, which has at least one.
    pub(super) fn append(&mut self, other: Self) {
        self.next_item().append(other.0);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn next_item(&mut self) -> &mut Chunks {
        if !self.is_empty() {
            self.0.push(b",");
        }
        &mut self.0
    }
}

/// Writes `value`, with each of `lists` in the place of the member that its path of names leads to.
pub(super) fn write(output: &mut Chunks, value: &Value, mut lists: Vec<(&[&str], List)>) {
    if let Some((_, list)) = lists.pop_if(|(path, _)| path.is_empty()) {
        output.push(b"[");
        output.append(list.0);
        return output.push(b"]");
    }
    let Some(members) = value.as_object().filter(|_| !lists.is_empty()) else {
        return output.push(&reference_json(value));
    };
    output.push(b"{");
    for (place, (name, member)) in members.iter().enumerate() {
        if place > 0 {
            output.push(b",");
        }
        output.push(&reference_json(&name.as_str().into()));
        output.push(b":");
        let inside = lists.extract_if(.., |(path, _)| path[0] == name);
        write(output, member, inside.map(|(path, list)| (&path[1..], list)).collect());
    }
    output.push(b"}");
}

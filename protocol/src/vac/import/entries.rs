//! A session's entries. Each is redacted, checked and turned into text as soon as it is made.

use serde_json::Value;

use super::{notes::Notes, writing::List};
use crate::{
    Timestamp,
    vac::{self, RecordError, Redactor, schema},
};

/// An entry lies inside the record, its session and the list of entries.
const ENTRY_LEVELS: usize = 3;

#[derive(Default)]
pub(super) struct Entries {
    list: List,
    count: usize,
    first_line: Option<usize>,
    /// The earliest and the latest `timestamp`, each after the time that it stands for.
    span: Option<[(Option<Timestamp>, Value); 2]>,
    /// Why the first entry that breaks the schema does so.
    fault: Option<String>,
}

impl Entries {
    pub(super) fn push(&mut self, mut entry: Value, notes: &Notes) {
        self.first_line.get_or_insert(notes.line());
        if let Some(written) = entry.get("timestamp") {
            self.widen_span(written);
        }
        notes.add_redactions(Redactor::default().part(&mut entry, ENTRY_LEVELS));
        self.fault = self.fault.take().or_else(|| schema::check_entry(&entry, self.count).err());
        self.list.push(&entry);
        self.count += 1;
    }

    fn widen_span(&mut self, written: &Value) {
        let time = vac::time(written);
        let dated = || (time, written.clone());
        match &mut self.span {
            None => self.span = Some([dated(), dated()]),
            Some([earliest, _]) if time < earliest.0 => *earliest = dated(),
            Some([_, latest]) if time >= latest.0 => *latest = dated(),
            Some(_) => {}
        }
    }

    /// The line that the first entry comes from.
    pub(super) fn first_line(&self) -> Option<usize> {
        self.first_line
    }

    pub(super) fn earliest(&self) -> Option<&Value> {
        self.span.as_ref().map(|[(_, earliest), _]| earliest)
    }

    pub(super) fn latest(&self) -> Option<&Value> {
        self.span.as_ref().map(|[_, (_, latest)]| latest)
    }

    pub(super) fn finish(self) -> Result<List, RecordError> {
        self.fault.map_or(Ok(self.list), |why| Err(RecordError::against_schema(why)))
    }
}

//! Counting what an import leaves out, replaces or does not understand.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    fmt,
};

use crate::{
    text,
    vac::{Redactor, redact::Changes},
};

/// Once there are this many notices, further names are counted together.
const MAX_NAMED: usize = 64;
/// A longer name is not quoted at all, since the start of a secret would escape redaction.
const MAX_NAME_BYTES: usize = 64;

/// One kind of loss or change. It displays as one printable line, with its first line and count.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Notice {
    first_line: usize,
    what: &'static str,
    name: Option<String>,
    count: usize,
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.first_line, self.what)?;
        if let Some(name) = &self.name {
            write!(f, ": {name}")?;
        }
        match self.count {
            1 => Ok(()),
            count => write!(f, " (first of {count})"),
        }
    }
}

type Kind = (&'static str, Option<String>);

/// The first line and the count of each kind.
type Tallies = RefCell<BTreeMap<Kind, (usize, usize)>>;

/// The notices so far, and the line that is being read.
#[derive(Default)]
pub(super) struct Notes {
    line: Cell<usize>,
    tallies: Tallies,
    /// Kept apart, so that they take no room from names.
    redactions: Tallies,
}

impl Notes {
    pub(super) fn go_to(&self, line: usize) {
        self.line.set(line);
    }

    pub(super) fn line(&self) -> usize {
        self.line.get()
    }

    pub(super) fn add(&self, what: &'static str) {
        self.add_many(what, 1);
    }

    pub(super) fn add_many(&self, what: &'static str, count: usize) {
        self.tally(&self.tallies, (what, None), count);
    }

    pub(super) fn add_redactions(&self, changes: Changes) {
        for (what, count) in [
            ("what looks like a credential is replaced by [redacted]", changes.hidden),
            ("a value that is nested too deep is kept as JSON text", changes.flattened),
            ("a member whose name is a credential, or reserved, is renamed", changes.renamed),
        ] {
            self.tally(&self.redactions, (what, None), count);
        }
    }

    /// `name` may come from the log.
    pub(super) fn add_named(&self, what: &'static str, name: &str) {
        let shown = || text::printable(&Redactor::default().text(name));
        let kind = (what, (name.len() <= MAX_NAME_BYTES).then(shown));
        let tallies = self.tallies.borrow();
        let has_room = tallies.len() < MAX_NAMED || tallies.contains_key(&kind);
        drop(tallies);
        self.tally(&self.tallies, if has_room { kind } else { (what, None) }, 1);
    }

    fn tally(&self, tallies: &Tallies, kind: Kind, more: usize) {
        if more == 0 {
            return;
        }
        let mut tallies = tallies.borrow_mut();
        let (first_line, count) = tallies.entry(kind).or_insert((usize::MAX, 0));
        // Some readers do not work in the order of the lines.
        *first_line = self.line().min(*first_line);
        *count += more;
    }

    pub(super) fn finish(self) -> Vec<Notice> {
        let notice = |((what, name), (first_line, count))| Notice { first_line, what, name, count };
        let tallies = [self.tallies, self.redactions].into_iter().flat_map(RefCell::into_inner);
        let mut notices: Vec<_> = tallies.map(notice).collect();
        notices.sort();
        notices
    }
}

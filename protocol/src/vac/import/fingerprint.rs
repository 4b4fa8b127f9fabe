//! Short keys for the tables that have a row for each line of a log.
//!
//! Those tables are B-trees, because a growing hash table takes up to three times its rows' size.

use std::hash::{self, Hash};

use crate::Hasher;

/// Half of a SHA-256 hash, which stands for an id or a text of any length.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fingerprint([u8; 16]);

impl Fingerprint {
    pub(super) fn of(key: impl Hash) -> Self {
        let mut input = Input(Hasher::default());
        key.hash(&mut input);
        Self(input.0.finish().0.as_chunks().0[0])
    }
}

/// Takes the bytes that [`Hash`] gives, which differ for keys that differ.
struct Input(Hasher);

impl hash::Hasher for Input {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        u64::from_le_bytes(self.0.clone().finish().0.as_chunks().0[0])
    }
}

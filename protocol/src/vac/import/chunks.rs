//! A long run of bytes, held in small pieces.

use std::{borrow::Cow, ops::Range};

/// Allocators keep large blocks apart from small ones. At this size, what a piece frees can be
/// reused for anything.
const CHUNK_BYTES: usize = 8 * 1024;

/// Unlike one `Vec`, this never moves or doubles, and is freed as it is consumed.
#[derive(Debug, Default)]
pub(super) struct Chunks {
    chunks: Vec<Vec<u8>>,
    length: usize,
}

impl Chunks {
    pub(super) fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self.chunks.last_mut().filter(|last| last.len() < last.capacity()) {
                Some(last) => {
                    let (fitting, rest) =
                        bytes.split_at(bytes.len().min(last.capacity() - last.len()));
                    last.extend_from_slice(fitting);
                    self.length += fitting.len();
                    bytes = rest;
                }
                // A log may have many short sessions, so spare room stays in proportion.
                None => {
                    let capacity = bytes.len().max(self.length / 4).min(CHUNK_BYTES);
                    if self.chunks.is_empty() {
                        self.chunks.reserve_exact(1);
                    }
                    self.chunks.push(Vec::with_capacity(capacity));
                }
            }
        }
    }

    pub(super) fn append(&mut self, other: Self) {
        other.into_iter().for_each(|chunk| self.push(&chunk));
    }

    pub(super) fn len(&self) -> usize {
        self.length
    }

    pub(super) fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// The bytes in `range`, or as many of them as there are.
    pub(super) fn copy(&self, range: Range<usize>) -> Vec<u8> {
        let (mut bytes, mut start) = (Vec::with_capacity(range.len()), 0);
        for chunk in self.iter() {
            if start >= range.end {
                break;
            }
            let inside = |place: usize| place.saturating_sub(start).min(chunk.len());
            bytes.extend_from_slice(&chunk[inside(range.start)..inside(range.end)]);
            start += chunk.len();
        }
        bytes
    }

    pub(super) fn joined(&self) -> Cow<'_, [u8]> {
        match &self.chunks[..] {
            [only] => only.into(),
            several => several.concat().into(),
        }
    }

    pub(super) fn into_joined(self) -> Vec<u8> {
        <[_; 1]>::try_from(self.chunks).map_or_else(|several| several.concat(), |[only]| only)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks.iter().map(Vec::as_slice)
    }

    pub(super) fn into_iter(self) -> impl Iterator<Item = Vec<u8>> {
        self.chunks.into_iter()
    }

    /// Holds `bytes` in chunks of `size`.
    #[cfg(test)]
    pub(super) fn cut(bytes: &[u8], size: usize) -> Self {
        Self { chunks: bytes.chunks(size).map(Vec::from).collect(), length: bytes.len() }
    }
}

impl From<Vec<u8>> for Chunks {
    fn from(bytes: Vec<u8>) -> Self {
        Self { length: bytes.len(), chunks: vec![bytes] }
    }
}

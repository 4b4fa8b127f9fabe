//! Cutting a log's text where a value is likely to start, to parse it a block at a time.

use std::{iter, mem};

use crate::{Digest, Hasher};

/// Regroups `pieces`, so that each block but the first starts with a line that is not indented.
pub(super) fn of(mut pieces: impl Iterator<Item = String>) -> impl Iterator<Item = String> {
    let mut held = Vec::new();
    iter::from_fn(move || {
        for mut piece in pieces.by_ref() {
            let mut starts = piece.rmatch_indices('\n').map(|(end, _)| end + 1);
            let cut = starts.find(|&start| start < piece.len() && !is_indented(&piece[start..]));
            let next = cut.map(|start| piece.split_off(start));
            held.push(piece);
            if let Some(next) = next {
                return Some(mem::replace(&mut held, vec![next]).concat());
            }
        }
        (!held.is_empty()).then(|| mem::take(&mut held).concat())
    })
}

/// Whether `line` belongs to a value that is spread over several lines, and is not its first.
pub(super) fn is_indented(line: &str) -> bool {
    line.starts_with([' ', '\t', '}', ']'])
}

/// The hash of a log's blocks, whatever their line ends and the white space around them all.
#[derive(Default)]
pub(super) struct TextHash {
    all: Hasher,
    /// As `all` was after the last character that is not white space.
    trimmed: Option<Hasher>,
}

impl TextHash {
    pub(super) fn update(&mut self, block: &str) {
        let block = if block.contains('\r') { &block.replace("\r\n", "\n") } else { block };
        let block = if self.trimmed.is_none() { block.trim_start() } else { block };
        let (text, space) = block.split_at(block.trim_end().len());
        if !text.is_empty() {
            self.all.update(text.as_bytes());
            self.trimmed = Some(self.all.clone());
        }
        self.all.update(space.as_bytes());
    }

    pub(super) fn finish(self) -> Digest {
        self.trimmed.unwrap_or_default().finish()
    }
}

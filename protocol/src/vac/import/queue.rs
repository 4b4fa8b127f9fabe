//! A list of packed values that frees its memory as it is consumed.

use std::iter;

use super::{chunks::CHUNK_BYTES, packed::Packed};

/// Each value has a label of type `T`.
pub(super) struct Queue<T> {
    blocks: Vec<Block<T>>,
}

/// Values share an allocation, since one each would double the cost of a short line.
struct Block<T> {
    /// The index of its first value in the queue.
    first: usize,
    bytes: Vec<u8>,
    /// Each value's label, and where it ends in `bytes`.
    ends: Vec<(T, usize)>,
}

impl<T: Copy> Queue<T> {
    pub(super) fn len(&self) -> usize {
        self.blocks.last().map_or(0, |last| last.first + last.ends.len())
    }

    pub(super) fn push(&mut self, label: T, value: Packed<'_>) {
        let first = self.len();
        let bytes = value.bytes();
        match self.blocks.last_mut() {
            Some(last) if last.bytes.len() + bytes.len() <= CHUNK_BYTES => {
                last.bytes.extend_from_slice(bytes);
                last.ends.push((label, last.bytes.len()));
            }
            last => {
                if let Some(full) = last {
                    full.trim();
                }
                self.blocks.push(Block {
                    first,
                    bytes: bytes.to_vec(),
                    ends: vec![(label, bytes.len())],
                });
            }
        }
    }

    /// `index` must be below [`Self::len`].
    pub(super) fn get(&self, index: usize) -> Packed<'_> {
        let block = &self.blocks[self.blocks.partition_point(|it| it.first <= index) - 1];
        block.get(index - block.first).1
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (T, Packed<'_>)> {
        self.blocks.iter().flat_map(|block| (0..block.ends.len()).map(|place| block.get(place)))
    }

    /// Gives what `read` makes of each index, label and value.
    pub(super) fn drain<U>(
        self,
        mut read: impl FnMut(usize, T, Packed<'_>) -> U,
    ) -> impl Iterator<Item = U> {
        let (mut blocks, mut place) = (self.blocks.into_iter().peekable(), 0);
        iter::from_fn(move || {
            let block = blocks.peek()?;
            let (label, value) = block.get(place);
            let made = read(block.first + place, label, value);
            place += 1;
            if place == block.ends.len() {
                blocks.next();
                place = 0;
            }
            Some(made)
        })
    }
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { blocks: Vec::new() }
    }
}

impl<T: Copy> Block<T> {
    fn get(&self, place: usize) -> (T, Packed<'_>) {
        let start = place.checked_sub(1).map_or(0, |before| self.ends[before].1);
        let (label, end) = self.ends[place];
        (label, Packed::new(&self.bytes[start..end]))
    }

    /// Gives back spare room. It copies, because an allocator may ignore a request to shrink.
    fn trim(&mut self) {
        if self.bytes.len() < self.bytes.capacity() {
            self.bytes = self.bytes.to_vec();
        }
        self.ends = self.ends.to_vec();
    }
}

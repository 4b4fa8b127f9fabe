//! A list of packed values that frees its memory as it is consumed.

use std::{iter, mem, ops::Range};

use serde_json::Value;

use super::{chunks::Chunks, packed::Packed};

/// A block takes no further value once it has this many bytes.
const BLOCK_BYTES: usize = 64 * 1024;

/// Each value has a label of type `T`.
pub(super) struct Queue<T> {
    blocks: Vec<Block<T>>,
}

/// Values share their allocations, since one each would double the cost of a short line.
struct Block<T> {
    /// The index of its first value in the queue.
    first: usize,
    bytes: Chunks,
    /// Each value's label, and where it ends in `bytes`.
    ends: Vec<(T, usize)>,
}

impl<T: Copy> Queue<T> {
    pub(super) fn len(&self) -> usize {
        self.blocks.last().map_or(0, |last| last.first + last.ends.len())
    }

    pub(super) fn push(&mut self, label: T, value: Packed<'_>) {
        if self.blocks.last().is_none_or(|last| last.bytes.len() >= BLOCK_BYTES) {
            self.blocks.push(Block { first: self.len(), bytes: Chunks::default(), ends: vec![] });
        }
        let last = self.blocks.last_mut().expect("one was just added if there was none");
        last.bytes.push(value.bytes());
        last.ends.push((label, last.bytes.len()));
        if last.bytes.len() >= BLOCK_BYTES {
            // An allocator may ignore a request to shrink, but a copy has no spare room.
            last.ends = last.ends.to_vec();
        }
    }

    /// Adds the packed value in `buffer`, and leaves that empty.
    pub(super) fn push_from(&mut self, label: T, buffer: &mut Vec<u8>) {
        // A large first value is likely to be the whole log, so it is not copied.
        if self.blocks.is_empty() && buffer.len() >= BLOCK_BYTES {
            let ends = vec![(label, buffer.len())];
            return self.blocks.push(Block { first: 0, bytes: mem::take(buffer).into(), ends });
        }
        self.push(label, Packed::new(buffer));
        buffer.clear();
    }

    /// `index` must be below [`Self::len`].
    pub(super) fn unpack(&self, index: usize) -> Value {
        let block = &self.blocks[self.blocks.partition_point(|it| it.first <= index) - 1];
        let (_, range) = locate(&block.ends, index - block.first);
        Packed::new(&block.bytes.copy(range)).unpack()
    }

    /// Visits each index, label and value, until `find` gives something.
    pub(super) fn find_map<U>(
        &self,
        mut find: impl FnMut(usize, T, Packed<'_>) -> Option<U>,
    ) -> Option<U> {
        self.blocks.iter().find_map(|block| {
            let bytes = block.bytes.joined();
            (0..block.ends.len()).find_map(|place| {
                let (label, range) = locate(&block.ends, place);
                find(block.first + place, label, Packed::new(&bytes[range]))
            })
        })
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(usize, T, Packed<'_>)) {
        self.find_map::<()>(|index, label, value| {
            visit(index, label, value);
            None
        });
    }

    /// Gives what `read` makes of each index, label and value.
    pub(super) fn drain<U>(
        self,
        mut read: impl FnMut(usize, T, Packed<'_>) -> U,
    ) -> impl Iterator<Item = U> {
        let join = |block: Block<T>| (block.first, block.bytes.into_joined(), block.ends);
        let (mut blocks, mut place) = (self.blocks.into_iter().map(join).peekable(), 0);
        iter::from_fn(move || {
            let (first, bytes, ends) = blocks.peek()?;
            let (label, range) = locate(ends, place);
            let made = read(first + place, label, Packed::new(&bytes[range]));
            place += 1;
            if place == ends.len() {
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

/// The label of the value at `place` in a block, and where its bytes are.
fn locate<T: Copy>(ends: &[(T, usize)], place: usize) -> (T, Range<usize>) {
    let start = place.checked_sub(1).map_or(0, |before| ends[before].1);
    let (label, end) = ends[place];
    (label, start..end)
}

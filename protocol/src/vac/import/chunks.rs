//! A long run of bytes, held in small pieces.

/// Small enough for an allocator to reuse the memory of one piece for the next.
pub(super) const CHUNK_BYTES: usize = 64 * 1024;

/// Unlike one `Vec`, this never moves its bytes or doubles its size, and is freed as it is consumed.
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
                    self.chunks.push(Vec::with_capacity(capacity));
                }
            }
        }
    }

    pub(super) fn append(&mut self, other: Self) {
        other.into_iter().for_each(|chunk| self.push(&chunk));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks.iter().map(Vec::as_slice)
    }

    pub(super) fn into_iter(self) -> impl Iterator<Item = Vec<u8>> {
        self.chunks.into_iter()
    }
}

//! Tiles: runs of up to 256 hashes from every eighth level of a tree (C2SP tlog-tiles).

use std::str::FromStr;

use super::{LogError, merkle::node_hash};
use crate::Digest;

/// The levels of the tree that one tile spans.
pub const HEIGHT: u32 = 8;
/// The hashes in a full tile.
pub const WIDTH: u64 = 1 << HEIGHT;

/// A tile with the nodes above its hashes worked out.
#[derive(Debug)]
pub struct Tile {
    /// From the tile's own hashes upwards; each row has the complete pairs of the one below.
    rows: Vec<Vec<Digest>>,
}

impl Tile {
    /// Reads concatenated hashes.
    pub fn new(bytes: &[u8]) -> Self {
        let hashes: Vec<_> = bytes.as_chunks().0.iter().copied().map(Digest).collect();
        let above = |row: &Vec<Digest>| {
            (row.len() > 1).then(|| {
                row.as_chunks().0.iter().map(|[left, right]| node_hash(left, right)).collect()
            })
        };
        Self { rows: std::iter::successors(Some(hashes), above).collect() }
    }

    /// The node `height` levels above the tile's hashes, if all beneath it are present.
    pub fn node(&self, height: u32, index: u64) -> Option<Digest> {
        self.rows.get(height as usize)?.get(usize::try_from(index).ok()?).copied()
    }
}

/// What follows `tile/` in a URL, such as `0/x001/234.p/17` or `entries/000`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TilePath {
    /// The tile's level, or `None` for the entries themselves.
    pub level: Option<u32>,
    /// Its place in the level.
    pub index: u64,
    /// How many hashes or entries are wanted.
    pub width: u64,
}

impl TilePath {
    /// Whether a tree of `size` entries has all that is asked for.
    pub fn is_within(&self, size: u64) -> bool {
        let in_level = size.checked_shr(self.level.unwrap_or(0) * HEIGHT).unwrap_or(0);
        self.index
            .checked_mul(WIDTH)
            .and_then(|start| start.checked_add(self.width))
            .is_some_and(|end| end <= in_level)
    }
}

impl std::fmt::Display for TilePath {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.level {
            Some(level) => write!(f, "{level}/"),
            None => f.write_str("entries/"),
        }?;
        for group in (1..=self.index.checked_ilog(1000).unwrap_or(0)).rev() {
            write!(f, "x{:03}/", self.index / 1000u64.pow(group) % 1000)?;
        }
        write!(f, "{:03}", self.index % 1000)?;
        if self.width < WIDTH { write!(f, ".p/{}", self.width) } else { Ok(()) }
    }
}

impl FromStr for TilePath {
    type Err = LogError;

    fn from_str(text: &str) -> Result<Self, LogError> {
        let parse = || {
            let (level, rest) = text.split_once('/')?;
            let (index, width) = rest.split_once(".p/").unwrap_or((rest, "256"));
            Some(Self {
                level: if level == "entries" {
                    None
                } else {
                    Some(level.parse().ok().filter(|level| *level < 64)?)
                },
                index: index.replace(['x', '/'], "").parse().ok()?,
                width: width.parse().ok().filter(|width| (1..=WIDTH).contains(width))?,
            })
        };
        // One spelling for each tile, so that a cache holds it once.
        parse()
            .filter(|path| path.to_string() == text)
            .ok_or_else(|| LogError::malformed("not a tile's path"))
    }
}

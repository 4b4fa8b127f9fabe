//! The log engine: an append-only Merkle tree in the store. It knows nothing of what its entries
//! mean or how its heads are signed, and no operation reads more than a few tiles.

use std::{
    collections::HashMap,
    ops::{Range, RangeInclusive},
};

use scopegate_protocol::{
    Digest, Timestamp,
    log::{
        merkle::{Root, Subtrees, leaf_hash},
        tile::{HEIGHT, Tile, TilePath, WIDTH},
    },
};

use crate::{
    error::{Error, Result},
    store::{Row, Sql, ToValue},
};

/// Enough for the right edge and for the neighbourhood of a run of entries.
const CACHED_TILES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Tree {
    name: &'static str,
}

/// A head as it was signed, in both its forms.
pub(crate) struct Head {
    pub(crate) root: Root,
    pub(crate) signed: Vec<u8>,
    pub(crate) checkpoint: String,
    pub(crate) signed_at: Timestamp,
}

pub(crate) struct HeadFilter {
    pub(crate) sizes: RangeInclusive<u64>,
    pub(crate) since: Timestamp,
    pub(crate) is_newest_first: bool,
    pub(crate) limit: u64,
    pub(crate) offset: u64,
}

impl Head {
    fn read(row: &Row<'_>) -> Result<Self> {
        let root = Root { size: row.get("size")?, hash: row.get("root")? };
        Ok(Self {
            root,
            signed: row.get("signed")?,
            checkpoint: row.get("checkpoint")?,
            signed_at: row.get("signed_at")?,
        })
    }
}

impl Tree {
    pub(crate) const fn named(name: &'static str) -> Self {
        Self { name }
    }

    pub(crate) fn name(self) -> &'static str {
        self.name
    }

    pub(crate) fn next_position(self, sql: &Sql) -> Result<u64> {
        sql.value(
            "SELECT coalesce(max(position) + 1, 0) FROM log_entries WHERE tree = ?1",
            &[&self.name],
        )
    }

    /// Adds an entry at the next position, and returns its SHA-256. It is in no proof until
    /// [`Tree::integrate`].
    pub(crate) fn append(self, sql: &Sql, position: u64, entry: &[u8]) -> Result<Digest> {
        let hash = Digest::of(entry);
        sql.execute(
            "INSERT INTO log_entries (tree, position, hash_prefix, entry) VALUES (?1, ?2, ?3, ?4)",
            &[&self.name, &position, &prefix(&hash), &entry],
        )?;
        Ok(hash)
    }

    /// The position of the entry with this SHA-256.
    pub(crate) fn position_of(self, sql: &Sql, hash: &Digest) -> Result<Option<u64>> {
        let query = "SELECT position, entry FROM log_entries WHERE hash_prefix = ?2 AND tree = ?1";
        let candidates = sql.all(query, &[&self.name, &prefix(hash)], |row| {
            Ok((row.at(0)?, row.at::<Vec<u8>>(1)?))
        })?;
        Ok(candidates
            .into_iter()
            .find(|(_, entry)| Digest::of(entry) == *hash)
            .map(|(position, _)| position))
    }

    pub(crate) fn entry(self, sql: &Sql, position: u64) -> Result<Vec<u8>> {
        sql.value(
            "SELECT entry FROM log_entries WHERE tree = ?1 AND position = ?2",
            &[&self.name, &position],
        )
    }

    pub(crate) fn entries(self, sql: &Sql, range: Range<u64>) -> Result<Vec<Vec<u8>>> {
        let query = "SELECT entry FROM log_entries WHERE tree = ?1 AND position >= ?2
            AND position < ?3 ORDER BY position";
        sql.all(query, &[&self.name, &range.start, &range.end], |row| row.at(0))
    }

    /// Hashes the entries in `new`, which starts where the tiles end, into the tiles.
    pub(crate) fn integrate(self, sql: &Sql, new: Range<u64>) -> Result<Root> {
        let mut size = new.start;
        while size < new.end {
            let end = new.end.min((size / WIDTH + 1) * WIDTH);
            let entries = self.entries(sql, size..end)?;
            if entries.len() as u64 != end - size {
                return Err(Error::store("the log's entries have a gap"));
            }
            let hashes: Vec<_> = entries.iter().flat_map(|entry| leaf_hash(entry).0).collect();
            self.extend_tile(sql, 0, size, &hashes)?;
            size = end;
        }
        self.tiles(sql).root(size)
    }

    /// Adds `hashes`, which start at `offset` in their level and fit in one tile.
    fn extend_tile(self, sql: &Sql, level: u32, offset: u64, hashes: &[u8]) -> Result<()> {
        let index = offset / WIDTH;
        let mut tile = self.tile(sql, level, index)?;
        if tile.len() as u64 != offset % WIDTH * 32 {
            return Err(Error::store("a tile of the log is not the length that its head implies"));
        }
        tile.extend(hashes);
        sql.execute(
            "INSERT INTO log_tiles (tree, level, tile, hashes) VALUES (?1, ?2, ?3, ?4)
             ON CONFLICT (tree, level, tile) DO UPDATE SET hashes = excluded.hashes",
            &[&self.name, &level, &index, &tile],
        )?;
        let top =
            (tile.len() as u64 == WIDTH * 32).then(|| Tile::new(&tile).node(HEIGHT, 0)).flatten();
        top.map_or(Ok(()), |top| self.extend_tile(sql, level + 1, index, &top.0))
    }

    /// A tile or a bundle of entries as C2SP tlog-tiles serves it, if the signed tree has all of
    /// it.
    pub(crate) fn published_tile(self, sql: &Sql, path: &str) -> Result<Vec<u8>> {
        let size = self.size(sql)?;
        let path = path.parse().ok().filter(|path: &TilePath| path.is_within(size));
        let TilePath { level, index, width } =
            path.ok_or_else(|| Error::NotFound("the log has no such tile".into()))?;
        Ok(match level {
            Some(level) => {
                self.tile(sql, level, index)?.into_iter().take(width as usize * 32).collect()
            }
            None => (self.entries(sql, index * WIDTH..index * WIDTH + width)?.iter())
                .flat_map(|entry| [&(entry.len() as u16).to_be_bytes(), &entry[..]].concat())
                .collect(),
        })
    }

    /// As many of a tile's hashes as exist, end to end.
    fn tile(self, sql: &Sql, level: u32, index: u64) -> Result<Vec<u8>> {
        let query = "SELECT hashes FROM log_tiles WHERE tree = ?1 AND level = ?2 AND tile = ?3";
        Ok(sql.optional(query, &[&self.name, &level, &index], |row| row.at(0))?.unwrap_or_default())
    }

    pub(crate) fn tiles(self, sql: &Sql) -> Tiles<'_> {
        Tiles { sql, tree: self, cache: HashMap::new() }
    }

    /// The head that was signed at `size`, or the latest.
    pub(crate) fn head(self, sql: &Sql, size: Option<u64>) -> Result<Option<Head>> {
        let query =
            "SELECT * FROM log_heads WHERE tree = ?1 AND size <= ?2 ORDER BY size DESC LIMIT 1";
        let head = sql.optional(query, &[&self.name, &size.unwrap_or(u64::MAX)], Head::read)?;
        Ok(head.filter(|head| size.is_none_or(|size| size == head.root.size)))
    }

    /// A page of the heads that `filter` picks, and how many it picks in all.
    pub(crate) fn heads(self, sql: &Sql, filter: &HeadFilter) -> Result<(Vec<Head>, u64)> {
        const MATCHING: &str =
            "FROM log_heads WHERE tree = ?1 AND size BETWEEN ?2 AND ?3 AND signed_at >= ?4";
        let HeadFilter { sizes, since, is_newest_first, limit, offset } = filter;
        let params: [&dyn ToValue; 6] =
            [&self.name, sizes.start(), sizes.end(), since, limit, offset];
        let order = if *is_newest_first { "DESC" } else { "ASC" };
        let query = format!("SELECT * {MATCHING} ORDER BY size {order} LIMIT ?5 OFFSET ?6");
        let total = sql.value(&format!("SELECT count(*) {MATCHING}"), &params[..4])?;
        Ok((sql.all(&query, &params, Head::read)?, total))
    }

    /// The size of the latest head.
    pub(crate) fn size(self, sql: &Sql) -> Result<u64> {
        sql.value("SELECT coalesce(max(size), 0) FROM log_heads WHERE tree = ?1", &[&self.name])
    }

    /// The key on the size makes a second head of one size fail, whatever else has gone wrong.
    pub(crate) fn save_head(self, sql: &Sql, head: &Head) -> Result<()> {
        sql.execute(
            "INSERT INTO log_heads (tree, size, root, signed, checkpoint, signed_at)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
            &[
                &self.name,
                &head.root.size,
                &head.root.hash,
                &head.signed,
                &head.checkpoint,
                &head.signed_at,
            ],
        )
        .map(drop)
    }

    /// Whether this log passed through `root`.
    pub(crate) fn has_root(self, sql: &Sql, root: Root) -> Result<bool> {
        Ok(root.size <= self.size(sql)? && self.tiles(sql).root(root.size)? == root)
    }
}

/// An index on 48 bits of a hash is a third the size of one on all of it.
fn prefix(hash: &Digest) -> u64 {
    hash.0[..6].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Reads subtree hashes from tiles, remembering the last few.
pub(crate) struct Tiles<'a> {
    sql: &'a Sql,
    tree: Tree,
    cache: HashMap<(u32, u64), Tile>,
}

impl Tiles<'_> {
    /// An entry and its inclusion path to `root`. They are checked here, where damage can be named.
    pub(crate) fn proved(&mut self, position: u64, root: Root) -> Result<(Vec<u8>, Vec<Digest>)> {
        if position >= root.size {
            return Err(Error::NotFound(format!("entry {position} is not under that head")));
        }
        let leaf = self.tree.entry(self.sql, position)?;
        let path = self.inclusion_path(position, root.size)?;
        match root.check_inclusion(position, &leaf_hash(&leaf), &path) {
            Ok(()) => Ok((leaf, path)),
            Err(_) => Err(Error::store(format!(
                "entry {position} of the log, or a hash above it, is damaged"
            ))),
        }
    }
}

impl Subtrees for Tiles<'_> {
    type Error = Error;

    fn subtree(&mut self, height: u32, index: u64) -> Result<Digest> {
        let (level, height_in_tile) = (height / HEIGHT, height % HEIGHT);
        let nodes_in_tile = WIDTH >> height_in_tile;
        let key = (level, index / nodes_in_tile);
        if !self.cache.contains_key(&key) {
            if self.cache.len() >= CACHED_TILES {
                self.cache.clear();
            }
            self.cache.insert(key, Tile::new(&self.tree.tile(self.sql, key.0, key.1)?));
        }
        self.cache[&key]
            .node(height_in_tile, index % nodes_in_tile)
            .ok_or_else(|| Error::store("a tile of the log is missing"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use scopegate_protocol::log::merkle::{Frontier, node_hash};

    use super::*;

    /// RFC 9162's definitions, followed to the letter over all the leaves.
    mod naive {
        use super::*;

        fn k(n: usize) -> usize {
            n.next_power_of_two() / 2
        }

        pub(super) fn root(leaves: &[Digest]) -> Digest {
            match leaves {
                [leaf] => *leaf,
                _ => {
                    node_hash(&root(&leaves[..k(leaves.len())]), &root(&leaves[k(leaves.len())..]))
                }
            }
        }

        pub(super) fn path(m: usize, leaves: &[Digest]) -> Vec<Digest> {
            let (left, right) = leaves.split_at(k(leaves.len()));
            match leaves.len() {
                1 => Vec::new(),
                _ if m < left.len() => [path(m, left), vec![root(right)]].concat(),
                _ => [path(m - left.len(), right), vec![root(left)]].concat(),
            }
        }

        pub(super) fn subproof(m: usize, leaves: &[Digest], is_whole: bool) -> Vec<Digest> {
            let (left, right) = leaves.split_at(k(leaves.len()));
            match m == leaves.len() {
                true if is_whole => Vec::new(),
                true => vec![root(leaves)],
                _ if m <= left.len() => [subproof(m, left, is_whole), vec![root(right)]].concat(),
                _ => [subproof(m - left.len(), right, false), vec![root(left)]].concat(),
            }
        }
    }

    /// Appends `size` entries in groups of uneven sizes, beside another tree.
    fn grow(sql: &Sql, tree: Tree, size: u64) -> Vec<Digest> {
        let mut frontier = Frontier::default();
        let mut leaves = Vec::new();
        let mut groups = [1, 254, 1, 1, 300, 17, 9000].into_iter().cycle();
        while frontier.size() < size {
            let group = frontier.size()..size.min(frontier.size() + groups.next().unwrap());
            for position in group.clone() {
                let entry = format!("{} {position}", tree.name);
                tree.append(sql, position, entry.as_bytes()).unwrap();
                leaves.push(leaf_hash(entry.as_bytes()));
                frontier.push(leaf_hash(entry.as_bytes()));
            }
            assert_eq!(tree.integrate(sql, group).unwrap(), frontier.root());
        }
        leaves
    }

    #[test]
    fn proofs_agree_with_a_naive_tree_across_tile_boundaries() {
        let sql = Sql::in_memory();
        let tree = Tree::named("ours");
        grow(&sql, Tree::named("other"), 300);
        let leaves = grow(&sql, tree, 66_000);
        assert_eq!(tree.position_of(&sql, &Digest::of(b"ours 299")).unwrap(), Some(299));
        assert_eq!(tree.position_of(&sql, &Digest::of(b"other 299")).unwrap(), None);

        let near_a_boundary = || {
            prop_oneof![
                20 => 1..800u64,
                20 => 254..259u64,
                10 => 510..515u64,
                1 => 65_534..65_539u64,
                1 => 1..66_000u64,
            ]
        };
        let config = ProptestConfig {
            cases: 200,
            rng_seed: prop::test_runner::RngSeed::Fixed(9162),
            failure_persistence: None,
            ..Default::default()
        };
        proptest!(config, |(a in near_a_boundary(), b in near_a_boundary())| {
            let older = a.min(b);
            let size = a.max(b);
            let mut tiles = tree.tiles(&sql);
            let m = older as usize;
            let leaves = &leaves[..size as usize];
            let root = tiles.root(size).unwrap();
            prop_assert_eq!(root.hash, naive::root(leaves));

            let path = tiles.inclusion_path(older - 1, size).unwrap();
            prop_assert_eq!(&path, &naive::path(m - 1, leaves));
            prop_assert_eq!(root.check_inclusion(older - 1, &leaves[m - 1], &path), Ok(()));

            let path = tiles.consistency_path(older, size).unwrap();
            prop_assert_eq!(&path, &naive::subproof(m, leaves, true));
            prop_assert_eq!(root.check_extends(&tiles.root(older).unwrap(), &path), Ok(()));
        });
    }
}

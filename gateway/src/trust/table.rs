//! A concurrent map that takes little more memory than its entries.
//!
//! A hash table leaves up to half of its slots empty. Here the slots hold only four-byte indexes,
//! and the entries lie side by side.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::RwLock;

/// A shard is locked while it grows, so each is kept to a small part of the whole.
const SHARDS: usize = 64;

pub(super) struct Table<K, V> {
    hasher: RandomState,
    shards: [RwLock<Shard<K, V>>; SHARDS],
}

struct Shard<K, V> {
    indexes: HashTable<u32>,
    entries: Vec<(K, V)>,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self { hasher: RandomState::default(), shards: std::array::from_fn(|_| RwLock::default()) }
    }
}

impl<K, V> Default for Shard<K, V> {
    fn default() -> Self {
        Self { indexes: HashTable::new(), entries: Vec::new() }
    }
}

impl<K: Eq + Hash, V: Copy> Table<K, V> {
    pub(super) fn get(&self, key: &K) -> Option<V> {
        let (hash, shard) = self.locate(key);
        let shard = shard.read();
        shard.find(hash, key).map(|index| shard.entries[index].1)
    }

    /// Does nothing if `key` is absent.
    pub(super) fn update(&self, key: &K, change: impl FnOnce(&mut V)) {
        let (hash, shard) = self.locate(key);
        let mut shard = shard.write();
        if let Some(index) = shard.find(hash, key) {
            change(&mut shard.entries[index].1);
        }
    }

    /// Does nothing if `key` is present.
    pub(super) fn add(&self, key: K, value: V) {
        let (hash, shard) = self.locate(&key);
        let mut shard = shard.write();
        if shard.find(hash, &key).is_none() {
            // Doubling would leave as much unused as a hash table does.
            if shard.entries.len() == shard.entries.capacity() {
                let more = (shard.entries.len() / 8).max(16);
                shard.entries.reserve_exact(more);
            }
            shard.entries.push((key, value));
            let last = shard.entries.len() - 1;
            shard.index(last, &self.hasher);
        }
    }

    pub(super) fn retain(&self, keep: impl Fn(&V) -> bool) {
        for shard in &self.shards {
            let mut shard = shard.write();
            let before = shard.entries.len();
            shard.entries.retain(|(_, value)| keep(value));
            if shard.entries.len() < before {
                shard.entries.shrink_to_fit();
                shard.indexes = HashTable::with_capacity(shard.entries.len());
                (0..shard.entries.len()).for_each(|index| shard.index(index, &self.hasher));
            }
        }
    }

    pub(super) fn clear(&self) {
        self.shards.iter().for_each(|shard| *shard.write() = Shard::default());
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.read().entries.len()).sum()
    }

    /// A shard's table uses the lowest and the highest bits of a hash, so the middle ones choose it.
    fn locate(&self, key: &K) -> (u64, &RwLock<Shard<K, V>>) {
        let hash = self.hasher.hash_one(key);
        (hash, &self.shards[(hash >> 32) as usize % SHARDS])
    }
}

impl<K: Eq + Hash, V> Shard<K, V> {
    fn find(&self, hash: u64, key: &K) -> Option<usize> {
        let found = self.indexes.find(hash, |&index| self.entries[index as usize].0 == *key);
        found.map(|&index| index as usize)
    }

    fn index(&mut self, index: usize, hasher: &RandomState) {
        let hash_at = |&index: &u32| hasher.hash_one(&self.entries[index as usize].0);
        let index = u32::try_from(index).expect("memory runs out long before");
        self.indexes.insert_unique(hash_at(&index), index, hash_at);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_keeps_its_first_value_through_growth_and_removals() {
        let table = Table::default();
        for key in 0..20_000u32 {
            table.add(key, key);
            table.add(key / 2, u32::MAX);
        }
        table.retain(|value| value % 3 != 0);
        table.update(&4, |value| *value = 0);
        table.update(&3, |value| *value = 0);
        for key in 0..20_001 {
            let expected = if key == 4 { 0 } else { key };
            assert_eq!(table.get(&key), (key % 3 != 0 && key < 20_000).then_some(expected));
        }
        table.clear();
        assert_eq!((table.get(&1), table.len()), (None, 0));
    }
}

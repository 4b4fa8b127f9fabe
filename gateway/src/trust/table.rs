//! A concurrent map that takes little more memory than its entries.
//!
//! A hash table leaves up to half of its slots empty. Here the slots hold only four-byte places,
//! and the entries lie side by side.

use std::{
    hash::{BuildHasher, Hash},
    mem,
    ops::{Index, IndexMut},
};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::RwLock;

/// A shard is locked while it grows, so each is kept to a small part of the whole.
const SHARDS: usize = 64;
const BLOCK_BYTES: usize = 4096;

pub(super) struct Table<K, V> {
    hasher: RandomState,
    shards: [RwLock<Shard<K, V>>; SHARDS],
}

struct Shard<K, V> {
    places: HashTable<u32>,
    entries: Blocks<(K, V)>,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self { hasher: RandomState::default(), shards: std::array::from_fn(|_| RwLock::default()) }
    }
}

impl<K, V> Default for Shard<K, V> {
    fn default() -> Self {
        Self { places: HashTable::new(), entries: Blocks(Vec::new()) }
    }
}

impl<K: Eq + Hash, V: Copy> Table<K, V> {
    pub(super) fn get(&self, key: &K) -> Option<V> {
        let (hash, shard) = self.locate(key);
        let shard = shard.read();
        shard.find(hash, key).map(|place| shard.entries[place].1)
    }

    /// Does nothing if `key` is absent.
    pub(super) fn update(&self, key: &K, change: impl FnOnce(&mut V)) {
        let (hash, shard) = self.locate(key);
        let mut shard = shard.write();
        if let Some(place) = shard.find(hash, key) {
            change(&mut shard.entries[place].1);
        }
    }

    /// Does nothing if `key` is present.
    pub(super) fn add(&self, key: K, value: V) {
        let (hash, shard) = self.locate(&key);
        let mut shard = shard.write();
        if shard.find(hash, &key).is_none() {
            shard.push((key, value), &self.hasher);
        }
    }

    pub(super) fn retain(&self, keep: impl Fn(&V) -> bool) {
        for shard in &self.shards {
            let mut shard = shard.write();
            if !shard.entries.0.iter().flatten().all(|(_, value)| keep(value)) {
                let entries = mem::take(&mut *shard).entries.0.into_iter().flatten();
                entries
                    .filter(|(_, value)| keep(value))
                    .for_each(|it| shard.push(it, &self.hasher));
            }
        }
    }

    pub(super) fn clear(&self) {
        self.shards.iter().for_each(|shard| *shard.write() = Shard::default());
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.read().places.len()).sum()
    }

    /// A shard's table uses the lowest and the highest bits of a hash, so the middle ones choose it.
    fn locate(&self, key: &K) -> (u64, &RwLock<Shard<K, V>>) {
        let hash = self.hasher.hash_one(key);
        (hash, &self.shards[(hash >> 32) as usize % SHARDS])
    }
}

impl<K: Eq + Hash, V> Shard<K, V> {
    fn find(&self, hash: u64, key: &K) -> Option<u32> {
        self.places.find(hash, |&place| self.entries[place].0 == *key).copied()
    }

    fn push(&mut self, entry: (K, V), hasher: &RandomState) {
        let place = u32::try_from(self.places.len()).expect("memory runs out long before");
        self.entries.push(entry);
        let hash_at = |&place: &u32| hasher.hash_one(&self.entries[place].0);
        self.places.insert_unique(hash_at(&place), place, hash_at);
    }
}

/// A list that grows without moving, and so leaves the allocator no gaps.
struct Blocks<T>(Vec<Vec<T>>);

impl<T> Blocks<T> {
    const LENGTH: usize = BLOCK_BYTES / size_of::<T>();

    fn push(&mut self, item: T) {
        match self.0.last_mut().filter(|block| block.len() < Self::LENGTH) {
            Some(block) => block.push(item),
            None => self.0.push_mut(Vec::with_capacity(Self::LENGTH)).push(item),
        }
    }
}

impl<T> Index<u32> for Blocks<T> {
    type Output = T;

    fn index(&self, place: u32) -> &T {
        &self.0[place as usize / Self::LENGTH][place as usize % Self::LENGTH]
    }
}

impl<T> IndexMut<u32> for Blocks<T> {
    fn index_mut(&mut self, place: u32) -> &mut T {
        &mut self.0[place as usize / Self::LENGTH][place as usize % Self::LENGTH]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_keeps_its_first_value_through_growth_and_removals() {
        let table = Table::default();
        for key in 0..100_000u32 {
            table.add(key, key);
            table.add(key / 2, u32::MAX);
        }
        table.retain(|value| value % 3 != 0);
        table.update(&4, |value| *value = 0);
        table.update(&3, |value| *value = 0);
        for key in 0..100_001 {
            let expected = if key == 4 { 0 } else { key };
            assert_eq!(table.get(&key), (key % 3 != 0 && key < 100_000).then_some(expected));
        }
        table.clear();
        assert_eq!((table.get(&1), table.len()), (None, 0));
    }
}

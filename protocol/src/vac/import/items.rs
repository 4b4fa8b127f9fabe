//! A log's values and faults, while they wait for their reader.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{
    Malformed,
    packed::{self, Packed},
    queue::Queue,
};

/// A value of the log, or a fault, after the line on which it starts.
pub(super) type Item<T = Value> = (usize, Result<T, Malformed>);

#[derive(Default)]
pub(super) struct Items {
    /// Each is labelled with its line. A null stands for a fault.
    values: Queue<usize>,
    /// By their index in `values`.
    faults: BTreeMap<usize, Malformed>,
}

impl Items {
    pub(super) fn push(&mut self, (line, item): Item<Packed<'_>>) {
        let value = item.unwrap_or_else(|fault| {
            self.faults.insert(self.values.len(), fault);
            Packed::NULL
        });
        self.values.push(line, value);
    }

    /// See [`Queue::push_from`].
    pub(super) fn push_from(&mut self, line: usize, buffer: &mut Vec<u8>) {
        self.values.push_from(line, buffer);
    }

    pub(super) fn push_value(&mut self, line: usize, value: &Value) {
        packed::with(value, |value| self.values.push(line, value));
    }

    pub(super) fn len(&self) -> usize {
        self.values.len()
    }

    /// Visits each value after its index, and leaves them all here. Each fault is a null.
    pub(super) fn look_ahead(&self, mut visit: impl FnMut(usize, Packed<'_>)) {
        self.values.for_each(|index, _, value| visit(index, value));
    }

    pub(super) fn find_map<T>(&self, find: impl Fn(Packed<'_>) -> Option<T>) -> Option<T> {
        self.values.find_map(|_, _, value| find(value))
    }

    pub(super) fn faults(&self) -> impl ExactSizeIterator<Item = &Malformed> {
        self.faults.values()
    }

    pub(super) fn unpack(self) -> impl Iterator<Item = Item> {
        self.drain(|(line, item)| (line, item.map(Packed::unpack)))
    }

    /// For a reader whose values may be whole documents, too large to unpack.
    pub(super) fn for_each(self, read: impl FnMut(Item<Packed<'_>>)) {
        self.drain(read).for_each(drop);
    }

    fn drain<T>(self, mut read: impl FnMut(Item<Packed<'_>>) -> T) -> impl Iterator<Item = T> {
        let Self { values, mut faults } = self;
        values.drain(move |index, line, value| {
            read((line, faults.remove(&index).map_or(Ok(value), Err)))
        })
    }
}

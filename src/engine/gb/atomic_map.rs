//! A map of fixed size that all workers read and write without a lock.

use crate::cache::Hash;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The places in which a key may lie.
const WINDOW: usize = 16;

/// Keys are seeded 64-bit hashes. Nothing is removed, but a key whose window is full displaces another.
pub struct AtomicMap {
    /// The key XOR the value, and the value: a half-written entry is then no key's.
    entries: Box<[[AtomicU64; 2]]>,
}

impl AtomicMap {
    pub fn new(len: usize) -> Self {
        Self { entries: (0..len + WINDOW).map(|_| Default::default()).collect() }
    }

    #[inline]
    fn window(&self, key: Hash) -> &[[AtomicU64; 2]] {
        &self.entries[key.place(self.entries.len() - WINDOW)..][..WINDOW]
    }

    /// The entry that has the key, or else the first free one, with the key's value.
    #[inline]
    fn seek(&self, key: Hash) -> Option<(&[AtomicU64; 2], Option<u64>)> {
        self.window(key).iter().find_map(|entry| {
            let (check, value) = (entry[0].load(Relaxed), entry[1].load(Relaxed));
            match check ^ value {
                0 => Some((entry, None)),
                held => (held == key.0).then_some((entry, Some(value))),
            }
        })
    }

    #[inline]
    pub fn get(&self, key: Hash) -> Option<u64> {
        self.seek(key)?.1
    }

    pub fn put(&self, key: Hash, value: u64) -> Put {
        let (entry, outcome) = match self.seek(key) {
            Some((_, Some(held))) if held == value => return Put::Unchanged,
            Some((entry, _)) => (entry, Put::Written),
            None => (&self.window(key)[key.0 as usize % WINDOW], Put::Displaced),
        };
        entry[1].store(value, Relaxed);
        entry[0].store(key.0 ^ value, Relaxed);
        outcome
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Put {
    Unchanged,
    Written,
    /// It was written over another key.
    Displaced,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Seed;

    #[test]
    fn a_full_map_takes_new_keys_and_never_gives_another_keys_value() {
        let (map, seed) = (AtomicMap::new(64), Seed::fixed(1));
        let mut displaced = 0;
        for key in 0..1000 {
            displaced += usize::from(map.put(seed.hash(key), key) == Put::Displaced);
            assert_eq!(map.put(seed.hash(key), key), Put::Unchanged);
        }

        let held: Vec<_> =
            (0..1000).filter_map(|key| Some((key, map.get(seed.hash(key))?))).collect();
        assert!(held.iter().all(|(key, value)| key == value));
        assert_eq!(held.len() + displaced, 1000);
    }
}

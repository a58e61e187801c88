//! A map for working state, whose size follows its population.

use super::Seed;
use hashbrown::{HashTable, hash_table::Entry};

const TABLES: usize = 256;
/// Up to this many entries share one table, which stays in the processor's cache.
const FEW: usize = 3500;

/// Many small tables, so that none takes long to grow. In steady state none does.
pub struct Index<V> {
    tables: Box<[HashTable<(u64, V)>]>,
    seed: Seed,
}

impl<V: Copy + PartialEq> Index<V> {
    pub fn new(seed: Seed) -> Self {
        Self { tables: [HashTable::with_capacity(FEW / 8)].into(), seed }
    }

    #[inline]
    pub fn get(&self, key: u64) -> Option<V> {
        let hash = self.seed.hash(key);
        let place = hash.place(self.tables.len());
        self.tables[place].find(hash.0, |entry| entry.0 == key).map(|entry| entry.1)
    }

    /// Gives the value that was there.
    #[inline]
    pub fn insert(&mut self, key: u64, value: V) -> Option<V> {
        if self.tables.len() == 1 && self.tables[0].len() == FEW {
            self.split();
        }
        let (seed, hash) = (&self.seed, self.seed.hash(key));
        let place = hash.place(self.tables.len());
        match self.tables[place].entry(hash.0, |entry| entry.0 == key, |entry| seed.hash(entry.0).0)
        {
            Entry::Occupied(mut entry) => Some(std::mem::replace(&mut entry.get_mut().1, value)),
            Entry::Vacant(entry) => {
                entry.insert((key, value));
                None
            }
        }
    }

    #[cold]
    fn split(&mut self) {
        let many = (0..TABLES).map(|_| HashTable::new()).collect();
        for (key, value) in std::mem::replace(&mut self.tables, many).into_iter().flatten() {
            self.insert(key, value);
        }
    }

    /// Removes the key if it still has this value.
    #[inline]
    pub fn remove(&mut self, key: u64, value: V) {
        let hash = self.seed.hash(key);
        let place = hash.place(self.tables.len());
        if let Ok(entry) = self.tables[place].find_entry(hash.0, |entry| *entry == (key, value)) {
            entry.remove();
        }
    }
}

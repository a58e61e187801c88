//! A map for working state, whose size follows its population.
//!
//! It probes linearly, with each key beside its value. A lookup then misses the cache once, where
//! hashbrown's control octets and entry make two misses, one after the other.

use super::hash::{Hash, Seed};

const TABLES: usize = 256;
/// Up to this many entries share one table.
const FEW: usize = 4096;
const SMALLEST: usize = 16;

#[derive(Clone, Copy, Default)]
struct Entry<V> {
    key: u64,
    value: V,
    used: bool,
}

/// Its length is a power of two, and at most half of it is used.
struct Table<V> {
    entries: Box<[Entry<V>]>,
    used: usize,
}

impl<V: Copy + Default> Table<V> {
    fn new(len: usize) -> Self {
        Self { entries: vec![Entry::default(); len].into(), used: 0 }
    }

    #[inline(always)]
    fn wrap(&self, place: usize) -> usize {
        place & self.entries.len().wrapping_sub(1)
    }

    /// The key's place, or the free one where it would go.
    #[inline(always)]
    fn seek(&self, hash: Hash, key: u64) -> usize {
        let mut place = self.wrap(hash.0 as usize);
        while self.entries[place].used && self.entries[place].key != key {
            place = self.wrap(place + 1);
        }
        place
    }
}

/// Many small tables, so that none takes long to grow. In steady state none does.
/// With `HASHED`, the keys are seeded hashes already.
pub struct Index<V, const HASHED: bool = false> {
    tables: Box<[Table<V>; TABLES]>,
    /// One less than the number of tables in use.
    mask: u8,
    seed: Seed,
}

impl<V: Copy + Default + PartialEq, const HASHED: bool> Index<V, HASHED> {
    pub fn new(seed: Seed) -> Self {
        let tables =
            std::array::from_fn(|number| Table::new(if number == 0 { FEW / 4 } else { 0 }));
        Self { tables: Box::new(tables), mask: 0, seed }
    }

    #[inline(always)]
    fn hash(seed: &Seed, key: u64) -> Hash {
        if HASHED { Hash(key) } else { seed.hash(key) }
    }

    /// The key's hash, and the number of its table.
    #[inline(always)]
    fn locate(&self, key: u64) -> (Hash, usize) {
        let hash = Self::hash(&self.seed, key);
        (hash, usize::from((hash.0 >> 32) as u8 & self.mask))
    }

    #[inline(always)]
    pub fn get(&self, key: u64) -> Option<V> {
        let (hash, number) = self.locate(key);
        let table = &self.tables[number];
        let mut place = hash.0 as usize;
        loop {
            let entry = table.entries.get(table.wrap(place)).filter(|entry| entry.used)?;
            if entry.key == key {
                return Some(entry.value);
            }
            place = place.wrapping_add(1);
        }
    }

    /// Gives the value that was there.
    #[inline]
    pub fn insert(&mut self, key: u64, value: V) -> Option<V> {
        let (hash, number) = self.locate(key);
        let table = &mut self.tables[number];
        let place = table.seek(hash, key);
        let old = std::mem::replace(&mut table.entries[place], Entry { key, value, used: true });
        table.used += usize::from(!old.used);
        if table.used > table.entries.len() / 2 {
            self.grow(number);
        }
        old.used.then_some(old.value)
    }

    #[cold]
    fn grow(&mut self, number: usize) {
        let larger = Table::new(2 * self.tables[number].entries.len());
        let old = std::mem::replace(&mut self.tables[number], larger);
        if self.mask == 0 && old.used > FEW {
            self.tables.fill_with(|| Table::new(SMALLEST));
            self.mask = u8::MAX;
        }
        for entry in old.entries.iter().filter(|entry| entry.used) {
            self.insert(entry.key, entry.value);
        }
    }

    /// Removes the key if it still has this value.
    #[inline]
    pub fn remove(&mut self, key: u64, value: V) {
        let (hash, number) = self.locate(key);
        let table = &mut self.tables[number];
        let mut hole = table.seek(hash, key);
        if !table.entries[hole].used || table.entries[hole].value != value {
            return;
        }
        // Later entries of the run move back, unless that would put one before its own place.
        let mut next = table.wrap(hole + 1);
        while table.entries[next].used {
            let home = Self::hash(&self.seed, table.entries[next].key).0 as usize;
            if table.wrap(next.wrapping_sub(home)) >= table.wrap(next.wrapping_sub(hole)) {
                (table.entries[hole], hole) = (table.entries[next], next);
            }
            next = table.wrap(next + 1);
        }
        table.entries[hole].used = false;
        table.used -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    #[test]
    fn it_agrees_with_the_standard_map_through_growth_and_removal() {
        for keys in [900, 20_000] {
            let (mut index, mut map) = (Index::<_>::new(Seed::fixed(keys)), HashMap::new());
            let mut random = fastrand::Rng::with_seed(keys);
            for _ in 0..100_000 {
                let (key, value) = (random.u64(..keys), random.u32(..2));
                if random.bool() {
                    assert_eq!(index.insert(key, value), map.insert(key, value));
                } else {
                    index.remove(key, value);
                    if map.get(&key) == Some(&value) {
                        map.remove(&key);
                    }
                }
            }
            assert!((0..keys).all(|key| index.get(key) == map.get(&key).copied()));
            assert_eq!(usize::from(index.mask) + 1, if keys > FEW as u64 { TABLES } else { 1 });
        }
    }
}

//! The table of records: hashbrown segments of one size, side by side in one mapping.
//!
//! It is sized at start and never grows. Tombstones are cleared a segment at a time, which bounds
//! the pause; and the known layout lets a lookup be prefetched.

use super::hash::{Hash, Seed};
use super::segments::{Segments, Shares};
use super::slot::Slot;
use crate::memory::{Arena, Line, Placement, Plot, hint};
use crate::types::Key;
use hashbrown::HashTable;
use std::{io, sync::Arc};

pub const BUCKETS: usize = 8192;
/// hashbrown fills a table to seven eighths.
const SEGMENT_CAPACITY: usize = BUCKETS / 8 * 7;
/// The mean of a full table, seven standard deviations below [`SEGMENT_CAPACITY`].
const SEGMENT_LOAD: usize = BUCKETS / 5 * 4;
/// What a thrifty segment starts with, within one page.
const FIRST_ROOM: usize = 56;
/// The control octets that hashbrown reads at once.
const GROUP: usize = 16;

pub struct Table {
    segments: Box<[HashTable<Slot, Plot>]>,
    arena: Arc<Arena>,
    seed: Seed,
    spare: Vec<Slot>,
    /// How often each segment has been rebuilt, which moves its entries.
    rebuilds: Box<[u32]>,
    /// Whether a segment starts small and doubles. It then touches fewer pages, but cannot be prefetched.
    pub is_thrifty: bool,
    shares: Shares,
}

impl Table {
    /// hashbrown puts the control octets after the buckets.
    const CONTROL: usize = BUCKETS * size_of::<Slot>();
    const STRIDE: usize = Self::CONTROL + BUCKETS + 64;

    pub fn new(limit: usize, seed: Seed, placement: Placement) -> io::Result<Self> {
        let (arena, plots) =
            Arena::with_plots(limit.div_ceil(SEGMENT_LOAD), Self::STRIDE, placement)?;
        let segments: Box<[_]> = plots.into_iter().map(HashTable::new_in).collect();
        Ok(Self {
            rebuilds: vec![0; segments.len()].into(),
            is_thrifty: false,
            segments,
            arena,
            seed,
            spare: Vec::with_capacity(SEGMENT_CAPACITY),
            shares: Shares::new(limit),
        })
    }

    pub fn arena(&self) -> &Arc<Arena> {
        &self.arena
    }

    pub fn segment(&self, index: usize) -> &HashTable<Slot, Plot> {
        &self.segments[index]
    }

    /// The segment, and the offset in the arena of the control octets that a lookup starts with.
    #[inline(always)]
    fn first_group(&self, hash: Hash) -> (usize, usize) {
        let segment = self.segment_of(hash);
        (segment, segment * Self::STRIDE + Self::CONTROL + hash.0 as usize % BUCKETS)
    }

    /// Asks for the lines of [`Self::control_span`], without its checks.
    #[inline(always)]
    pub fn hint_control(&self, hash: Hash) {
        let (segment, group) = self.first_group(hash);
        hint(self.segments.as_ptr().wrapping_add(segment));
        hint(self.arena.address(group));
        hint(self.arena.address(group + 2 * GROUP - 1));
    }

    /// The segment, and the ends of the two groups of control octets that a lookup starts with.
    #[inline(always)]
    pub fn control_span(&self, hash: Hash) -> [Line<'_>; 3] {
        let (segment, group) = self.first_group(hash);
        [
            Line::of(&self.segments[segment]),
            self.arena.line(group),
            self.arena.line(group + 2 * GROUP - 1),
        ]
    }

    /// The first entry with the hash's tag, unread, and its first and last octets; or else those of
    /// the place where a new entry would go.
    #[inline(always)]
    pub fn candidate(&self, hash: Hash) -> (Option<&Slot>, [Line<'_>; 2]) {
        let segment = self.segment_of(hash);
        match self.segments[segment].find(hash.0, |_| true) {
            Some(slot) => (Some(slot), Line::ends(slot)),
            None => {
                let mut group =
                    (0..GROUP).map(|step| (hash.0 as usize).wrapping_add(step) % BUCKETS);
                let free =
                    group.find(|&bucket| self.segments[segment].get_bucket(bucket).is_none());
                let end =
                    segment * Self::STRIDE + Self::CONTROL - free.unwrap_or(0) * size_of::<Slot>();
                (None, [self.arena.line(end - size_of::<Slot>()), self.arena.line(end - 1)])
            }
        }
    }

    #[inline(always)]
    pub fn find(&self, hash: Hash, matches: impl Fn(&Slot) -> bool) -> Option<&Slot> {
        self.segments[self.segment_of(hash)].find(hash.0, matches)
    }

    /// For a change that keeps the entry's key, profile and peer.
    #[inline(always)]
    pub fn get_mut(&mut self, key: Key, hash: Hash) -> Option<&mut Slot> {
        let segment = self.segment_of(hash);
        self.segments[segment].find_mut(hash.0, |entry| entry.id == key.id())
    }

    /// Replaces the entry of the slot's key, and gives the old one. A new key needs room in its segment.
    #[inline]
    pub fn put(&mut self, hash: Hash, slot: Slot) -> Option<Slot> {
        let (index, key) = (self.segment_of(hash), slot.key());
        let Some(place) = self.segments[index].find_mut(hash.0, |other| other.id == key.id())
        else {
            self.insert(hash, slot);
            return None;
        };
        let old = std::mem::replace(place, slot);
        self.shares.remove(old.peer());
        self.shares.add(slot.peer());
        Some(old)
    }

    /// Adds an entry whose key is absent, and whose segment has room.
    #[inline]
    pub fn insert(&mut self, hash: Hash, slot: Slot) {
        self.shares.add(slot.peer());
        let index = self.segment_of(hash);
        if self.segments[index].len() == self.segments[index].capacity() {
            self.rebuild(index);
        }
        self.segments[index].insert_unique(hash.0, slot, |slot| self.seed.of_key(slot.key()).0);
    }

    /// Clears a segment's tombstones, and gives it its size.
    #[cold]
    pub fn rebuild(&mut self, index: usize) {
        let (segment, rehash) =
            (&mut self.segments[index], |slot: &Slot| self.seed.of_key(slot.key()).0);
        let room =
            if self.is_thrifty { (2 * segment.len()).max(FIRST_ROOM) } else { SEGMENT_CAPACITY };
        self.spare.extend(segment.drain());
        // A plot holds one allocation at a time.
        segment.shrink_to_fit(rehash);
        segment.reserve(room.min(SEGMENT_CAPACITY), rehash);
        for slot in self.spare.drain(..) {
            segment.insert_unique(rehash(&slot), slot, rehash);
        }
        self.rebuilds[index] = self.rebuilds[index].wrapping_add(1);
    }

    pub fn rebuilds(&self, index: usize) -> u32 {
        self.rebuilds[index]
    }

    pub fn remove(&mut self, key: Key, hash: Hash) -> Option<Slot> {
        let index = self.segment_of(hash);
        let (slot, _) =
            self.segments[index].find_entry(hash.0, |slot| slot.id == key.id()).ok()?.remove();
        self.shares.remove(slot.peer());
        Some(slot)
    }
}

impl Segments for Table {
    fn shares(&self) -> &Shares {
        &self.shares
    }

    fn segment_count(&self) -> usize {
        self.segments.len()
    }

    #[inline(always)]
    fn segment_of(&self, hash: Hash) -> usize {
        hash.place(self.segments.len())
    }

    fn segment_is_full(&self, hash: Hash) -> bool {
        self.segments[self.segment_of(hash)].len() == SEGMENT_CAPACITY
    }

    #[inline]
    fn get(&self, key: Key, hash: Hash) -> Option<Slot> {
        self.find(hash, |entry| entry.id == key.id()).copied()
    }

    fn slots(&self, segment: usize) -> impl Iterator<Item = Slot> {
        self.segments[segment].iter().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::System;

    fn key(number: u64) -> Key {
        Key::anonymous(System::Eps, number)
    }

    #[test]
    fn churn_at_the_limit_stays_within_the_mapping() {
        for is_thrifty in [false, true] {
            let seed = Seed::fixed(1);
            let mut table = Table::new(SEGMENT_LOAD, seed, Placement::default()).unwrap();
            table.is_thrifty = is_thrifty;
            for number in 0..40_000 {
                if let Some(old) = u64::checked_sub(number, SEGMENT_LOAD as u64).map(key) {
                    assert!(table.remove(old, seed.of_key(old)).is_some());
                }
                assert_eq!(table.put(seed.of_key(key(number)), Slot::new(key(number))), None);
                if number == 100 {
                    assert_eq!(
                        table.segment(0).num_buckets(),
                        if is_thrifty { 128 } else { BUCKETS }
                    );
                }
            }
            assert_eq!(
                (table.shares.len(), table.segment(0).num_buckets()),
                (SEGMENT_LOAD, BUCKETS)
            );
        }
    }

    #[test]
    fn entries_lie_where_the_prefetch_expects_them() {
        let seed = Seed::fixed(1);
        let mut table = Table::new(3 * SEGMENT_LOAD, seed, Placement::default()).unwrap();
        for (key, hash) in (0..20).map(|number| (key(number), seed.of_key(key(number)))) {
            table.put(hash, Slot::new(key));
            let segment = table.segment_of(hash);
            let bucket =
                table.segment(segment).find_bucket_index(hash.0, |slot| slot.id == key.id).unwrap();
            let expected = table.arena.address(
                segment * Table::STRIDE + Table::CONTROL - (bucket + 1) * size_of::<Slot>(),
            );
            assert_eq!(
                std::ptr::from_ref(table.find(hash, |slot| slot.id == key.id).unwrap()).cast(),
                expected
            );
        }
    }
}

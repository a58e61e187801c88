//! A table of records: hashbrown segments of one size, side by side in one mapping.
//!
//! It is sized at start and never grows. Tombstones are cleared a segment at a time, which bounds
//! the pause; and the known layout lets a lookup be prefetched.

use super::{Hash, Peer, Seed};
use crate::memory::{Arena, Line, Placement, Plot, hint};
use crate::types::{Imsi, Key, Node, Stamp};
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
/// hashbrown puts the control octets after the buckets.
const CONTROL: usize = BUCKETS * size_of::<Slot>();
const STRIDE: usize = CONTROL + BUCKETS + 64;

pub const PROFILE_BITS: u32 = 22;

/// An entry of either table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Slot {
    pub id: u64,
    /// The id of the record's entry in the other table, or 0.
    pub link: u64,
    pub stamp: Stamp,
    /// The node of the temporary identity, be that `id` or `link`.
    pub node: Node,
    pub(super) profile_and_peer: u32,
    /// The device; or under a TLLI, the cell.
    pub detail: u64,
}

impl Slot {
    /// No key's entry.
    pub const VACANT: Self =
        Self { id: 0, link: 0, stamp: 0, node: Node::ANY, profile_and_peer: 0, detail: 0 };

    pub fn new(key: Key) -> Self {
        Self { id: key.id, node: key.node, ..Self::VACANT }
    }

    #[inline]
    fn key_of(&self, id: u64) -> Key {
        let key = Key { id, node: self.node };
        if key.is_imsi() { Key { id, node: Node::ANY } } else { key }
    }

    #[inline]
    pub fn key(&self) -> Key {
        self.key_of(self.id)
    }

    #[inline]
    pub fn linked(&self) -> Option<Key> {
        (self.link != 0).then(|| self.key_of(self.link))
    }

    /// For an IMSI's entry.
    pub fn set_temporary(&mut self, temporary: Option<Key>) {
        (self.link, self.node) = temporary.map_or((0, Node::ANY), |key| (key.id, key.node));
    }

    #[inline]
    pub fn imsi(&self) -> Option<Imsi> {
        self.key().as_imsi().or_else(|| self.linked()?.as_imsi())
    }

    #[inline]
    pub fn temporary(&self) -> Option<Key> {
        if self.key().is_imsi() { self.linked() } else { Some(self.key()) }
    }

    /// Whether it only repeats an IMSI's entry.
    #[inline]
    pub fn is_copy(&self) -> bool {
        self.link != 0 && !self.key().is_imsi()
    }

    /// The lines of all but `detail`, which a Gb answer does not read.
    #[inline(always)]
    pub fn probed_lines(&self) -> [Line<'_>; 2] {
        [Line::of(&self.id), Line::of(&self.profile_and_peer)]
    }

    #[inline]
    pub fn profile(&self) -> u32 {
        self.profile_and_peer & ((1 << PROFILE_BITS) - 1)
    }

    #[inline]
    pub fn peer(&self) -> Peer {
        Peer::from_index(self.profile_and_peer >> PROFILE_BITS)
    }

    #[inline]
    pub fn set_profile(&mut self, profile: u32, peer: Peer) {
        self.profile_and_peer = profile | (peer.index() as u32) << PROFILE_BITS;
    }
}

pub struct Table {
    segments: Box<[HashTable<Slot, Plot>]>,
    arena: Arc<Arena>,
    seed: Seed,
    spare: Vec<Slot>,
    /// How often each segment has been rebuilt, which moves its entries.
    rebuilds: Box<[u32]>,
    /// Whether a segment starts small and doubles. It then touches fewer pages, but cannot be prefetched.
    pub is_thrifty: bool,
    len: usize,
    limit: usize,
    by_peer: Box<[u32; Peer::COUNT]>,
    heaviest: Peer,
}

impl Table {
    pub fn new(limit: usize, seed: Seed, placement: Placement) -> io::Result<Self> {
        let (arena, plots) = Arena::with_plots(limit.div_ceil(SEGMENT_LOAD), STRIDE, placement)?;
        let segments: Box<[_]> = plots.into_iter().map(HashTable::new_in).collect();
        Ok(Self {
            rebuilds: vec![0; segments.len()].into(),
            is_thrifty: false,
            segments,
            arena,
            seed,
            spare: Vec::with_capacity(SEGMENT_CAPACITY),
            len: 0,
            limit,
            by_peer: Box::new([0; _]),
            heaviest: Peer::CONTROL,
        })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// The peer that held the most entries when it last wrote one.
    pub fn heaviest(&self) -> Peer {
        self.heaviest
    }

    pub fn held_by(&self, peer: Peer) -> usize {
        self.by_peer[peer.index()] as usize
    }

    pub fn arena(&self) -> &Arc<Arena> {
        &self.arena
    }

    pub fn segment_count(&self) -> usize {
        self.segments.len()
    }

    pub fn segment(&self, index: usize) -> &HashTable<Slot, Plot> {
        &self.segments[index]
    }

    #[inline(always)]
    pub fn segment_of(&self, hash: Hash) -> usize {
        hash.place(self.segments.len())
    }

    /// The segment, and the offset in the arena of the control octets that a lookup starts with.
    #[inline(always)]
    fn first_group(&self, hash: Hash) -> (usize, usize) {
        let segment = self.segment_of(hash);
        (segment, segment * STRIDE + CONTROL + hash.0 as usize % BUCKETS)
    }

    /// Asks for the lines of [`Self::control_span`], without its checks.
    #[inline(always)]
    pub fn hint_control(&self, hash: Hash) {
        let (segment, group) = self.first_group(hash);
        hint(self.segments.as_ptr().wrapping_add(segment));
        hint(self.arena.address(group));
        hint(self.arena.address(group + 2 * GROUP - 1));
    }

    /// Asks for every entry with the hash's tag, for when the first was another key's.
    #[cold]
    pub fn hint_all(&self, hash: Hash) {
        let slots = self.segments[self.segment_of(hash)].iter_hash(hash.0);
        slots.flat_map(Slot::probed_lines).for_each(Line::hint);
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
                let end = segment * STRIDE + CONTROL - free.unwrap_or(0) * size_of::<Slot>();
                (None, [self.arena.line(end - size_of::<Slot>()), self.arena.line(end - 1)])
            }
        }
    }

    #[inline(always)]
    pub fn find(&self, hash: Hash, matches: impl Fn(&Slot) -> bool) -> Option<&Slot> {
        self.segments[self.segment_of(hash)].find(hash.0, matches)
    }

    #[inline]
    pub fn get(&self, key: Key, hash: Hash) -> Option<Slot> {
        self.find(hash, |slot| slot.key() == key).copied()
    }

    /// The entries of one id, at whatever node.
    #[inline]
    pub fn siblings(&self, id: u64, hash: Hash) -> impl Iterator<Item = &Slot> {
        self.segments[self.segment_of(hash)].iter_hash(hash.0).filter(move |slot| slot.id == id)
    }

    pub fn segment_is_full(&self, hash: Hash) -> bool {
        self.segments[self.segment_of(hash)].len() == SEGMENT_CAPACITY
    }

    #[inline]
    pub fn has_room(&self, hash: Hash) -> bool {
        self.len < self.limit && !self.segment_is_full(hash)
    }

    /// Replaces the entry of the slot's key, and gives the old one. A new key needs room in its segment.
    #[inline]
    pub fn put(&mut self, hash: Hash, slot: Slot) -> Option<Slot> {
        let (index, key) = (self.segment_of(hash), slot.key());
        let Some(place) = self.segments[index].find_mut(hash.0, |other| other.key() == key) else {
            self.insert(hash, slot);
            return None;
        };
        let old = std::mem::replace(place, slot);
        self.count(slot.peer());
        self.by_peer[old.peer().index()] -= 1;
        Some(old)
    }

    #[inline]
    fn count(&mut self, peer: Peer) {
        self.by_peer[peer.index()] += 1;
        if self.held_by(peer) > self.held_by(self.heaviest) {
            self.heaviest = peer;
        }
    }

    /// Adds an entry whose key is absent, and whose segment has room.
    #[inline]
    pub fn insert(&mut self, hash: Hash, slot: Slot) {
        self.count(slot.peer());
        let index = self.segment_of(hash);
        if self.segments[index].len() == self.segments[index].capacity() {
            self.rebuild(index);
        }
        self.segments[index].insert_unique(hash.0, slot, |slot| self.seed.hash(slot.id).0);
        self.len += 1;
    }

    /// Clears a segment's tombstones, and gives it its size.
    #[cold]
    pub fn rebuild(&mut self, index: usize) {
        let (segment, rehash) =
            (&mut self.segments[index], |slot: &Slot| self.seed.hash(slot.id).0);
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
            self.segments[index].find_entry(hash.0, |slot| slot.key() == key).ok()?.remove();
        self.len -= 1;
        self.by_peer[slot.peer().index()] -= 1;
        Some(slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::System;

    fn key(number: u64) -> Key {
        Key::temporary(System::Eps, number, Node(1))
    }

    #[test]
    fn churn_at_the_limit_stays_within_the_mapping() {
        for is_thrifty in [false, true] {
            let seed = Seed::fixed(1);
            let mut table = Table::new(SEGMENT_LOAD, seed, Placement::default()).unwrap();
            table.is_thrifty = is_thrifty;
            for number in 0..40_000 {
                if let Some(old) = u64::checked_sub(number, SEGMENT_LOAD as u64).map(key) {
                    assert!(table.remove(old, seed.hash(old.id)).is_some());
                }
                assert_eq!(table.put(seed.hash(key(number).id), Slot::new(key(number))), None);
                if number == 100 {
                    assert_eq!(
                        table.segment(0).num_buckets(),
                        if is_thrifty { 128 } else { BUCKETS }
                    );
                }
            }
            assert_eq!((table.len(), table.segment(0).num_buckets()), (SEGMENT_LOAD, BUCKETS));
        }
    }

    #[test]
    fn entries_lie_where_the_prefetch_expects_them() {
        let seed = Seed::fixed(1);
        let mut table = Table::new(3 * SEGMENT_LOAD, seed, Placement::default()).unwrap();
        for (key, hash) in (0..20).map(|number| (key(number), seed.hash(key(number).id))) {
            table.put(hash, Slot::new(key));
            let segment = table.segment_of(hash);
            let bucket =
                table.segment(segment).find_bucket_index(hash.0, |slot| slot.id == key.id).unwrap();
            let expected =
                table.arena.address(segment * STRIDE + CONTROL - (bucket + 1) * size_of::<Slot>());
            assert_eq!(
                std::ptr::from_ref(table.find(hash, |slot| slot.id == key.id).unwrap()).cast(),
                expected
            );
        }
    }
}

//! The table of TLLIs, in buckets of one cache line, so that most answers read a single line.
//!
//! An entry lies in the bucket that its hash names, or in the next one of its segment that had room.
//! Stamps and cells, which an answer does not read, lie in a second array. There are no tombstones,
//! and an entry moves only when it is written.

use super::bucket::{Bucket, NO_IMSI, WAYS, packed};
use super::hash::{Hash, Seed};
use super::peer::Peer;
use super::segments::{Segments, Shares};
use super::slot::Slot;
use crate::memory::{Placement, ZeroedBlocks, hint};
use crate::types::{Key, Node, Stamp, System};
use smallvec::SmallVec;
use std::io;

const SEGMENT_BUCKETS: usize = 2048;
pub const SEGMENT_WAYS: usize = SEGMENT_BUCKETS * WAYS;
/// The mean of a full table. Five in six entries are then in their first bucket. Churn lowers that
/// toward a half among entries that are never written again.
const SEGMENT_LOAD: usize = SEGMENT_WAYS / 100 * 73;
/// Ten standard deviations above that.
const SEGMENT_CAPACITY: usize = SEGMENT_LOAD + 10 * SEGMENT_LOAD.isqrt();

/// A bucket's number, and a way in it.
type Place = (usize, usize);

pub struct TlliTable {
    buckets: ZeroedBlocks<64>,
    /// The stamp and the cell of each way.
    details: ZeroedBlocks<16>,
    lens: Box<[u32]>,
    /// The buckets that hashes are spread over: all, unless the table is thrifty.
    spread: usize,
    seed: Seed,
    shares: Shares,
}

impl TlliTable {
    pub fn new(limit: usize, seed: Seed, placement: Placement) -> io::Result<Self> {
        let segments = limit.div_ceil(SEGMENT_LOAD);
        Ok(Self {
            buckets: ZeroedBlocks::new(segments * SEGMENT_BUCKETS, placement)?,
            details: ZeroedBlocks::new(segments * SEGMENT_WAYS, placement)?,
            lens: vec![0; segments].into(),
            spread: segments * SEGMENT_BUCKETS,
            seed,
            shares: Shares::new(limit),
        })
    }

    /// An empty table starts in one segment and doubles. It then touches fewer pages, but pauses as it grows.
    pub fn be_thrifty(&mut self) {
        if self.shares.len() == 0 {
            self.spread = SEGMENT_BUCKETS;
        }
    }

    pub fn octets(&self) -> usize {
        self.buckets.octets() + self.details.octets()
    }

    /// Changes when the table grows, which moves its entries.
    pub fn rebuilds(&self) -> u32 {
        (self.spread / SEGMENT_BUCKETS) as u32
    }

    #[inline(always)]
    pub fn home(&self, hash: Hash) -> usize {
        self.homes()(hash)
    }

    /// [`Self::home`], for a loop that need not load the table's size again.
    #[inline(always)]
    pub fn homes(&self) -> impl Fn(Hash) -> usize + use<> {
        let spread = self.spread as u128;
        // The owner's bits of the hash are too low to count here.
        move |hash| ((u128::from(hash.0) * spread) >> 64) as usize
    }

    #[inline(always)]
    pub fn bucket(&self, number: usize) -> Bucket<&[u8; 64]> {
        Bucket(&self.buckets[number])
    }

    #[inline(always)]
    pub fn buckets(&self) -> &[[u8; 64]] {
        &self.buckets
    }

    /// Asks for the lines that a write is likely to touch.
    #[inline(always)]
    pub fn hint(&self, hash: Hash) {
        let home = self.home(hash);
        hint(self.buckets.as_ptr().wrapping_add(home));
        hint(self.buckets.as_ptr().wrapping_add(home + 1));
        hint(self.details.as_ptr().wrapping_add(home * WAYS));
        hint(self.details.as_ptr().wrapping_add(home * WAYS + WAYS - 1));
    }

    /// The buckets from a hash's first, once round its segment.
    #[inline(always)]
    fn round(&self, hash: Hash) -> impl Iterator<Item = usize> + use<> {
        let home = self.home(hash);
        let first = home - home % SEGMENT_BUCKETS;
        (home..home + SEGMENT_BUCKETS).map(move |number| first + number % SEGMENT_BUCKETS)
    }

    /// Hands `each` the places of a TLLI's entries, at whatever node, until it gives something.
    #[inline(always)]
    pub fn find_map<T>(
        &self,
        tlli: u32,
        hash: Hash,
        mut each: impl FnMut(Place, Node) -> Option<T>,
    ) -> Option<T> {
        for number in self.round(hash) {
            let bucket = self.bucket(number);
            for way in 0..WAYS {
                if bucket.key(way) as u32 == tlli
                    && !bucket.is_free(way)
                    && let Some(found) = each((number, way), Node((bucket.key(way) >> 32) as u32))
                {
                    return Some(found);
                }
            }
            if !bucket.overflows() {
                break;
            }
        }
        None
    }

    #[inline(always)]
    fn place_of(&self, key: Key, hash: Hash) -> Option<Place> {
        self.find_map(key.id() as u32, hash, |place, node| (node == key.node).then_some(place))
    }

    /// The place of a key's entry, if its TLLI has no other.
    #[inline(always)]
    pub fn sole_place_of(&self, key: Key, hash: Hash) -> Option<Place> {
        let mut own = None;
        let other = self.find_map(key.id() as u32, hash, |place, node| {
            own = Some(place);
            (node != key.node).then_some(())
        });
        own.filter(|_| other.is_none())
    }

    #[inline(always)]
    fn detail(&self, (number, way): Place) -> [u64; 2] {
        let detail = u128::from_le_bytes(self.details[number * WAYS + way]);
        [detail as u64, (detail >> 64) as u64]
    }

    #[inline(always)]
    pub fn stamp(&self, place: Place) -> Stamp {
        self.detail(place)[0]
    }

    #[inline(always)]
    pub fn slot(&self, (number, way): Place) -> Slot {
        let bucket = self.bucket(number);
        let (key, link) = (bucket.key(way), bucket.link(way));
        let mut slot =
            Slot::new(Key::temporary(System::Gprs, key & 0xffff_ffff, Node((key >> 32) as u32)));
        [slot.stamp, slot.detail] = self.detail((number, way));
        slot.link = if link == NO_IMSI { 0 } else { link };
        slot.profile_and_peer = bucket.profile_and_peer(way);
        slot
    }

    /// Hands `each` the entries of one TLLI, at whatever node.
    #[inline(always)]
    pub fn for_each_sibling(&self, key: Key, hash: Hash, mut each: impl FnMut(Slot)) {
        self.find_map(key.id() as u32, hash, |place, _| {
            each(self.slot(place));
            None::<()>
        });
    }

    #[inline]
    pub fn siblings(&self, key: Key, hash: Hash) -> SmallVec<[Slot; 2]> {
        let mut siblings = SmallVec::new();
        self.for_each_sibling(key, hash, |slot| siblings.push(slot));
        siblings
    }

    pub fn segment_is_empty(&self, segment: usize) -> bool {
        self.lens[segment] == 0
    }

    /// The entry in one of a segment's [`SEGMENT_WAYS`].
    #[inline]
    pub fn at(&self, segment: usize, way: usize) -> Option<Slot> {
        let place = (segment * SEGMENT_BUCKETS + way / WAYS, way % WAYS);
        (way < SEGMENT_WAYS && !self.bucket(place.0).is_free(place.1)).then(|| self.slot(place))
    }

    /// Replaces the entry of the slot's key, and gives the old one. A new key needs room in its segment.
    #[inline]
    pub fn put(&mut self, hash: Hash, slot: Slot) -> Option<Slot> {
        let Some(place) = self.place_of(slot.key(), hash) else {
            self.insert(hash, slot);
            return None;
        };
        let old = self.slot(place);
        self.replace(hash, place, old.peer(), slot);
        Some(old)
    }

    /// Replaces the entry of the slot's key, which is at `place` and has counted toward `old_peer`.
    #[inline(always)]
    pub fn replace(&mut self, hash: Hash, place: Place, old_peer: Peer, slot: Slot) {
        if place.0 == self.home(hash) {
            self.write(place, Some(&slot));
        } else {
            // There may be room nearer to its first bucket by now.
            self.vacate(hash, place);
            self.occupy(hash, &slot);
        }
        if slot.peer() != old_peer {
            self.shares.remove(old_peer);
            self.shares.add(slot.peer());
        }
    }

    /// Adds an entry whose key is absent, and whose segment has room.
    #[inline]
    pub fn insert(&mut self, hash: Hash, slot: Slot) {
        self.shares.add(slot.peer());
        self.occupy(hash, &slot);
        if self.spread < self.buckets.len()
            && self.shares.len() > self.spread / SEGMENT_BUCKETS * SEGMENT_LOAD
        {
            self.grow();
        }
    }

    pub fn remove(&mut self, key: Key, hash: Hash) -> Option<Slot> {
        let place = self.place_of(key, hash)?;
        let slot = self.slot(place);
        self.vacate(hash, place);
        self.shares.remove(slot.peer());
        Some(slot)
    }

    fn occupy(&mut self, hash: Hash, slot: &Slot) {
        for number in self.round(hash) {
            if let Some(way) = (0..WAYS).find(|&way| self.bucket(number).is_free(way)) {
                self.lens[number / SEGMENT_BUCKETS] += 1;
                return self.write((number, way), Some(slot));
            }
            Bucket(&mut self.buckets[number]).count_overflow(1);
        }
    }

    fn vacate(&mut self, hash: Hash, place: Place) {
        for number in self.round(hash).take_while(|&number| number != place.0) {
            Bucket(&mut self.buckets[number]).count_overflow(-1);
        }
        self.lens[place.0 / SEGMENT_BUCKETS] -= 1;
        self.write(place, None);
    }

    #[inline(always)]
    fn write(&mut self, (number, way): Place, slot: Option<&Slot>) {
        let mut bucket = Bucket(&mut self.buckets[number]);
        let details = &mut self.details[number * WAYS..][..WAYS];
        match slot {
            Some(slot) => {
                bucket.set(way, packed(slot.key()), slot.link.max(NO_IMSI), slot.profile_and_peer);
                details[way] =
                    (u128::from(slot.detail) << 64 | u128::from(slot.stamp)).to_le_bytes();
            }
            None => bucket.set(way, 0, 0, 0),
        }
        let stamp = |way: usize| {
            if bucket.is_free(way) { Stamp::MAX } else { u128::from_le_bytes(details[way]) as u64 }
        };
        bucket.set_oldest(stamp(0).min(stamp(1)).min(stamp(2)));
    }

    #[cold]
    fn grow(&mut self) {
        let slots: Vec<Slot> =
            (0..self.segment_count()).flat_map(|segment| self.slots(segment)).collect();
        self.buckets[..self.spread].fill([0; _]);
        self.lens.fill(0);
        self.spread = (2 * self.spread).min(self.buckets.len());
        for slot in &slots {
            self.occupy(self.seed.of_key(slot.key()), slot);
        }
    }
}

impl Segments for TlliTable {
    fn shares(&self) -> &Shares {
        &self.shares
    }

    fn segment_count(&self) -> usize {
        self.lens.len()
    }

    #[inline]
    fn segment_of(&self, hash: Hash) -> usize {
        self.home(hash) / SEGMENT_BUCKETS
    }

    #[inline]
    fn segment_is_full(&self, hash: Hash) -> bool {
        self.lens[self.segment_of(hash)] as usize >= SEGMENT_CAPACITY
    }

    #[inline]
    fn get(&self, key: Key, hash: Hash) -> Option<Slot> {
        self.place_of(key, hash).map(|place| self.slot(place))
    }

    fn slots(&self, segment: usize) -> impl Iterator<Item = Slot> {
        let ways = if self.segment_is_empty(segment) { 0 } else { SEGMENT_WAYS };
        (0..ways).filter_map(move |way| self.at(segment, way))
    }
}

#[cfg(test)]
mod tests {
    use super::super::bucket::Horizon;
    use super::*;
    use std::collections::BTreeMap;

    #[test]
    fn it_agrees_with_the_standard_map_through_growth_and_churn_at_its_limit() {
        for is_thrifty in [false, true] {
            let (seed, limit, mut random) =
                (Seed::fixed(1), 3 * SEGMENT_LOAD, fastrand::Rng::with_seed(1));
            let mut table = TlliTable::new(limit, seed, Placement::default()).unwrap();
            if is_thrifty {
                table.be_thrifty();
            }
            let mut map = BTreeMap::new();
            for _ in 0..150_000 {
                let key =
                    Key::temporary(System::Gprs, random.u64(..limit as u64), Node(random.u32(..2)));
                let (hash, mut slot) = (seed.of_key(key), Slot::new(key));
                (slot.link, slot.stamp, slot.detail) =
                    (random.u64(..2) << 60, random.u64(..1 << 45), random.u64(..));
                if map.len() == limit || random.u8(..4) == 0 {
                    assert_eq!(table.remove(key, hash), map.remove(&key));
                } else {
                    assert_eq!(table.put(hash, slot), map.insert(key, slot));
                }
            }

            let mut listed: Vec<_> = (0..3).flat_map(|segment| table.slots(segment)).collect();
            listed.sort_by_key(Slot::key);
            assert!(listed.iter().eq(map.values()) && table.shares.len() == map.len());
            let mut at_home = 0;
            for (&key, slot) in &map {
                let (number, _) = table.place_of(key, seed.of_key(key)).unwrap();
                assert!(!table.bucket(number).is_all_after(Horizon::new(slot.stamp)));
                at_home += usize::from(number == table.home(seed.of_key(key)));
            }
            assert!(at_home > map.len() / 2, "{at_home} of {}", map.len());
        }
    }
}

//! The capability store: equal octets are held once, under a budget, by all workers together.

use super::hash::fold;
use super::peer::Peer;
use crate::memory::{CrcOfRun, Line};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::{fmt, ops::Deref};

const STRIPES: usize = 256;
/// What a blob costs beyond its octets: its header, and its entry in the store.
const OVERHEAD: usize = 160;

/// The octets of one capability. A clone shares them, and the last drop frees them.
#[derive(Clone)]
pub struct Blob(Arc<Stored>);

struct Stored {
    octets: Box<[u8]>,
    hash: u64,
    crc: CrcOfRun,
    id: u64,
    peer: Peer,
    ledger: Arc<Ledger>,
}

impl Blob {
    /// A number that no other blob of this store has, ever.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// What a clone and a comparison read, apart from the octets.
    #[inline(always)]
    pub fn lines(&self) -> [Line<'_>; 2] {
        Line::shared(&self.0)
    }

    #[inline]
    pub fn crc(&self) -> CrcOfRun {
        self.0.crc
    }

    /// A hash of the octets, seeded by the store.
    #[inline]
    pub fn content_hash(&self) -> u64 {
        self.0.hash
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0.octets
    }
}

impl PartialEq for Blob {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || **self == **other
    }
}

impl Eq for Blob {}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Blob({})", hex::encode(&**self))
    }
}

impl Drop for Stored {
    fn drop(&mut self) {
        let cost = self.octets.len() + OVERHEAD;
        self.ledger.octets.fetch_sub(cost, Relaxed);
        self.ledger.by_peer[self.peer.index()].fetch_sub(cost, Relaxed);
        self.ledger.blobs.fetch_sub(1, Relaxed);
    }
}

struct Ledger {
    octets: AtomicUsize,
    blobs: AtomicUsize,
    by_peer: [AtomicUsize; Peer::COUNT],
}

/// The budget leaves no room for another distinct capability.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the capability store is full; raise limits.capability_memory_mb")]
pub struct StoreFull;

/// A blob's hash, and a way to it that does not keep it.
type Trace = (u64, Weak<Stored>);
type Stripe = HashTable<Trace>;

/// All distinct capabilities of the process.
pub struct Store {
    stripes: Box<[Mutex<Stripe>]>,
    ledger: Arc<Ledger>,
    budget: usize,
    hasher: RandomState,
    next_id: AtomicU64,
}

impl Store {
    /// A store that holds up to `budget` octets.
    pub fn new(budget: usize) -> Self {
        let zero = || AtomicUsize::new(0);
        Self {
            stripes: (0..STRIPES).map(|_| Mutex::default()).collect(),
            ledger: Arc::new(Ledger {
                octets: zero(),
                blobs: zero(),
                by_peer: std::array::from_fn(|_| zero()),
            }),
            budget,
            hasher: RandomState::default(),
            next_id: AtomicU64::new(1),
        }
    }

    pub fn octets(&self) -> usize {
        self.ledger.octets.load(Relaxed)
    }

    pub fn distinct(&self) -> usize {
        self.ledger.blobs.load(Relaxed)
    }

    pub fn budget(&self) -> usize {
        self.budget
    }

    /// Whether `peer` should make room before it is refused.
    pub(super) fn is_tight_for(&self, peer: Peer) -> bool {
        self.octets() > self.limit_for(peer) - self.budget / 16
    }

    /// The last quarter of the budget is kept for peers that hold little of it.
    fn limit_for(&self, peer: Peer) -> usize {
        let held = self.ledger.by_peer[peer.index()].load(Relaxed);
        if peer != Peer::CONTROL && held > self.budget / 16 {
            self.budget / 4 * 3
        } else {
            self.budget
        }
    }

    /// The blob of these octets, for the control plane. It may wait for a lock.
    pub fn intern(&self, octets: &[u8]) -> Result<Blob, StoreFull> {
        let hash = self.hash(octets);
        let stripe = self.stripe(hash).lock().unwrap_or_else(PoisonError::into_inner);
        self.find_or_add(Some(stripe), hash, octets, Peer::CONTROL)
    }

    #[inline]
    fn hash(&self, octets: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(octets);
        hasher.finish()
    }

    fn stripe(&self, hash: u64) -> &Mutex<Stripe> {
        &self.stripes[(hash >> 32) as usize % STRIPES]
    }

    fn find_or_add(
        &self,
        stripe: Option<MutexGuard<'_, Stripe>>,
        hash: u64,
        octets: &[u8],
        peer: Peer,
    ) -> Result<Blob, StoreFull> {
        let known = stripe.as_ref().and_then(|stripe| {
            stripe.iter_hash(hash).find_map(|entry| revive(entry, hash, octets))
        });
        if let Some(blob) = known {
            return Ok(blob);
        }
        let cost = octets.len() + OVERHEAD;
        if self.octets() + cost > self.limit_for(peer) {
            return Err(StoreFull);
        }
        self.ledger.octets.fetch_add(cost, Relaxed);
        self.ledger.by_peer[peer.index()].fetch_add(cost, Relaxed);
        self.ledger.blobs.fetch_add(1, Relaxed);
        let id = self.next_id.fetch_add(1, Relaxed);
        let stored = Arc::new(Stored {
            octets: octets.into(),
            hash,
            crc: CrcOfRun::new(octets),
            id,
            peer,
            ledger: self.ledger.clone(),
        });
        if let Some(mut stripe) = stripe {
            if stripe.len() == stripe.capacity() {
                stripe.retain(|(_, weak)| weak.strong_count() > 0);
                let room = stripe.len() / 4 + 1;
                stripe.reserve(room, |entry| entry.0);
            }
            stripe.insert_unique(hash, (hash, Arc::downgrade(&stored)), |entry| entry.0);
        }
        Ok(Blob(stored))
    }
}

#[inline]
fn revive(entry: &Trace, hash: u64, octets: &[u8]) -> Option<Blob> {
    (entry.0 == hash).then(|| entry.1.upgrade())?.map(Blob).filter(|blob| **blob == *octets)
}

/// A hash of the length and of words from all over, for a long capability.
fn sample_hash(octets: &[u8]) -> Option<u64> {
    const SAMPLES: usize = 16;
    let words = Some(octets.as_chunks().0).filter(|words| words.len() >= 4 * SAMPLES)?;
    let samples = (0..SAMPLES).map(|at| u64::from_le_bytes(words[at * (words.len() / SAMPLES)]));
    Some(samples.fold(octets.len() as u64, |hash, word| fold(hash ^ word, 0x9e37_79b9_7f4a_7c15)))
}

/// One worker's way into the store. It finds what it has met before without a lock.
pub struct Interner {
    store: Arc<Store>,
    recent: Box<[[Trace; 4]]>,
    /// By a hash of a few octets, which spares most reports the hash of all.
    sampled: Box<[Trace]>,
}

impl Interner {
    pub fn new(store: Arc<Store>, capacity: usize) -> Self {
        let sets = (capacity / 16).clamp(256, 32_768).next_power_of_two();
        let sampled = (0..4 * sets).map(|_| Default::default()).collect();
        Self { store, recent: (0..sets).map(|_| Default::default()).collect(), sampled }
    }

    /// The blob of these octets. If another thread holds the lock, a second copy is made instead.
    pub fn intern(&mut self, octets: &[u8], peer: Peer) -> Result<Blob, StoreFull> {
        let Some(sample) = sample_hash(octets) else { return self.intern_by_hash(octets, peer) };
        let place = sample as usize & (self.sampled.len() - 1);
        if let Some(blob) = revive(&self.sampled[place], sample, octets) {
            return Ok(blob);
        }
        let blob = self.intern_by_hash(octets, peer)?;
        self.sampled[place] = (sample, Arc::downgrade(&blob.0));
        Ok(blob)
    }

    fn intern_by_hash(&mut self, octets: &[u8], peer: Peer) -> Result<Blob, StoreFull> {
        let hash = self.store.hash(octets);
        let mask = self.recent.len() - 1;
        let set = &mut self.recent[hash as usize & mask];
        if let Some(blob) = set.iter().find_map(|entry| revive(entry, hash, octets)) {
            return Ok(blob);
        }
        let stripe = (0..256).find_map(|_| self.store.stripe(hash).try_lock().ok());
        let blob = self.store.find_or_add(stripe, hash, octets, peer)?;
        let free = set.iter().position(|entry| entry.1.strong_count() == 0);
        set[..=free.unwrap_or(3)].rotate_right(1);
        set[0] = (hash, Arc::downgrade(&blob.0));
        Ok(blob)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_octets_are_held_once_and_freed_with_their_last_user() {
        let store = Arc::new(Store::new(1 << 20));
        let from_api = store.intern(&[1; 100]).unwrap();
        let from_wire = Interner::new(store.clone(), 0).intern(&[1; 100], Peer::of(1)).unwrap();
        assert_eq!((from_api.id(), store.distinct()), (from_wire.id(), 1));
        drop((from_api, from_wire));
        assert_eq!((store.octets(), store.distinct()), (0, 0));
    }

    #[test]
    fn one_peer_cannot_fill_the_store() {
        let store = Arc::new(Store::new(1 << 20));
        let mut interner = Interner::new(store.clone(), 0);
        let flood: Vec<_> =
            (0..=255).map_while(|n| interner.intern(&[n; 8000], Peer::of(1)).ok()).collect();
        assert!((90..100).contains(&flood.len()));
        assert!(interner.intern(&[0; 9000], Peer::of(2)).is_ok());
    }
}

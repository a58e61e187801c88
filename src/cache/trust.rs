//! What all workers share about which records may be supplied.

use super::{hash::Hash, profile::Flags};
use crate::memory::SharedWords;
use crate::types::{Reason, Stamp, System};
use crossbeam_utils::CachePadded;
use std::sync::atomic::{
    AtomicBool, AtomicU32, AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};

const BUCKETS: usize = 1 << 20;

/// Doubts and versions of keys, in buckets: a collision costs a miss, never a wrong answer.
pub struct Trust {
    state: CachePadded<State>,
    doubts: Box<[AtomicU64]>,
    versions: Box<[AtomicU32]>,
    /// A bit for each key that the wire marked while state loaded. A collision costs a miss.
    marked: SharedWords,
}

#[derive(Default)]
struct State {
    floor: AtomicU64,
    loading_since: AtomicU64,
    isolated: AtomicBool,
    any_marked: AtomicBool,
    latest_doubt: AtomicU64,
    lost_moves: AtomicU32,
}

impl Trust {
    /// A single worker has no rings, so it loses nothing and reads nothing stale.
    pub fn new(workers: usize, capacity: usize) -> Self {
        let buckets = if workers > 1 { capacity.clamp(1 << 14, BUCKETS) } else { 1 };
        Self {
            state: CachePadded::default(),
            doubts: (0..buckets).map(|_| AtomicU64::new(0)).collect(),
            versions: (0..buckets).map(|_| AtomicU32::new(0)).collect(),
            marked: SharedWords::small((capacity / 8).clamp(1, 1 << 24)),
        }
    }

    /// Records older than `stamp` stay readable, but are not supplied until their capability passes again.
    pub fn distrust_before(&self, stamp: Stamp) {
        self.state.floor.fetch_max(stamp, Release);
    }

    /// While state loads, records older than `since` are not supplied, and a deletion of an absent
    /// record leaves an empty one, so that what is loaded later loses against it.
    pub fn set_loading(&self, since: Option<Stamp>) {
        self.state.loading_since.store(since.unwrap_or(0), Release);
    }

    /// While the group is out of reach, only Gb records that were learned here are supplied.
    pub fn set_isolated(&self, isolated: bool) {
        self.state.isolated.store(isolated, Release);
    }

    pub fn is_loading(&self) -> bool {
        self.loading_since() != 0
    }

    /// Why a record with these marks and this stamp is not supplied now, whoever asks.
    #[inline]
    pub fn withheld(&self, system: System, flags: Flags, stamp: Stamp) -> Option<Reason> {
        if stamp < self.loading_since() {
            Some(Reason::Loading)
        } else if self.is_isolated() && (system != System::Gprs || flags.contains(Flags::FROM_PEER))
        {
            Some(Reason::GroupUnreachable)
        } else if flags.contains(Flags::DETACHED) {
            Some(Reason::Detach)
        } else {
            (flags.intersects(Flags::WITHHELD) || stamp < self.floor())
                .then_some(Reason::Unconfirmed)
        }
    }

    /// A phone has left its connection by a path switch, and no worker can tell which connection.
    pub fn lose_move(&self) {
        self.state.lost_moves.fetch_add(1, Relaxed);
    }

    #[inline]
    pub fn lost_moves(&self) -> u32 {
        self.state.lost_moves.load(Relaxed)
    }

    pub(super) fn floor(&self) -> Stamp {
        self.state.floor.load(Acquire)
    }

    pub(super) fn loading_since(&self) -> Stamp {
        self.state.loading_since.load(Acquire)
    }

    pub(super) fn is_isolated(&self) -> bool {
        self.state.isolated.load(Acquire)
    }

    fn marked_bit(&self, hash: Hash) -> (&AtomicU64, u64) {
        let bit = hash.place(self.marked.len()) * 64 + hash.0 as usize % 64;
        (&self.marked[bit / 64], 1 << (bit % 64))
    }

    /// The wire has taken something away under this key, whose record may be still to load.
    pub(super) fn mark_while_loading(&self, hash: Hash) {
        let (word, bit) = self.marked_bit(hash);
        word.fetch_or(bit, Release);
        if !self.state.any_marked.load(Relaxed) {
            self.state.any_marked.store(true, Release);
        }
    }

    #[inline]
    pub(super) fn was_marked_while_loading(&self, hash: Hash) -> bool {
        self.state.any_marked.load(Acquire) && {
            let (word, bit) = self.marked_bit(hash);
            word.load(Acquire) & bit != 0
        }
    }

    /// A change to this key was lost at `stamp`.
    pub(super) fn doubt(&self, hash: Hash, stamp: Stamp) {
        self.doubts[hash.place(self.doubts.len())].fetch_max(stamp, Release);
        self.state.latest_doubt.fetch_max(stamp, Release);
    }

    pub(super) fn latest_doubt(&self) -> Stamp {
        self.state.latest_doubt.load(Acquire)
    }

    pub(super) fn is_doubted(&self, hash: Hash, stamp: Stamp) -> bool {
        self.doubts[hash.place(self.doubts.len())].load(Acquire) >= stamp
    }

    /// Changes whenever the record does, so that another worker can tell that its copy is stale.
    #[inline]
    pub fn version(&self, hash: Hash) -> u32 {
        self.versions[hash.place(self.versions.len())].load(Relaxed)
    }

    #[inline]
    pub(super) fn changed(&self, hash: Hash) {
        if self.versions.len() > 1 {
            self.versions[hash.place(self.versions.len())].fetch_add(1, Relaxed);
        }
    }
}

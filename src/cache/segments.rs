//! What both tables have in common: segments of bounded size, and each peer's share of the entries.

use super::hash::Hash;
use super::peer::Peer;
use super::slot::Slot;
use crate::types::Key;

pub trait Segments {
    fn shares(&self) -> &Shares;

    fn segment_count(&self) -> usize;

    fn segment_of(&self, hash: Hash) -> usize;

    fn segment_is_full(&self, hash: Hash) -> bool;

    fn slots(&self, segment: usize) -> impl Iterator<Item = Slot>;

    fn get(&self, key: Key, hash: Hash) -> Option<Slot>;

    #[inline]
    fn has_room(&self, hash: Hash) -> bool {
        self.shares().len < self.shares().limit && !self.segment_is_full(hash)
    }
}

/// The number of a table's entries, in all and by peer.
pub struct Shares {
    len: usize,
    limit: usize,
    by_peer: Box<[u32; Peer::COUNT]>,
    heaviest: Peer,
}

impl Shares {
    pub fn new(limit: usize) -> Self {
        Self { len: 0, limit, by_peer: Box::new([0; _]), heaviest: Peer::CONTROL }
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

    #[inline]
    pub fn add(&mut self, peer: Peer) {
        self.len += 1;
        self.by_peer[peer.index()] += 1;
        if self.held_by(peer) > self.held_by(self.heaviest) {
            self.heaviest = peer;
        }
    }

    #[inline]
    pub fn remove(&mut self, peer: Peer) {
        self.len -= 1;
        self.by_peer[peer.index()] -= 1;
    }
}

//! The entries of the two tables.

use super::{peer::Peer, tracking::Tracking};
use crate::types::{Imsi, Key, Node, Stamp, System};

pub const PROFILE_BITS: u32 = 22;
pub const PROFILE: u32 = (1 << PROFILE_BITS) - 1;

/// An entry of the table of records, and the form in which either table's entry is worked on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Slot {
    pub id: u64,
    /// The id of a record's temporary identity or of a TLLI's IMSI; 0 if it has none.
    pub link: u64,
    pub stamp: Stamp,
    /// The node of the temporary identity, be that `id` or `link`; without one, the last that served the phone.
    pub node: Node,
    pub(super) profile_and_peer: u32,
    /// The device; or under a TLLI, the cell.
    pub detail: u64,
    pub tracking: Tracking,
}

impl Slot {
    pub fn new(key: Key) -> Self {
        Self {
            id: key.id,
            node: key.node,
            link: 0,
            stamp: 0,
            profile_and_peer: 0,
            detail: 0,
            tracking: Tracking::default(),
        }
    }

    #[inline(always)]
    fn key_of(&self, id: u64) -> Key {
        let key = Key { id, node: self.node };
        if key.is_temporary() { key } else { Key { id, node: Node::ANY } }
    }

    #[inline(always)]
    pub fn key(&self) -> Key {
        self.key_of(self.id)
    }

    /// The key that journals and scans know a record by.
    pub fn filed_under(&self) -> Key {
        self.linked().filter(|_| self.tracking.is_named()).unwrap_or(self.key())
    }

    #[inline(always)]
    pub fn linked(&self) -> Option<Key> {
        (self.link != 0).then(|| self.key_of(self.link))
    }

    /// For a record.
    pub fn set_temporary(&mut self, temporary: Option<Key>) {
        (self.link, self.node) = temporary.map_or((0, self.node), |key| (key.id, key.node));
        if temporary.is_none() {
            self.tracking.set_named(false);
        }
    }

    #[inline(always)]
    pub fn imsi(&self) -> Option<Imsi> {
        self.key().as_imsi().or_else(|| self.linked()?.as_imsi())
    }

    #[inline(always)]
    pub fn temporary(&self) -> Option<Key> {
        if self.key().is_tlli() { Some(self.key()) } else { self.linked() }
    }

    #[inline(always)]
    pub fn is_gprs(&self) -> bool {
        self.key().system() == System::Gprs
    }

    /// Whether it is a TLLI that only repeats an IMSI's entry.
    #[inline]
    pub fn is_copy(&self) -> bool {
        self.link != 0 && self.key().is_tlli()
    }

    #[inline(always)]
    pub fn device(&self) -> u64 {
        if self.key().is_tlli() { 0 } else { self.detail }
    }

    #[inline(always)]
    pub fn profile(&self) -> u32 {
        self.profile_and_peer & PROFILE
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

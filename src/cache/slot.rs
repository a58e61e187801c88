//! The entries of the two tables.

use super::{peer::Peer, tracking::Tracking};
use crate::memory::Line;
use crate::types::{Imsi, Key, Node, Stamp, System};

pub const PROFILE_BITS: u32 = 22;
const PROFILE: u32 = (1 << PROFILE_BITS) - 1;

/// An entry as a table holds it.
pub trait Stored: Copy {
    fn of(slot: Slot) -> Self;

    fn slot(&self) -> Slot;

    fn key(&self) -> Key;
}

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
    profile_and_peer: u32,
    /// The device; or under a TLLI, the cell.
    pub detail: u64,
    pub tracking: Tracking,
}

impl Slot {
    pub fn new(key: Key) -> Self {
        Self { id: key.id, node: key.node, ..TlliEntry::VACANT.slot() }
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

impl Stored for Slot {
    #[inline(always)]
    fn of(slot: Slot) -> Self {
        slot
    }

    #[inline(always)]
    fn slot(&self) -> Slot {
        *self
    }

    #[inline(always)]
    fn key(&self) -> Key {
        Key { id: self.id, node: Node::ANY }
    }
}

/// A TLLI: a copy of its IMSI's record, or the record itself while the IMSI is unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct TlliEntry {
    pub id: u64,
    pub link: u64,
    pub stamp: Stamp,
    pub node: Node,
    profile_and_peer: u32,
    cell: u64,
}

impl TlliEntry {
    /// No key's entry.
    pub const VACANT: Self =
        Self { id: 0, link: 0, stamp: 0, node: Node::ANY, profile_and_peer: 0, cell: 0 };

    /// The lines of all but the cell, which a Gb answer does not read.
    #[inline(always)]
    pub fn probed_lines(&self) -> [Line<'_>; 2] {
        [Line::of(&self.id), Line::of(&self.profile_and_peer)]
    }

    #[inline(always)]
    pub fn profile(&self) -> u32 {
        self.profile_and_peer & PROFILE
    }
}

impl Stored for TlliEntry {
    #[inline(always)]
    fn of(Slot { id, link, stamp, node, profile_and_peer, detail, .. }: Slot) -> Self {
        Self { id, link, stamp, node, profile_and_peer, cell: detail }
    }

    #[inline(always)]
    fn slot(&self) -> Slot {
        let Self { id, link, stamp, node, profile_and_peer, cell } = *self;
        Slot {
            id,
            link,
            stamp,
            node,
            profile_and_peer,
            detail: cell,
            tracking: Tracking::default(),
        }
    }

    #[inline(always)]
    fn key(&self) -> Key {
        Key { id: self.id, node: self.node }
    }
}

//! A subscriber's record as it leaves and enters the cache, and the journal of its changes.

use super::{Blob, Profile};
use crate::types::{Imsi, Key, Kind, Stamp};
use std::sync::Arc;

/// One subscriber on one system.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// Its IMSI's key, or its temporary identity's where the IMSI is unknown.
    pub key: Key,
    /// The temporary identity of a record that is filed under an IMSI.
    pub link: Option<Key>,
    /// Masked IMEISV on S1 and N2, IMEI or IMEISV on Gb: a digit a nibble, the first highest, `f`
    /// where masked or absent. 0 if unknown.
    pub device: u64,
    /// When it was last written or seen in traffic.
    pub stamp: Stamp,
    pub profile: Arc<Profile>,
}

impl Record {
    pub fn imsi(&self) -> Option<Imsi> {
        self.key.as_imsi()
    }

    pub fn temporary(&self) -> Option<Key> {
        if self.key.is_imsi() { self.link } else { Some(self.key) }
    }
}

/// A write from the control plane.
#[derive(Clone, Debug)]
pub enum Change {
    /// Sets or removes one capability. `key` and `kind` are of one system; the record is made if absent.
    /// A temporary key must be that of a record without an IMSI, or new.
    Set { key: Key, kind: Kind, capability: Option<Blob> },
    /// Sets the IMEISV that the record's phone is known by.
    Device { key: Key, device: u64 },
    /// The core vouches that a temporary identity belongs to an IMSI, in place of its former one.
    Bind { temporary: Key, imsi: Imsi },
    /// Removes a record with all that it holds, if it is older than `before`.
    Remove { key: Key, before: Stamp },
    /// Repeats an [`Entry::Forget`] on records older than `before`.
    Forget { key: Key, realm: Option<u64>, before: Stamp },
    /// Puts a whole record in place, unless a newer one is there.
    ///
    /// From disk, the newer one simply stays. From a peer, a newer one that differs stops being
    /// supplied, since it may be newer only because it was seen in traffic.
    Restore(Record),
}

/// Who caused a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Wire,
    Api,
    /// The state folder. These changes are not journalled again.
    Disk,
    /// Another appliance of the group.
    Peer,
    /// Expiry or eviction.
    Upkeep,
}

/// A change as a worker made it. One key's `Put` and `Remove` entries all come from one worker.
#[derive(Clone, Copy, Debug)]
pub enum Entry<'a> {
    /// The whole of a record, with the fields of [`Record`]. An empty profile is a deletion of its
    /// capabilities. A record that only stays in use is put again four times in its time to live.
    Put { key: Key, link: Option<Key>, device: u64, stamp: Stamp, profile: &'a Arc<Profile> },
    /// The record under `key` is gone.
    Remove { key: Key, stamp: Stamp },
    /// The wire demands a deletion under `key`, known here or not. The worker that saw the frame
    /// writes this before it sends the frame on; the owner's `Put`, with the same stamp, may follow.
    Forget { key: Key, realm: Option<u64>, stamp: Stamp },
}

/// What tells a `Put` that writes from one that only carries the rest of its record along.
#[derive(Clone, Copy, Debug)]
pub struct Context<'a> {
    /// The record's link and profile before, if it existed.
    pub old: Option<(Option<Key>, &'a Profile)>,
    /// A radio capability has just passed, even if it is the one that was held.
    pub taught: bool,
}

/// Where one worker reports its changes. It runs on the packet path: it must not block, make a
/// system call or, in steady state, allocate.
pub trait Journal: Send {
    fn write(&mut self, entry: Entry<'_>, origin: Origin);

    /// Every `Put` comes this way.
    fn write_over(&mut self, entry: Entry<'_>, origin: Origin, _context: Context<'_>) {
        self.write(entry, origin);
    }

    /// Called after each burst that wrote, before its frames are sent or its API call returns.
    fn commit(&mut self) {}
}

/// One of a fixed number of buckets that radio nodes hash to, for sharing out the cache fairly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Peer(u16);

impl Peer {
    pub const COUNT: usize = 1024;
    /// The API, the disk and the group.
    pub const CONTROL: Self = Self(0);

    pub fn of(hash: u64) -> Self {
        Self(1 + (hash % (Self::COUNT as u64 - 1)) as u16)
    }

    #[inline]
    pub(super) fn from_index(index: u32) -> Self {
        Self(index as u16)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}

impl Change {
    /// The key whose owner applies the change.
    pub fn key(&self) -> Key {
        match self {
            Self::Set { key, .. }
            | Self::Device { key, .. }
            | Self::Remove { key, .. }
            | Self::Forget { key, .. } => *key,
            Self::Bind { temporary, imsi } => Key::imsi(temporary.system(), *imsi),
            Self::Restore(record) => record.key,
        }
    }
}

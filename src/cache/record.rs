//! A subscriber's record as it leaves and enters the cache.

use super::{blob::Blob, profile::Profile, tracking::Tracking};
use crate::types::{Imsi, Key, Kind, Stamp};
use std::sync::Arc;

/// One subscriber on one system.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// Its IMSI's key. Without an IMSI it is that of its temporary identity if that was handed out
    /// readably or bound, and otherwise an anonymous one.
    pub key: Key,
    /// The temporary identity of a record that is not filed under it.
    pub link: Option<Key>,
    /// Masked IMEISV on S1 and N2, IMEI or IMEISV on Gb: a digit a nibble, the first highest, `f`
    /// where masked or absent. 0 if unknown.
    pub device: u64,
    /// When it was last written or seen in traffic.
    pub stamp: Stamp,
    pub profile: Arc<Profile>,
    pub tracking: Tracking,
}

impl Record {
    pub fn imsi(&self) -> Option<Imsi> {
        self.key.as_imsi()
    }

    pub fn temporary(&self) -> Option<Key> {
        if self.key.is_temporary() { Some(self.key) } else { self.link }
    }

    /// The record under a key that people know it by; none if it has no identity just now.
    pub fn named(self) -> Option<Self> {
        if self.key.is_anonymous() {
            Some(Self { key: self.link?, link: None, ..self })
        } else {
            Some(self)
        }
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
    /// Repeats a journal's `Forget` on records older than `before`.
    Forget { key: Key, core_pool: Option<u64>, before: Stamp },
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

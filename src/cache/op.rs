//! The operations that travel to a key's owner.
//!
//! A record with an IMSI is written under the IMSI, whose owner sends a copy to the temporary
//! identity's owner. A record without one is written under its temporary identity alone.

use super::{Blob, Flags, Origin, Parts, Peer, Profile};
use crate::types::{Imsi, Key, Kind, Reason, Stamp};
use crate::wire::qmc::QmcVersion;
use std::sync::Arc;

/// What led to an operation. Those that follow from it keep it.
#[derive(Clone, Copy, Debug)]
pub struct Cause {
    pub stamp: Stamp,
    pub origin: Origin,
    pub peer: Peer,
    pub frame: u64,
    pub message: &'static str,
}

impl Cause {
    pub fn without_frame(origin: Origin, stamp: Stamp) -> Self {
        Self { stamp, origin, peer: Peer::CONTROL, frame: 0, message: "" }
    }
}

#[derive(Clone, Debug)]
pub struct Op {
    pub key: Key,
    pub cause: Cause,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub enum Action {
    Update(Update),
    Mark(Mark),
    Remove {
        before: Stamp,
    },
    /// The fields of a [`super::Record`].
    Restore {
        link: Option<Key>,
        device: u64,
        profile: Carried,
    },
    Qmc {
        change: QmcChange,
        value: Blob,
    },
    /// To a temporary identity: what its IMSI's entry now says.
    Copy {
        imsi: Imsi,
        detail: u64,
        profile: Carried,
    },
    /// To a temporary identity: it no longer names this IMSI.
    Drop {
        imsi: Imsi,
    },
    /// To an IMSI: its copy was seen in use.
    Touch {
        temporary: Key,
    },
}

/// A profile on its way to an entry.
#[derive(Clone, Debug)]
pub enum Carried {
    /// Within a shard: its number, which counts as in use until it arrives.
    Here(u32),
    Shared(Arc<Profile>),
}

#[derive(Clone, Copy, Debug)]
pub enum QmcChange {
    Activate(QmcVersion),
    Deactivate,
}

/// What a message shows of the phone that it concerns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Evidence {
    pub imsi: Option<Imsi>,
    /// 0 if unknown.
    pub device: u64,
    pub security: Option<u64>,
    pub realm: Option<u64>,
    /// Whether the identity is unique within `realm`, so that it may come from another core node.
    pub roams: bool,
}

/// Whether what the record holds outlives an update.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Basis {
    /// It does, unless the evidence is against it.
    #[default]
    Continued,
    /// It does if the evidence proves the same phone.
    Claimed,
    /// It does not.
    Fresh,
}

/// The temporary identity that goes with an update.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Link {
    #[default]
    Unknown,
    /// The phone came with this one.
    Uses(Key),
    /// The core gave it this one.
    Given(Key),
}

#[derive(Clone, Debug, Default)]
pub struct Update {
    pub basis: Basis,
    pub link: Link,
    /// The realm of a given identity, where it is not that of the evidence.
    pub realm: Option<u64>,
    pub evidence: Evidence,
    /// Each replaces the part that is held.
    pub parts: Parts,
    /// A bit for each part that is removed.
    pub clear: u8,
    pub set: Flags,
    pub unset: Flags,
    /// On Gb; 0 if unknown.
    pub cell: u64,
}

impl Update {
    pub fn has_content(&self) -> bool {
        self.parts.iter().any(Option::is_some)
    }
}

/// A change that only takes away, and so is safe on anybody's word.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    /// Deletes the capabilities, for this reason.
    pub forget: Option<Reason>,
    pub set: Flags,
    pub unset: Flags,
    /// Parts the IMSI from its temporary identity.
    pub unlink: bool,
    /// Leaves out temporary identities of another realm.
    pub realm: Option<u64>,
    /// Leaves out entries that are not older.
    pub before: Stamp,
    /// The temporary identity whose owner has passed the mark on, and has reported any deletion.
    pub via: Option<Key>,
}

impl Mark {
    pub const fn flags(set: Flags, unset: Flags) -> Self {
        Self { forget: None, set, unset, unlink: false, realm: None, before: Stamp::MAX, via: None }
    }

    pub const fn forget(reason: Reason) -> Self {
        Self { forget: Some(reason), ..Self::flags(Flags::empty(), Flags::empty()) }
    }

    /// A temporary identity may have been handed out unseen.
    pub const BLIND: Self = Self::flags(Flags::BLIND, Flags::SHOWN);
    /// The IMSI's temporary identity is no longer followed.
    pub const UNLINK: Self = Self { unlink: true, ..Self::BLIND };
}

/// Something that a shard did, or refused to do, to one capability.
pub struct Report<'a> {
    pub deleted: bool,
    pub reason: Reason,
    pub kind: Kind,
    pub imsi: Option<Imsi>,
    pub temporary: Option<Key>,
    pub cause: &'a Cause,
}

/// Where a shard's work goes on.
pub trait Effects {
    /// Passes an operation to its key's owner, which may be this shard, later.
    fn send(&mut self, op: Op);

    fn report(&mut self, report: Report<'_>);
}

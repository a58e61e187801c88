//! The operations that travel to a record's owner.

use super::aliases::Alias;
use super::hash::{Hash, Locator, Seed};
use super::peer::Peer;
use super::profile::{Flags, Parts, Profile};
use super::record::{Change, Origin, Record};
use super::tracking::{Track, Tracking};
use crate::types::{Area, Imsi, Key, Kind, Reason, Stamp};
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
pub struct RecordCommand {
    pub key: Key,
    pub cause: Cause,
    pub action: Action,
    pub route: Route,
}

/// Which worker takes an operation. One under an S-TMSI goes on to the records that hold it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Owner,
    Holder(Locator),
    /// Back to the key's owner: no other worker's record holds it.
    NoHolder,
}

impl RecordCommand {
    #[inline(always)]
    pub fn new(key: Key, cause: Cause, action: Action) -> Self {
        Self { key, cause, action, route: Route::Owner }
    }

    /// The hash that names its worker, and the place of its entry.
    #[inline(always)]
    pub fn hash(&self, seed: &Seed) -> Hash {
        match self.route {
            Route::Holder(locator) => seed.of_locator(locator),
            Route::Owner | Route::NoHolder => seed.of_key(self.key),
        }
    }

    /// The operation for a change that is applied at `now`.
    pub fn of_change(change: &Change, origin: Origin, now: Stamp) -> Self {
        let key = change.key();
        let past = |stamp: Stamp| {
            if origin == Origin::Api { now } else { stamp.min(now) }
        };
        let (stamp, action) = match *change {
            Change::Set { kind, ref capability, .. } => {
                let mut update = Update { clear: 1 << kind.part(), ..Update::default() };
                // The core vouches for a capability that it puts under a temporary identity.
                update.set.set(Flags::BOUND, !key.is_imsi() && capability.is_some());
                update
                    .unset
                    .set(Flags::GUTI_MAY_HAVE_CHANGED, key.is_imsi() && capability.is_some());
                update.parts[kind.part()] = capability.clone();
                (now, Action::Update(update))
            }
            Change::Device { device, .. } => (
                now,
                Action::Update(Update {
                    evidence: Evidence { device, ..Evidence::default() },
                    ..Update::default()
                }),
            ),
            Change::Bind { temporary, .. } => (
                now,
                Action::Update(Update {
                    link: Link::Given(temporary),
                    set: Flags::BOUND,
                    ..Update::default()
                }),
            ),
            Change::Remove { before, .. } => {
                (past(before.saturating_sub(1)), Action::Remove { before })
            }
            Change::Forget { core_pool, before, .. } => (
                past(before),
                Action::Invalidation(Invalidation {
                    core_pool,
                    before,
                    ..Invalidation::forget(Reason::Api)
                }),
            ),
            Change::Restore(ref record) => {
                return Self::of_record(
                    record,
                    Carried::Shared(record.profile.clone()),
                    origin,
                    now,
                );
            }
        };
        Self::new(key, Cause::without_frame(origin, stamp), action)
    }

    pub(super) fn of_record(record: &Record, profile: Carried, origin: Origin, now: Stamp) -> Self {
        let stamp = if origin == Origin::Api { now } else { record.stamp.min(now) };
        let action = Action::Restore {
            link: record.link,
            device: record.device,
            tracking: record.tracking,
            profile,
        };
        Self::new(record.key, Cause::without_frame(origin, stamp), action)
    }
}

#[derive(Clone, Debug)]
pub enum Action {
    Update(Update),
    Invalidation(Invalidation),
    Remove {
        before: Stamp,
    },
    /// The fields of a [`Record`].
    Restore {
        link: Option<Key>,
        device: u64,
        tracking: Tracking,
        profile: Carried,
    },
    Track(Track),
    /// To a holder: the alias now leads to another phone.
    Claim(Claim),
    /// To a TLLI: what its IMSI's entry now says.
    Copy {
        imsi: Imsi,
        detail: u64,
        profile: Carried,
    },
    /// To a TLLI: it no longer names this IMSI.
    Drop {
        imsi: Imsi,
    },
    /// To an IMSI: its copy was seen in use.
    Touch {
        temporary: Key,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub alias: Alias,
    pub core_pool: Option<u64>,
    /// The record that claims it, if one does.
    pub by: Option<Locator>,
    /// The holder gives it up even if it is of another node: too many have the same.
    pub crowds_out: bool,
}

/// A profile on its way to an entry.
#[derive(Clone, Debug)]
pub enum Carried {
    /// Within a shard: its number, which counts as in use until it arrives.
    Here(u32),
    Shared(Arc<Profile>),
}

/// What a message shows of the phone that it concerns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Evidence {
    pub imsi: Option<Imsi>,
    /// 0 if unknown.
    pub device: u64,
    pub security: Option<u64>,
    pub core_pool: Option<u64>,
}

/// Whether what the record holds outlives an update.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MergePolicy {
    /// It does, unless the evidence is against it.
    #[default]
    Continued,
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
    pub merge_policy: MergePolicy,
    pub link: Link,
    pub evidence: Evidence,
    /// Each replaces the part that is held.
    pub parts: Parts,
    /// A bit for each part that is removed.
    pub clear: u8,
    pub set: Flags,
    pub unset: Flags,
    /// On Gb; 0 if unknown.
    pub cell: u64,
    /// On S1 and N2: where the radio capability passed, if that may be NB-IoT.
    pub area: Option<Area>,
    pub gateway: Option<u32>,
    pub track: Option<Track>,
}

impl Update {
    pub fn has_content(&self) -> bool {
        self.parts.iter().any(Option::is_some)
    }
}

/// A change that only takes away, and so is safe on anybody's word.
#[derive(Clone, Copy, Debug)]
pub struct Invalidation {
    /// Deletes the capabilities, for this reason.
    pub forget: Option<Reason>,
    pub set: Flags,
    pub unset: Flags,
    /// Parts the IMSI from its temporary identity.
    pub unlink: bool,
    /// Leaves out temporary identities of another core pool.
    pub core_pool: Option<u64>,
    /// Leaves out entries that are not older.
    pub before: Stamp,
    /// The TLLI whose owner has passed the mark on, and has reported any deletion.
    pub via: Option<Key>,
}

impl Invalidation {
    pub const fn flags(set: Flags, unset: Flags) -> Self {
        Self {
            forget: None,
            set,
            unset,
            unlink: false,
            core_pool: None,
            before: Stamp::MAX,
            via: None,
        }
    }

    pub const fn forget(reason: Reason) -> Self {
        Self { forget: Some(reason), ..Self::flags(Flags::empty(), Flags::empty()) }
    }

    /// A temporary identity may have been handed out unseen.
    pub const GUTI_MAY_HAVE_CHANGED: Self =
        Self::flags(Flags::GUTI_MAY_HAVE_CHANGED, Flags::GUTI_CONFIRMED);
    /// The IMSI's temporary identity is no longer followed.
    pub const UNLINK: Self = Self { unlink: true, ..Self::GUTI_MAY_HAVE_CHANGED };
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
    fn send(&mut self, command: RecordCommand);

    fn report(&mut self, report: Report<'_>);
}

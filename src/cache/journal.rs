//! The changes of records, as workers report them to the state folder and to the group.

use super::profile::Profile;
use super::record::Origin;
use super::tracking::Tracking;
use crate::types::{Key, Stamp};
use std::sync::Arc;

/// A change as a worker made it.
#[derive(Clone, Copy, Debug)]
pub enum Entry<'a> {
    /// The whole of a record, with the fields of a `Record`. An empty profile is a deletion of its
    /// capabilities. A record that only stays in use is put again four times in its time to live.
    Put {
        key: Key,
        link: Option<Key>,
        device: u64,
        stamp: Stamp,
        profile: &'a Arc<Profile>,
        tracking: Tracking,
    },
    /// The record under `key` is gone.
    Remove { key: Key, stamp: Stamp },
    /// The wire demands a deletion under `key`, known here or not. The worker that saw the frame
    /// writes this before it sends the frame on; the owner's `Put`, with the same stamp, may follow.
    Forget { key: Key, core_pool: Option<u64>, stamp: Stamp },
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

    /// Whether a write now would leave little room for others.
    fn is_crowded(&mut self) -> bool {
        false
    }
}

/// One worker's journals.
pub(super) struct Journals {
    all: Vec<Box<dyn Journal>>,
    uncommitted: bool,
}

impl Journals {
    pub fn new(all: Vec<Box<dyn Journal>>) -> Self {
        Self { all, uncommitted: false }
    }

    /// Whether a change from there is written anywhere.
    #[inline]
    pub fn take(&self, origin: Origin) -> bool {
        !self.all.is_empty() && origin != Origin::Disk
    }

    pub fn are_crowded(&mut self) -> bool {
        self.all.iter_mut().any(|journal| journal.is_crowded())
    }

    pub fn write(&mut self, entry: Entry<'_>, origin: Origin) {
        if self.take(origin) {
            self.all.iter_mut().for_each(|journal| journal.write(entry, origin));
            self.uncommitted = true;
        }
    }

    pub fn write_over(&mut self, entry: Entry<'_>, origin: Origin, context: Context<'_>) {
        self.all.iter_mut().for_each(|journal| journal.write_over(entry, origin, context));
        self.uncommitted = true;
    }

    #[inline]
    pub fn commit(&mut self) {
        if std::mem::take(&mut self.uncommitted) {
            self.all.iter_mut().for_each(|journal| journal.commit());
        }
    }
}

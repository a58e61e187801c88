//! One change of this appliance, as it waits to be published.

use super::claims::scope;
use crate::cache::{Entry, Profile};
use crate::types::{Key, Node, Stamp};
use std::sync::Arc;

/// Of the notes on one subject, only the newest is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Record(Key),
    /// An [`Entry::Forget`] of an identity, within a [`scope`].
    Forget(Key, Option<u64>),
}

/// A journal entry that owns its profile.
#[derive(Clone, Debug)]
pub struct Note {
    pub subject: Subject,
    pub stamp: Stamp,
    pub link: Option<Key>,
    pub device: u64,
    /// None for a removal or a `Forget`.
    pub profile: Option<Arc<Profile>>,
    /// When the capabilities, the temporary identity and its marks changed; 0 if they did not.
    pub taught: Stamp,
    pub linked: Stamp,
    pub marked: Stamp,
}

impl Note {
    pub fn new(entry: Entry<'_>) -> Self {
        let (subject, stamp, link, device, profile) = match entry {
            Entry::Put { key, link, device, stamp, profile, .. } => {
                (Subject::Record(key), stamp, link, device, Some(profile.clone()))
            }
            Entry::Remove { key, stamp } => (Subject::Record(key), stamp, None, 0, None),
            Entry::Forget { key, core_pool, stamp } => {
                let core_pool = scope(key, core_pool);
                let key = Key::from_id(key.id(), Node::ANY).unwrap_or(key);
                (Subject::Forget(key, core_pool), stamp, None, 0, None)
            }
        };
        Self { subject, stamp, link, device, profile, taught: stamp, linked: stamp, marked: stamp }
    }

    pub fn absorb(&mut self, mut other: Self) {
        if other.stamp >= self.stamp {
            std::mem::swap(self, &mut other);
        }
        self.taught = self.taught.max(other.taught);
        self.linked = self.linked.max(other.linked);
        self.marked = self.marked.max(other.marked);
    }

    pub fn key(&self) -> Key {
        let (Subject::Record(key) | Subject::Forget(key, _)) = self.subject;
        key
    }
}

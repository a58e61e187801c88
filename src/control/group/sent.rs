//! Published notes, kept for a while in case Redis loses them.

use super::note::{Note, Subject};
use crate::types::{Key, Stamp};
use foldhash::HashMap;
use std::collections::{VecDeque, hash_map};

/// How many notes of a record are kept, and when a peer last wrote its capabilities and its link.
#[derive(Clone, Copy, Default)]
struct Fate {
    notes: usize,
    taught: Stamp,
    linked: Stamp,
}

#[derive(Default)]
pub struct Sent {
    limit: usize,
    /// Each with a time before its first change, and the time of sending.
    notes: VecDeque<(Note, Stamp, Stamp)>,
    fates: HashMap<Key, Fate>,
    /// When the newest note that is no longer kept was sent.
    pub kept_since: Stamp,
    pub last: Stamp,
}

/// A deletion by temporary identity may concern several records.
fn record_of(subject: Subject) -> Option<Key> {
    match subject {
        Subject::Record(key) => Some(key),
        Subject::Forget(key, _) => key.is_imsi().then_some(key),
    }
}

impl Sent {
    pub fn new(limit: usize) -> Self {
        Self { limit, ..Self::default() }
    }

    pub fn push(&mut self, note: Note, since: Stamp, now: Stamp) {
        if let Some(key) = record_of(note.subject) {
            self.fates.entry(key).or_default().notes += 1;
        }
        self.notes.push_back((note, since, now));
        self.last = now;
    }

    /// A peer may keep its write for less long than ours is kept, and ours must then not come back.
    pub fn supersede(&mut self, key: Key, taught: Stamp, linked: Stamp) {
        if let Some(fate) = self.fates.get_mut(&key) {
            (fate.taught, fate.linked) = (taught, linked);
        }
    }

    /// The newest note that no peer's write has replaced, and a time before its first change.
    pub fn pop_newest(&mut self) -> Option<(Note, Stamp)> {
        loop {
            let (mut note, since, _) = self.notes.pop_back()?;
            let fate = self.let_go(note.subject);
            if fate.linked > note.stamp {
                (note.link, note.linked, note.marked) = (None, 0, 0);
            }
            if fate.taught <= note.stamp {
                return Some((note, since));
            }
        }
    }

    /// Lets go of what was sent before `time`, and of what exceeds the limit.
    pub fn release(&mut self, time: Stamp) {
        while let Some((note, _, sent_at)) = self.notes.front()
            && (*sent_at < time || self.notes.len() > self.limit)
        {
            self.kept_since = *sent_at;
            self.let_go(note.subject);
            self.notes.pop_front();
        }
    }

    fn let_go(&mut self, subject: Subject) -> Fate {
        let Some(key) = record_of(subject) else {
            return Fate::default();
        };
        match self.fates.entry(key) {
            hash_map::Entry::Occupied(mut fate) if fate.get().notes > 1 => {
                fate.get_mut().notes -= 1;
                *fate.get()
            }
            hash_map::Entry::Occupied(fate) => fate.remove(),
            hash_map::Entry::Vacant(_) => Fate::default(),
        }
    }
}

//! The changes that this appliance has made, from the workers' rings until Redis surely has them.

use super::note::{Note, Subject};
use super::row::MARKS;
use super::sent::Sent;
use crate::cache::{Context, Entry, Flags, Journal, Origin};
use crate::types::{Key, QMC_CONFIG, Stamp};
use crossbeam_queue::ArrayQueue;
use foldhash::HashMap;
use std::collections::{VecDeque, hash_map};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

struct Ring {
    notes: ArrayQueue<Note>,
    lost: AtomicU64,
}

/// A worker's end of its ring.
struct Outlet(Arc<Ring>);

impl Outlet {
    fn push(&self, note: Note) {
        if self.0.notes.push(note).is_err() {
            self.0.lost.fetch_add(1, Relaxed);
        }
    }
}

fn is_shared(entry: Entry<'_>, origin: Origin) -> bool {
    let transient =
        matches!(entry, Entry::Put { profile, .. } if profile.flags().contains(Flags::TRANSIENT));
    // A record that only its tunnel leads to is of no use without its NAS count, which stays here.
    let (Entry::Put { key, .. } | Entry::Remove { key, .. } | Entry::Forget { key, .. }) = entry;
    matches!(origin, Origin::Wire | Origin::Api) && !transient && !key.is_anonymous()
}

impl Journal for Outlet {
    fn write(&mut self, entry: Entry<'_>, origin: Origin) {
        if is_shared(entry, origin) {
            self.push(Note::new(entry));
        }
    }

    fn write_over(&mut self, entry: Entry<'_>, origin: Origin, context: Context<'_>) {
        if !is_shared(entry, origin) {
            return;
        }
        let mut note = Note::new(entry);
        if let Entry::Put { key, link, profile, .. } = entry {
            let (parts, flags) = (&profile.parts()[..QMC_CONFIG], profile.flags());
            let (taught, linked, marked) = match context.old {
                None => {
                    let linked = link.is_some() || !key.is_imsi();
                    (parts.iter().any(Option::is_some), linked, linked)
                }
                Some((old_link, old)) => (
                    parts != &old.parts()[..QMC_CONFIG]
                        || (old.flags() - flags).contains(Flags::UNCONFIRMED),
                    link != old_link,
                    link != old_link || (flags ^ old.flags()).intersects(MARKS),
                ),
            };
            // An API call that binds nothing writes or deletes, even if it finds things as it wants them.
            let taught = taught || context.taught || (origin == Origin::Api && !marked);
            let when = |changed: bool| if changed { note.stamp } else { 0 };
            (note.taught, note.linked, note.marked) = (when(taught), when(linked), when(marked));
        }
        self.push(note);
    }
}

pub struct Backlog {
    rings: Vec<Arc<Ring>>,
    limit: usize,
    waiting: HashMap<Subject, Note>,
    /// The subjects of `waiting`, each with a time before its first change.
    order: VecDeque<(Subject, Stamp)>,
    /// How many waiting `Forget`s name each [`Key::id`].
    forgets: HashMap<u64, usize>,
    /// The waiting notes that a scan could not make again.
    deletions: usize,
    pub sent: Sent,
    /// Every change before this time has left the rings.
    collected: Stamp,
    /// No change before this time is among those that were lost.
    lost_since: Option<Stamp>,
    pub lost: u64,
}

impl Backlog {
    /// A backlog of up to `limit` subjects, and a journal for each worker.
    pub fn new(workers: usize, limit: usize) -> (Self, Vec<Box<dyn Journal>>) {
        let ring = |_| Ring {
            notes: ArrayQueue::new((limit / 4 / workers).max(limit.min(16_384))),
            lost: AtomicU64::new(0),
        };
        let rings: Vec<_> = (0..workers).map(ring).map(Arc::new).collect();
        let outlet = |ring: &Arc<Ring>| Box::new(Outlet(ring.clone())) as Box<dyn Journal>;
        let journals = rings.iter().map(outlet).collect();
        let backlog = Self {
            rings,
            limit,
            waiting: HashMap::default(),
            order: VecDeque::new(),
            forgets: HashMap::default(),
            deletions: 0,
            sent: Sent::new(limit),
            collected: 0,
            lost_since: None,
            lost: 0,
        };
        (backlog, journals)
    }

    /// No change is older than `stamp`.
    pub fn start(&mut self, stamp: Stamp) {
        self.collected = stamp;
    }

    /// Empties the rings, and tells `seen` of each note.
    pub fn collect(&mut self, now: Stamp, mut seen: impl FnMut(&Note)) {
        for ring in self.rings.clone() {
            let mut lost = 0;
            for note in std::iter::from_fn(|| ring.notes.pop()).take(ring.notes.capacity()) {
                seen(&note);
                let subject = note.subject;
                if self.len() >= self.limit && !self.waiting.contains_key(&subject) {
                    lost += 1;
                } else if self.add(note) {
                    self.order.push_back((subject, self.collected));
                }
            }
            self.count_lost(lost + ring.lost.swap(0, Relaxed), self.collected);
        }
        self.collected = now;
    }

    fn count_lost(&mut self, count: u64, since: Stamp) {
        if count > 0 {
            self.lost += count;
            self.lost_since = Some(self.lost_since.map_or(since, |old| old.min(since)));
        }
    }

    /// Whether the subject is new.
    fn add(&mut self, note: Note) -> bool {
        match self.waiting.entry(note.subject) {
            hash_map::Entry::Occupied(mut old) => {
                self.deletions -= usize::from(old.get().profile.is_none());
                old.get_mut().absorb(note);
                self.deletions += usize::from(old.get().profile.is_none());
                false
            }
            hash_map::Entry::Vacant(place) => {
                if let Subject::Forget(key, _) = note.subject {
                    *self.forgets.entry(key.id()).or_default() += 1;
                }
                self.deletions += usize::from(note.profile.is_none());
                place.insert(note);
                true
            }
        }
    }

    /// The oldest notes, which count as sent until [`Self::resend`].
    pub fn take(&mut self, count: usize, now: Stamp) -> Vec<Note> {
        let mut notes = Vec::new();
        for (subject, since) in self.order.drain(..count.min(self.order.len())) {
            let Some(note) = self.waiting.remove(&subject) else {
                continue;
            };
            if let Subject::Forget(key, _) = subject
                && let hash_map::Entry::Occupied(mut count) = self.forgets.entry(key.id())
            {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
            self.deletions -= usize::from(note.profile.is_none());
            self.sent.push(note.clone(), since, now);
            notes.push(note);
        }
        notes
    }

    /// Queues again all that is still kept. Sending a note twice does no harm.
    pub fn resend(&mut self) {
        while let Some((note, since)) = self.sent.pop_newest() {
            let subject = note.subject;
            // A subject that waits already is listed twice, and goes at its earlier place.
            self.add(note);
            self.order.push_front((subject, since));
        }
    }

    /// Counts all that waits as lost, which frees the capabilities that only it holds.
    pub fn abandon(&mut self) {
        self.count_lost(self.len() as u64, self.published());
        self.waiting.clear();
        self.order.clear();
        self.forgets.clear();
        self.deletions = 0;
    }

    /// Every change before this time has been taken.
    pub fn published(&self) -> Stamp {
        let oldest = self.order.front().map_or(self.collected, |front| front.1);
        oldest.min(self.lost_since.unwrap_or(oldest))
    }

    pub fn lost_since(&self) -> Option<Stamp> {
        self.lost_since
    }

    /// The group has been told of the loss.
    pub fn forgive(&mut self) {
        self.lost_since = None;
    }

    /// Whether ending now would lose a change that the state folder cannot show.
    pub fn has_deletions(&self) -> bool {
        self.deletions > 0 || self.lost_since.is_some()
    }

    pub fn has_record(&self, key: Key) -> bool {
        self.waiting.contains_key(&Subject::Record(key))
    }

    pub fn has_write(&self, key: Key) -> bool {
        let note = self.waiting.get(&Subject::Record(key));
        note.is_some_and(|note| note.taught != 0 && note.linked != 0)
    }

    pub fn has_forget(&self, key: Key) -> bool {
        self.forgets.contains_key(&key.id())
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }
}

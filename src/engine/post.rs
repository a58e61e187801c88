//! What workers send each other, and the queue of what a worker sends itself.

use super::mail::gb::{Answer, Observation, Query};
use super::reporter::{About, Reporter};
use super::ue::Talk;
use super::{Counter, Outcome, Side};
use crate::cache::{Action, Effects, Hash, Link, Op, Report, Seed};
use crate::memory::claim_room;
use crate::types::{Key, System};

/// The most notes that wait for one other worker. An eighth as many frames may.
pub const OUTBOX_LIMIT: usize = 8192;
const PENDING_BITS: usize = 2048;

/// Work for a key's owner.
#[derive(Debug)]
pub enum Note {
    Op(Op),
    Gb(Observation),
}

impl Note {
    #[inline]
    pub fn key(&self) -> Key {
        match self {
            Self::Op(op) => op.key,
            Self::Gb(observation) => observation.key,
        }
    }
}

/// All that one worker has for another, but frames. The receiver takes the fields in this order.
#[derive(Default)]
pub struct Mail {
    pub(super) notes: Vec<Note>,
    pub(super) talk: Vec<Talk>,
    pub(super) queries: Vec<Query>,
    pub(super) answers: Vec<Answer>,
    /// The capabilities of `answers`, end to end.
    pub(super) octets: Vec<u8>,
}

/// An SCTP frame on its way to the worker that holds its association.
pub struct Steered<F> {
    pub(super) frame: F,
    pub(super) side: Side,
    pub(super) number: u64,
    /// It is a reassembled copy, whose fragments have been forwarded.
    pub(super) reassembled: bool,
}

/// What crosses a ring at once. It comes back empty, so that its memory is used again.
pub struct Batch<F> {
    pub(super) mail: Mail,
    pub(super) frames: Vec<Steered<F>>,
}

impl<F> Default for Batch<F> {
    fn default() -> Self {
        Self { mail: Mail::default(), frames: Vec::new() }
    }
}

impl Mail {
    /// Readies this empty mail to be filled as far as the last, so that no store waits for another core.
    #[inline]
    pub(super) fn claim_like(&mut self, last: &Self) {
        claim_room(&mut self.queries, last.queries.len());
        claim_room(&mut self.answers, last.answers.len());
        claim_room(&mut self.octets, last.octets.len());
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.notes.is_empty()
            && self.talk.is_empty()
            && self.queries.is_empty()
            && self.answers.is_empty()
    }
}

pub struct Post {
    pub me: usize,
    pub seed: Seed,
    pub outboxes: Box<[Mail]>,
    /// [`OUTBOX_LIMIT`], unless a test has lowered it.
    pub limit: usize,
    pub local: Vec<(Hash, Note)>,
    /// As `local`, for GPRS keys: Gb applies these, in step with its procedures.
    pub local_gb: Vec<(Hash, Note)>,
    /// Notes that found their outbox full.
    pub lost: Vec<Note>,
    /// A bit for each key that `local` may change.
    pending: [u64; PENDING_BITS / 64],
    pub reporter: Reporter,
}

impl Post {
    pub fn new(me: usize, workers: usize, seed: Seed) -> Self {
        Self {
            me,
            seed,
            outboxes: (0..workers).map(|_| Mail::default()).collect(),
            limit: OUTBOX_LIMIT,
            local: Vec::with_capacity(256),
            local_gb: Vec::with_capacity(256),
            lost: Vec::new(),
            pending: [0; _],
            reporter: Reporter { worker: me, ..Reporter::default() },
        }
    }

    #[inline(always)]
    pub fn workers(&self) -> usize {
        self.outboxes.len()
    }

    #[inline]
    pub fn owner(&self, key: Key) -> usize {
        self.seed.hash(key.id()).owner(self.workers())
    }

    #[inline(always)]
    pub fn note(&mut self, note: Note) {
        let hash = self.seed.hash(note.key().id());
        let owner = hash.owner(self.workers());
        if owner == self.me && note.key().system() == System::Gprs {
            self.local_gb.push((hash, note));
        } else if owner == self.me {
            if let Note::Op(Op { action: Action::Update(update), .. }) = &note
                && let Link::Given(link) | Link::Uses(link) = update.link
            {
                self.set_pending(self.seed.hash(link.id()));
            }
            self.set_pending(hash);
            self.local.push((hash, note));
        } else if self.outboxes[owner].notes.len() < self.limit {
            self.outboxes[owner].notes.push(note);
        } else {
            self.reporter.counters[Counter::RingFull] += 1;
            self.lost.push(note);
        }
    }

    /// False if it is lost, which for a record costs a miss at most.
    pub fn talk(&mut self, worker: usize, talk: Talk) -> bool {
        let fits = self.outboxes[worker].talk.len() < self.limit;
        if fits {
            self.outboxes[worker].talk.push(talk);
        } else {
            self.reporter.counters[Counter::RingFull] += 1;
        }
        fits
    }

    #[inline]
    fn set_pending(&mut self, hash: Hash) {
        let bit = hash.place(PENDING_BITS);
        self.pending[bit / 64] |= 1 << (bit % 64);
    }

    #[inline]
    pub fn is_pending(&self, key: Key) -> bool {
        let bit = self.seed.hash(key.id()).place(PENDING_BITS);
        self.pending[bit / 64] >> (bit % 64) & 1 != 0
    }

    pub fn clear_pending(&mut self) {
        self.pending = [0; _];
    }
}

impl Effects for Post {
    #[inline(always)]
    fn send(&mut self, op: Op) {
        self.note(Note::Op(op));
    }

    fn report(&mut self, Report { deleted, reason, kind, imsi, temporary, cause }: Report<'_>) {
        let outcome = if deleted { Outcome::Deleted } else { Outcome::Skipped };
        self.reporter.report(
            About { system: kind.system(), phone: Default::default(), cause, imsi, temporary },
            outcome,
            Some(reason),
            Some((kind, None)),
        );
    }
}

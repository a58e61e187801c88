//! What workers send each other, and the queue of what a worker sends itself.

use super::fetched::Fetched;
use super::gb::{Answer, Observation, Query, Unitdata};
use super::ue::WorkerMessage;
use crate::cache::{Blob, Cause, Effects, Hash, RecordCommand, Report, Seed};
use crate::engine::counters::Counter;
use crate::engine::event::Outcome;
use crate::engine::frame::Side;
use crate::engine::reporter::{About, Reporter};
use crate::memory::claim_room;
use crate::types::{Key, System};
use crate::wire::qmc::QmcVersion;

/// The most notes that wait for one other worker. An eighth as many frames may.
pub const OUTBOX_LIMIT: usize = 8192;

#[derive(Clone, Copy, Debug)]
pub enum QmcChange {
    Activate(QmcVersion),
    Deactivate,
}

/// Work for a key's owner.
#[derive(Debug)]
pub enum OwnerMessage {
    RecordCommand(RecordCommand),
    Gb(Observation),
    Unitdata(Unitdata),
    Qmc { key: Key, cause: Cause, change: QmcChange, value: Blob },
}

impl OwnerMessage {
    #[inline]
    pub fn key(&self) -> Key {
        match self {
            Self::RecordCommand(command) => command.key,
            Self::Gb(observation) => observation.key,
            Self::Unitdata(unitdata) => unitdata.key,
            Self::Qmc { key, .. } => *key,
        }
    }
}

/// All that one worker has for another, but frames. The receiver takes the fields in this order.
#[derive(Default)]
pub struct Mail {
    pub(in crate::engine) notes: Vec<OwnerMessage>,
    pub(in crate::engine) messages: Vec<WorkerMessage>,
    pub(in crate::engine) queries: Vec<Query>,
    pub(in crate::engine) answers: Vec<Answer>,
    /// The capabilities of `answers`, end to end.
    pub(in crate::engine) octets: Vec<u8>,
}

/// An SCTP frame on its way to the worker that holds its association.
pub struct Steered<F> {
    pub(in crate::engine) frame: F,
    pub(in crate::engine) side: Side,
    pub(in crate::engine) number: u64,
    /// It is a reassembled copy, whose fragments have been forwarded.
    pub(in crate::engine) reassembled: bool,
}

/// What crosses a ring at once. It comes back empty, so that its memory is used again.
pub struct Batch<F> {
    pub(in crate::engine) mail: Mail,
    pub(in crate::engine) frames: Vec<Steered<F>>,
}

impl<F> Default for Batch<F> {
    fn default() -> Self {
        Self { mail: Mail::default(), frames: Vec::new() }
    }
}

impl Mail {
    /// Readies this empty mail to be filled as far as the last, so that no store waits for another core.
    #[inline]
    pub(in crate::engine) fn claim_like(&mut self, last: &Self) {
        claim_room(&mut self.queries, last.queries.len());
        claim_room(&mut self.answers, last.answers.len());
        claim_room(&mut self.octets, last.octets.len());
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.notes.is_empty()
            && self.messages.is_empty()
            && self.queries.is_empty()
            && self.answers.is_empty()
    }
}

pub struct Outboxes {
    pub me: usize,
    pub seed: Seed,
    pub by_worker: Box<[Mail]>,
    /// [`OUTBOX_LIMIT`], unless a test has lowered it.
    pub limit: usize,
    pub local: Vec<(Hash, OwnerMessage)>,
    /// As `local`, for GPRS keys: Gb applies these, in step with its procedures.
    pub local_gb: Vec<(Hash, OwnerMessage)>,
    /// Notes that found their outbox full.
    pub lost: Vec<OwnerMessage>,
    pub fetched: Fetched,
    pub reporter: Reporter,
}

impl Outboxes {
    pub fn new(me: usize, workers: usize, seed: Seed) -> Self {
        Self {
            me,
            seed,
            by_worker: (0..workers).map(|_| Mail::default()).collect(),
            limit: OUTBOX_LIMIT,
            local: Vec::with_capacity(256),
            local_gb: Vec::with_capacity(256),
            lost: Vec::new(),
            fetched: Fetched::new(seed),
            reporter: Reporter { worker: me, ..Reporter::default() },
        }
    }

    #[inline(always)]
    pub fn workers(&self) -> usize {
        self.by_worker.len()
    }

    #[inline(always)]
    pub fn note(&mut self, note: OwnerMessage) {
        let hash = if let OwnerMessage::RecordCommand(command) = &note {
            command.hash(&self.seed)
        } else {
            self.seed.of_key(note.key())
        };
        let (owner, is_of_gb) = (hash.owner(self.workers()), note.key().system() == System::Gprs);
        if owner == self.me {
            return if is_of_gb { &mut self.local_gb } else { &mut self.local }.push((hash, note));
        }
        if !is_of_gb {
            self.fetched.forget(hash);
        }
        if self.by_worker[owner].notes.len() < self.limit {
            self.by_worker[owner].notes.push(note);
        } else {
            self.reporter.counters[Counter::RingFull] += 1;
            self.lost.push(note);
        }
    }

    /// False if it is lost.
    pub fn send_message(&mut self, worker: usize, message: WorkerMessage) -> bool {
        let messages = &mut self.by_worker[worker].messages;
        let fits = messages.len() < self.limit;
        if fits {
            messages.push(message);
        } else {
            self.reporter.counters[Counter::RingFull] += 1;
        }
        fits
    }

    /// Gives the number of other workers that the message reaches.
    pub fn broadcast(&mut self, message: impl Fn() -> WorkerMessage) -> usize {
        (0..self.workers())
            .filter(|&worker| worker != self.me && self.send_message(worker, message()))
            .count()
    }
}

impl Effects for Outboxes {
    #[inline(always)]
    fn send(&mut self, command: RecordCommand) {
        self.note(OwnerMessage::RecordCommand(command));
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

//! The rules of each link. A burst and a time go in; frames, ring messages and events come out.
//!
//! The engine does no I/O and reads no clock, so ports, captures and tests drive the same code.

mod burst;
mod counters;
mod event;
mod frame;
mod gb;
mod intake;
mod mail;
mod post;
mod reassembly;
mod records;
mod reporter;
mod scope;
mod sctp;
mod slab;
mod ue;

pub use counters::{Counter, Counters, Gauge};
pub use event::{Detail, Event, Outcome, Phone};
pub use frame::{Frame, Output, Side};
pub use post::Batch;

use crate::cache::{Change, Commons, Journal, Origin, PREFETCHED, Seed, Shard, Store, Trust};
use crate::config::{Config, Mode, Policy};
use crate::memory::{Line, Placement};
use crate::types::{Identity, SECOND, Stamp};
use gb::Gb;
use post::{Post, Steered};
use reassembly::Reassembly;
use records::Records;
use scope::Scopes;
use sctp::{Lead, Steering, Transport};
use std::{io, sync::Arc};

/// RFC 791 suggests 15 s; signalling's fragments come together, and a short wait keeps ids apart.
const DATAGRAM_TIMEOUT: Stamp = 5 * SECOND;
/// Working state is looked over in steps of this many, this often.
const EXPIRY_STEP: usize = 32;
const EXPIRY_INTERVAL: Stamp = 500_000;

/// What the engines of one appliance have in common.
#[derive(Clone)]
pub struct Shared {
    pub commons: Commons,
    steering: Arc<Steering>,
}

impl Shared {
    pub fn new(config: &Config, workers: usize, seed: Seed) -> Self {
        let store = Arc::new(Store::new(config.limits.capability_memory_mb << 20));
        let trust = Arc::new(Trust::new(workers, config.capacity));
        let commons = Commons {
            workers,
            capacity: config.capacity,
            ttl: config.limits.record_ttl_s * SECOND,
            seed,
            store,
            trust,
        };
        Self { commons, steering: Arc::new(Steering::new(workers, config.limits.associations)) }
    }
}

/// One worker's engine.
pub struct Engine<F> {
    records: Records,
    gb: Gb<F>,
    transport: Transport,
    leads: Vec<Option<Lead>>,
    datagrams: Reassembly<()>,
    scopes: Scopes,
    /// SCTP frames for each other worker.
    steered: Box<[Vec<Steered<F>>]>,
    trusts_checksums: bool,
    is_replay: bool,
    /// The number of the last frame.
    number: u64,
    expiry_due: Stamp,
    buffers: [Vec<u8>; 2],
}

impl<F: Frame> Engine<F> {
    pub fn new(
        config: &Config,
        shared: &Shared,
        me: usize,
        placement: Placement,
        journals: Vec<Box<dyn Journal>>,
    ) -> io::Result<Self> {
        let Commons { workers, seed, .. } = shared.commons;
        let shard = Shard::new(shared.commons.clone(), me, placement, journals)?;
        let mut engine = Self {
            records: Records::new(
                shard,
                Post::new(me, workers, seed),
                Policy::default(),
                config.mode != Mode::Tap,
            ),
            gb: Gb::new(config, workers, seed),
            transport: Transport::new(config, me, workers, seed, shared.steering.clone()),
            leads: Vec::with_capacity(PREFETCHED),
            datagrams: Reassembly::new(
                (config.limits.reassembly_memory_mb << 19) / workers,
                u16::MAX.into(),
                DATAGRAM_TIMEOUT,
                seed,
            ),
            scopes: Scopes::new(&config.network),
            steered: (0..workers).map(|_| Vec::new()).collect(),
            trusts_checksums: false,
            is_replay: false,
            number: 0,
            expiry_due: 0,
            buffers: Default::default(),
        };
        engine.set_policy(config.policy());
        Ok(engine)
    }

    /// For captures: bad checksums are accepted, and the SGSN has seen every request.
    pub fn set_replay(&mut self) {
        (self.is_replay, self.trusts_checksums) = (true, true);
        self.gb.set_replay();
    }

    pub fn set_policy(&mut self, policy: Policy) {
        self.gb.set_policy(&policy);
        self.trusts_checksums =
            self.is_replay || !self.records.inline && policy.tap.accept_bad_checksums;
        self.records.policy = policy;
    }

    #[inline]
    pub fn set_detail(&mut self, detail: Detail) {
        self.records.post.reporter.detail = detail;
    }

    /// Reports only the events of these subscribers, or with none those of all.
    pub fn set_focus(&mut self, focus: Vec<Identity>) {
        self.records.post.reporter.focus = focus;
    }

    /// While this is set no large capability is stored, and the one that it would replace is deleted.
    #[inline]
    pub fn set_shedding(&mut self, shedding: bool) {
        self.records.shedding = shedding;
    }

    /// Lowers how much may wait for another worker, so that a test can fill the rings.
    pub fn set_outbox_limit(&mut self, limit: Option<usize>) {
        self.records.post.limit = limit.unwrap_or(post::OUTBOX_LIMIT);
    }

    /// The next frame gets this number in events.
    pub fn set_frame_number(&mut self, number: u64) {
        self.number = number.wrapping_sub(1);
    }

    /// Starts a turn. The time must be read after the turn's frames were received.
    #[inline]
    pub fn set_time(&mut self, now: Stamp) {
        self.records.now = now;
        self.records.shard.set_time(now);
    }

    /// Takes in what another worker has sent, and leaves the batch empty.
    pub fn deliver(&mut self, worker: usize, batch: &mut Batch<F>, out: &mut Output<F>) {
        let (mail, records) = (&mut batch.mail, &mut self.records);
        mail.notes.drain(..).for_each(|note| records.post.note(note));
        self.gb.drain(records);
        mail.talk.drain(..).for_each(|talk| self.transport.ues.hear(worker, talk, records));
        if !mail.queries.is_empty() {
            self.gb.answer_queries(worker, &mut mail.queries, records);
        }
        if !mail.answers.is_empty() {
            self.gb.take_answers(&mut mail.answers, &mut mail.octets, records, out);
        }
        self.take_steered(&mut batch.frames, out);
    }

    /// Ends a turn: applies the queued changes, answers the staged requests and does some upkeep.
    #[inline]
    pub fn finish(&mut self, more_are_coming: bool, out: &mut Output<F>) {
        let records = &mut self.records;
        records.shard.upkeep(if more_are_coming { 64 } else { 256 }, &mut records.post);
        if records.now >= self.expiry_due {
            self.expiry_due = records.now + EXPIRY_INTERVAL;
            self.transport.expire(EXPIRY_STEP, records);
            self.datagrams.expire(EXPIRY_STEP, records.now);
            self.gb.expire(EXPIRY_STEP, records.now);
            self.count_lost_datagrams();
        }
        let records = &mut self.records;
        self.gb.drain(records);
        self.gb.finish(records, out);
        records.shard.commit();
    }

    fn count_lost_datagrams(&mut self) {
        let lost = self.datagrams.drain_lost().len();
        self.count(Counter::DatagramsDropped, lost);
    }

    /// Whether frames wait for another worker.
    #[inline]
    pub fn holds_frames(&self) -> bool {
        self.gb.held_frames() > 0
    }

    #[inline]
    pub fn has_post_for(&self, worker: usize) -> bool {
        !self.records.post.outboxes[worker].is_empty() || !self.steered[worker].is_empty()
    }

    /// Whether all that waits for other workers is a few Gb lookups, which no other message depends on.
    #[inline]
    pub fn has_only_few_lookups(&self) -> bool {
        self.steered.iter().all(Vec::is_empty)
            && self.records.post.outboxes.iter().all(|mail| {
                mail.notes.is_empty()
                    && mail.talk.is_empty()
                    && mail.queries.len().max(mail.answers.len()) < 2 * PREFETCHED
            })
    }

    /// Exchanges an empty batch for all that waits for a worker.
    #[inline]
    pub fn take_post(&mut self, worker: usize, batch: &mut Batch<F>) {
        std::mem::swap(&mut self.records.post.outboxes[worker], &mut batch.mail);
        std::mem::swap(&mut self.steered[worker], &mut batch.frames);
        self.records.post.outboxes[worker].claim_like(&batch.mail);
    }

    /// Whether so much waits for another worker that the control plane should hold back.
    ///
    /// The mark for notes is low, since each note that is already in a ring can cause another.
    pub fn is_congested(&self) -> bool {
        let mut notes =
            self.records.post.outboxes.iter().map(|mail| mail.notes.len().max(mail.talk.len()));
        notes.any(|waiting| waiting > post::OUTBOX_LIMIT / 32)
            || self.steered.iter().any(|frames| frames.len() > post::OUTBOX_LIMIT / 16)
            || self.gb.is_congested()
    }

    /// Forwards every frame that the engine holds, for a stop.
    pub fn release_frames(&mut self, out: &mut Output<F>) {
        self.gb.release_frames(&mut self.records, out);
        for steered in self.steered.iter_mut().flat_map(|frames| frames.drain(..)) {
            if steered.reassembled { &mut out.spent } else { out.onward(steered.side) }
                .push(steered.frame);
        }
    }

    /// Applies changes from the control plane to keys that this worker owns.
    pub fn apply(&mut self, changes: impl Iterator<Item = Change>, origin: Origin) {
        changes.for_each(|change| self.apply_all(&[change], origin));
    }

    /// As [`Self::apply`], with the changes' cache misses overlapped.
    pub fn apply_all(&mut self, changes: &[Change], origin: Origin) {
        let records = &mut self.records;
        self.gb.drain(records);
        for changes in changes.chunks(PREFETCHED) {
            Line::each(changes).for_each(Line::load);
            records.shard.prefetch_changes(changes);
            for change in changes {
                let stamp = records.stamp();
                if let Some(op) = &mut records.shard.begin_change(change, origin, stamp) {
                    self.gb.apply(op, records);
                    // The next record may be put in place at once, and must not overtake this one's copy.
                    if origin == Origin::Disk {
                        self.gb.drain(records);
                    }
                }
            }
        }
        self.gb.drain(records);
        self.records.shard.commit();
    }

    pub fn shard(&mut self) -> &mut Shard {
        &mut self.records.shard
    }

    #[inline]
    pub fn events(&mut self) -> &mut Vec<Event> {
        &mut self.records.post.reporter.events
    }

    /// For the counters that the driver keeps.
    #[inline]
    pub fn count(&mut self, counter: Counter, amount: usize) {
        self.records.post.reporter.counters[counter] += amount as u64;
    }

    pub fn counters(&mut self) -> Counters {
        let (totals, counters) =
            (self.records.shard.totals(), &mut self.records.post.reporter.counters);
        for (gauge, value) in [
            (Gauge::Subscribers, totals.subscribers),
            (Gauge::ImsiEntries, totals.imsi_entries),
            (Gauge::TemporaryEntries, totals.temporary_entries),
            (Gauge::Profiles, totals.profiles),
            (Gauge::TableOctets, totals.table_octets),
            (Gauge::ReassemblyOctets, self.datagrams.octets() as u64),
        ] {
            counters[gauge] = value;
        }
        counters[Counter::RecordsEvicted] = totals.evicted;
        counters[Counter::RecordsExpired] = totals.expired;
        self.gb.read_counters(counters);
        self.transport.read_counters(counters);
        counters.clone()
    }
}

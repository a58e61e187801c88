//! One worker's engine, as its driver sees it.

use super::dispatcher::Dispatcher;
use super::shared::Shared;
use crate::cache::{Change, Commons, Journal, Origin, PREFETCHED, Shard};
use crate::config::{Config, Mode, Policy};
use crate::engine::counters::{Counter, Counters, Gauge};
use crate::engine::event::{Detail, Event};
use crate::engine::frame::{Frame, Output, Side};
use crate::engine::mail::ue::{Fact, WorkerMessage};
use crate::engine::mail::{Batch, OUTBOX_LIMIT, Outboxes};
use crate::engine::observation::Observation;
use crate::engine::store::Records;
use crate::memory::{Line, Placement};
use crate::types::{Identity, SECOND, Stamp};
use std::io;

/// Working state is looked over in steps of this many, this often.
const EXPIRY_STEP: usize = 32;
const EXPIRY_INTERVAL: Stamp = 500_000;

pub struct Engine<F> {
    links: Dispatcher<F>,
    connection_ttl: Stamp,
    expiry_due: Stamp,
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
        let records =
            Records::new(shard, Outboxes::new(me, workers, seed), config, config.mode != Mode::Tap);
        let mut engine = Self {
            links: Dispatcher::new(config, shared, records),
            connection_ttl: config.limits.connection_ttl_s * SECOND,
            expiry_due: 0,
        };
        engine.set_policy(config.policy());
        Ok(engine)
    }

    /// For captures: bad checksums are accepted, and the SGSN has seen every request.
    pub fn set_replay(&mut self) {
        (self.links.is_replay, self.links.trusts_checksums) = (true, true);
        self.links.gb.set_replay();
    }

    pub fn set_policy(&mut self, policy: Policy) {
        let links = &mut self.links;
        links.gb.set_policy(&policy);
        links.trusts_checksums =
            links.is_replay || !links.records.inline && policy.tap.accept_bad_checksums;
        links.records.policy = policy;
        links.records.policy_version += 1;
    }

    #[inline]
    pub fn set_detail(&mut self, detail: Detail) {
        self.links.records.outboxes.reporter.detail = detail;
    }

    /// Reports only the events of these subscribers, or with none those of all.
    pub fn set_focus(&mut self, focus: Vec<Identity>) {
        self.links.records.outboxes.reporter.focus = focus;
    }

    /// The observations that wait, if any are made.
    #[inline]
    pub fn made_observations(&mut self) -> Option<&mut Vec<Observation>> {
        self.links.records.outboxes.reporter.observations.as_mut()
    }

    /// What an audit is told of each message. From the first call on they are made, and the caller takes them.
    pub fn observations(&mut self) -> &mut Vec<Observation> {
        self.links.records.outboxes.reporter.observations.get_or_insert_default()
    }

    /// While this is set no large capability is stored, and the one that it would replace is deleted.
    #[inline]
    pub fn set_shedding(&mut self, shedding: bool) {
        self.links.records.shedding = shedding;
    }

    /// Lowers how much may wait for another worker, so that a test can fill the rings.
    pub fn set_outbox_limit(&mut self, limit: Option<usize>) {
        self.links.records.outboxes.limit = limit.unwrap_or(OUTBOX_LIMIT);
    }

    /// The next frame gets this number in events.
    pub fn set_frame_number(&mut self, number: u64) {
        self.links.number = number.wrapping_sub(1);
    }

    /// Starts a turn. The time must be read after the turn's frames were received.
    #[inline]
    pub fn set_time(&mut self, now: Stamp) {
        self.links.records.set_time(now);
    }

    /// Takes in a burst from one side, and leaves `frames` empty.
    #[inline]
    pub fn receive(&mut self, side: Side, frames: &mut Vec<F>, out: &mut Output<F>) {
        self.links.receive(side, frames, out);
    }

    /// Takes in what another worker has sent, and leaves the batch empty.
    pub fn deliver(&mut self, worker: usize, batch: &mut Batch<F>, out: &mut Output<F>) {
        let (mail, Dispatcher { records, gb, ue, held, .. }) = (&mut batch.mail, &mut self.links);
        mail.notes.drain(..).for_each(|note| records.outboxes.note(note));
        gb.drain(records);
        held.has_news |= !mail.messages.is_empty();
        if mail.messages.len() > 1 {
            records
                .shard
                .hint_records(mail.messages.iter().filter_map(WorkerMessage::wanted_record));
        }
        mail.messages
            .drain(..)
            .for_each(|message| ue.tracker.handle_message(worker, message, records));
        if !mail.queries.is_empty() {
            gb.answer_queries(worker, &mut mail.queries, records);
        }
        if !mail.answers.is_empty() {
            gb.take_answers(&mut mail.answers, &mut mail.octets, records, out);
        }
        if !batch.frames.is_empty() {
            self.links.receive_steered(&mut batch.frames, out);
        }
    }

    /// Ends a turn: applies the queued changes, answers the staged requests and does some upkeep.
    #[inline]
    pub fn finish(&mut self, more_are_coming: bool, out: &mut Output<F>) {
        let now = self.links.records.now;
        if self.links.held.is_due(now) {
            self.links.release_held(now, out);
        }
        if now >= self.expiry_due {
            self.expire();
        }
        let Dispatcher { records, gb, ue, .. } = &mut self.links;
        records.shard.upkeep(if more_are_coming { 64 } else { 256 }, &mut records.outboxes);
        gb.drain(records);
        gb.finish(records, out);
        ue.finish(records);
        records.shard.commit();
    }

    #[inline(never)]
    fn expire(&mut self) {
        let Dispatcher { records, gb, ue, transport, datagrams, .. } = &mut self.links;
        let before = records.now.saturating_sub(self.connection_ttl);
        self.expiry_due = records.now + EXPIRY_INTERVAL;
        transport.expire(EXPIRY_STEP, before, records);
        ue.tracker.expire(EXPIRY_STEP, before, transport.survey(), records);
        datagrams.expire(EXPIRY_STEP, records.now);
        gb.expire(EXPIRY_STEP, records.now);
    }

    /// Whether frames wait for another worker.
    #[inline]
    pub fn holds_frames(&self) -> bool {
        self.links.gb.held_frames() > 0 || !self.links.held.frames.is_empty()
    }

    #[inline]
    pub fn has_mail_for(&self, worker: usize) -> bool {
        !self.links.records.outboxes.by_worker[worker].is_empty()
            || !self.links.steered[worker].is_empty()
    }

    /// Whether all that waits for other workers is a few Gb lookups, which no other message depends on.
    #[inline]
    pub fn has_only_few_lookups(&self) -> bool {
        self.links.steered.iter().all(Vec::is_empty)
            && self.links.records.outboxes.by_worker.iter().all(|mail| {
                mail.notes.is_empty()
                    && mail.messages.is_empty()
                    && mail.queries.len().max(mail.answers.len()) < 2 * PREFETCHED
            })
    }

    /// Exchanges an empty batch for all that waits for a worker.
    #[inline]
    pub fn take_mail(&mut self, worker: usize, batch: &mut Batch<F>) {
        let outbox = &mut self.links.records.outboxes.by_worker[worker];
        std::mem::swap(outbox, &mut batch.mail);
        std::mem::swap(&mut self.links.steered[worker], &mut batch.frames);
        outbox.claim_like(&batch.mail);
    }

    /// Whether so much waits for another worker that the control plane should hold back.
    ///
    /// The mark for notes is low, since each note that is already in a ring can cause another.
    pub fn is_congested(&self) -> bool {
        self.links
            .records
            .outboxes
            .by_worker
            .iter()
            .any(|mail| mail.notes.len().max(mail.messages.len()) > OUTBOX_LIMIT / 32)
            || self.links.steered.iter().any(|frames| frames.len() > OUTBOX_LIMIT / 16)
            || self.links.gb.is_congested()
    }

    /// Forwards every frame that the engine holds, for a stop.
    pub fn release_frames(&mut self, out: &mut Output<F>) {
        let links = &mut self.links;
        links.release_held(Stamp::MAX, out);
        links.gb.release_frames(&mut links.records, out);
        for steered in links.steered.iter_mut().flat_map(|frames| frames.drain(..)) {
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
        let Dispatcher { records, gb, .. } = &mut self.links;
        gb.drain(records);
        for changes in changes.chunks(PREFETCHED) {
            Line::each(changes).for_each(Line::load);
            records.shard.prefetch_changes(changes);
            for change in changes {
                let stamp = records.stamp();
                if let Some(command) = &mut records.shard.begin_change(change, origin, stamp) {
                    gb.apply(command, records);
                    // The next record may be put in place at once, and must not overtake this one's copy.
                    if origin == Origin::Disk {
                        gb.drain(records);
                    }
                }
            }
        }
        gb.drain(records);
        records.shard.commit();
    }

    /// What the wire has shown of the network, with a number that changes whenever that does.
    /// None if the number is still `known`.
    pub fn facts(&self, known: u32) -> Option<(u32, Vec<Fact>)> {
        let topology = &self.links.ue.tracker.topology;
        let version = topology.version as u32;
        (version != known).then(|| (version, topology.facts()))
    }

    /// Takes in what an earlier run has learned of the network. Every worker needs it.
    pub fn learn(&mut self, facts: &[Fact]) {
        facts.iter().for_each(|fact| self.links.ue.tracker.restore(fact));
    }

    pub fn shard(&mut self) -> &mut Shard {
        &mut self.links.records.shard
    }

    #[inline]
    pub fn events(&mut self) -> &mut Vec<Event> {
        &mut self.links.records.outboxes.reporter.events
    }

    /// For the counters that the driver keeps.
    #[inline]
    pub fn count(&mut self, counter: Counter, amount: usize) {
        self.links.records.outboxes.reporter.counters[counter] += amount as u64;
    }

    pub fn counters(&mut self) -> Counters {
        let Dispatcher { records, gb, ue, transport, datagrams, held, .. } = &mut self.links;
        let (totals, counters) = (records.shard.totals(), &mut records.outboxes.reporter.counters);
        for (gauge, value) in [
            (Gauge::Subscribers, totals.subscribers),
            (Gauge::ImsiEntries, totals.imsi_entries),
            (Gauge::TemporaryEntries, totals.temporary_entries),
            (Gauge::Profiles, totals.profiles),
            (Gauge::TableOctets, totals.table_octets),
            (Gauge::ReassemblyOctets, datagrams.octets() as u64),
            (Gauge::Connections, ue.tracker.connection_count() as u64),
        ] {
            counters[gauge] = value;
        }
        counters[Counter::RecordsEvicted] = totals.evicted;
        counters[Counter::RecordsExpired] = totals.expired;
        counters[Counter::DatagramsDropped] = datagrams.dropped;
        gb.read_counters(counters);
        counters[Gauge::HeldFrames] += held.frames.len() as u64;
        transport.read_counters(counters);
        counters.clone()
    }
}

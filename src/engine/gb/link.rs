//! One worker's Gb, as the engine calls it.

use super::gmm;
use super::lookup::{self, Judge};
use super::paths::Paths;
use super::peers::Peers;
use super::plain::{PlainRun, may_be_plain};
use super::ports::Ports;
use super::procedures::Procedures;
use super::reader::{Arrival, Reader};
use super::record::TlliRecord;
use super::request::Request;
use super::requests::Requests;
use super::topology::Topology;
use super::unitdata;
use super::waiting::WAITING_LIMIT;
use crate::cache::{Action, Hash, PREFETCHED, RecordCommand, Seed};
use crate::config::{Config, Mode, Policy};
use crate::engine::counters::{Counters, Gauge};
use crate::engine::frame::{Frame, Output, Side};
use crate::engine::mail::OwnerMessage;
use crate::engine::mail::gb::{Answer, Query};
use crate::engine::store::Records;
use crate::types::Stamp;
use crate::wire::plain_request::may_be_udp;
use smallvec::SmallVec;
use std::{sync::Arc, vec::Drain};

pub struct Gb<F> {
    ports: Ports,
    reader: Reader,
    paths: Paths,
    procedures: Procedures,
    requests: Requests<F>,
    /// The notes that are being applied.
    wave: Vec<(Hash, OwnerMessage)>,
}

impl<F: Frame> Gb<F> {
    pub fn new(config: &Config, workers: usize, seed: Seed, topology: Arc<Topology>) -> Self {
        Self {
            ports: Ports::new(&[]),
            reader: Reader::new(config, topology),
            paths: Paths::new(seed),
            procedures: Procedures::new(config.limits.gb_procedures.div_ceil(workers), seed),
            requests: Requests::new(config.mode == Mode::Tap),
            wave: Vec::with_capacity(256),
        }
    }

    pub fn set_policy(&mut self, policy: &Policy) {
        self.ports = Ports::new(&policy.gb.ports);
        self.reader.peers = Peers::new(&policy.gb.peers);
        self.paths.clear();
    }

    /// For captures, in which the SGSN has seen every request.
    pub fn set_replay(&mut self) {
        self.requests.overheard = true;
    }

    /// Whether a UDP datagram with this source and destination port is NS.
    #[inline(always)]
    pub fn carries_ns(&self, ports: [u16; 2]) -> bool {
        self.ports.carry_ns(ports)
    }

    /// Takes the plain requests and UNITDATA at the front of a burst, and gives their number.
    #[inline(always)]
    pub fn take_plain(
        &mut self,
        side: Side,
        frames: &mut Drain<'_, F>,
        records: &mut Records,
        out: &mut Output<F>,
    ) -> usize {
        let count = self.enter_plain(side, frames.as_slice(), records);
        if count > 0 {
            self.after_plain(side, out).extend(frames.take(count));
        }
        count
    }

    /// As [`Self::take_plain`], at the start of a burst. One of nothing else moves as a whole.
    #[inline(always)]
    pub fn take_first_plain(
        &mut self,
        side: Side,
        frames: &mut Vec<F>,
        records: &mut Records,
        out: &mut Output<F>,
    ) -> usize {
        if !frames.first().is_some_and(|frame| may_be_udp(frame.head())) {
            return 0;
        }
        let count = self.enter_plain(side, frames, records);
        if count == frames.len() {
            self.after_plain(side, out).append(frames);
        } else if count > 0 {
            self.after_plain(side, out).extend(frames.drain(..count));
        }
        count
    }

    #[inline(always)]
    fn enter_plain(&mut self, side: Side, frames: &[F], records: &mut Records) -> usize {
        if !frames.first().is_some_and(|frame| may_be_plain(frame.head())) {
            return 0;
        }
        let Self { requests, paths, ports, reader, .. } = self;
        PlainRun { side, requests, paths, ports, reader, records }.enter(frames)
    }

    /// Where the frames of a plain run go.
    #[inline(always)]
    fn after_plain<'a>(&'a mut self, side: Side, out: &'a mut Output<F>) -> &'a mut Vec<F> {
        match side {
            Side::Ran => self.requests.staged(),
            Side::Core => &mut out.to_ran,
            Side::Unknown => self.requests.passing(out),
        }
    }

    /// Learns from a PDU. Gives the request if it is one that may be answered.
    #[inline]
    pub fn read(&mut self, arrival: &Arrival<'_>, records: &mut Records) -> Option<Request> {
        self.reader.read(arrival, records)
    }

    /// Holds the frame of a request that [`Self::read`] gave, until the end of the turn.
    #[inline]
    pub fn stage(&mut self, frame: F, request: Request) {
        self.requests.stage(frame, request);
    }

    /// Where a frame from the RAN goes on, behind any request before it.
    #[inline(always)]
    pub fn passing<'a>(&'a mut self, out: &'a mut Output<F>) -> &'a mut Vec<F> {
        self.requests.passing(out)
    }

    /// Applies an operation on a key of this worker's, at once.
    #[inline]
    pub fn apply(&mut self, command: &mut RecordCommand, records: &mut Records) {
        self.procedures.apply(command, records);
    }

    /// Applies every queued note, of Gb's keys and of the others, until none follows.
    #[inline]
    pub fn drain(&mut self, records: &mut Records) {
        records.drain();
        while !records.outboxes.local_gb.is_empty() {
            self.apply_wave(records);
            records.drain();
        }
    }

    fn apply_wave(&mut self, records: &mut Records) {
        std::mem::swap(&mut self.wave, &mut records.outboxes.local_gb);
        let (procedures, topology) = (&mut self.procedures, &*self.reader.topology);
        for notes in self.wave.chunks_mut(PREFETCHED) {
            prefetch(notes, records);
            for (hash, note) in notes {
                match note {
                    OwnerMessage::Unitdata(unitdata) => {
                        unitdata::apply(unitdata, *hash, topology, procedures, records)
                    }
                    OwnerMessage::RecordCommand(command) => {
                        if !records.shard.touch(command, *hash, &mut records.outboxes) {
                            procedures.apply(command, records)
                        }
                    }
                    OwnerMessage::Gb(seen) => gmm::observe(&mut TlliRecord {
                        key: seen.key,
                        seen,
                        topology,
                        records,
                        procedures,
                    }),
                    OwnerMessage::Qmc { .. } => {}
                }
            }
        }
        self.wave.clear();
    }

    /// Answers another worker's lookups, and leaves `queries` empty.
    pub fn answer_queries(
        &mut self,
        worker: usize,
        queries: &mut Vec<Query>,
        records: &mut Records,
    ) {
        let mut judge = Judge { procedures: &mut self.procedures, topology: &self.reader.topology };
        lookup::answer_queries(worker, queries, &mut judge, records);
    }

    /// Takes an owner's answers. `octets` holds their capabilities.
    pub fn take_answers(
        &mut self,
        answers: &mut Vec<Answer>,
        octets: &mut Vec<u8>,
        records: &mut Records,
        out: &mut Output<F>,
    ) {
        self.requests.take_answers(answers, octets, records, out);
    }

    /// Ends a turn: answers the staged requests, and sends on the frames that waited with them.
    #[inline]
    pub fn finish(&mut self, records: &mut Records, out: &mut Output<F>) {
        if self.held_frames() > 0 {
            let mut judge =
                Judge { procedures: &mut self.procedures, topology: &self.reader.topology };
            self.requests.advance(&mut judge, records, out);
        }
    }

    /// Forwards every frame that still waits.
    pub fn release_frames(&mut self, records: &mut Records, out: &mut Output<F>) {
        let mut judge = Judge { procedures: &mut self.procedures, topology: &self.reader.topology };
        self.requests.give_up(&mut judge, records, out);
    }

    /// Looks over the next `count` procedures.
    pub fn expire(&mut self, count: usize, now: Stamp) {
        self.procedures.expire(count, now);
    }

    #[inline(always)]
    pub fn held_frames(&self) -> usize {
        self.requests.len()
    }

    pub fn is_congested(&self) -> bool {
        self.held_frames() > WAITING_LIMIT / 2
    }

    pub fn read_counters(&self, counters: &mut Counters) {
        counters[Gauge::Procedures] = self.procedures.len() as u64;
        counters[Gauge::HeldFrames] = self.held_frames() as u64;
    }
}

/// Loads what up to [`PREFETCHED`] notes will read. Those of a phone's mere use read less than others.
#[inline(never)]
fn prefetch(notes: &[(Hash, OwnerMessage)], records: &Records) {
    let (mut sighted, mut touched) = ([Hash(0); PREFETCHED], [Hash(0); PREFETCHED]);
    let (mut sightings, mut touches) = (0, 0);
    let mut others = SmallVec::<[_; PREFETCHED]>::new();
    for (hash, note) in notes {
        match note {
            OwnerMessage::Unitdata(_) => {
                sighted[sightings] = *hash;
                sightings += 1;
            }
            OwnerMessage::RecordCommand(RecordCommand { action: Action::Touch { .. }, .. }) => {
                touched[touches] = *hash;
                touches += 1;
            }
            _ => others.push((note.key(), *hash)),
        }
    }
    records.shard.hint_in_use(&sighted[..sightings], &touched[..touches]);
    records.shard.prefetch(others.iter().copied());
}

//! Drives engines without ports or threads, a frame or a burst at a time: for captures, tests and fuzzing.

use super::rings::Rings;
use super::worker::BURST;
use crate::cache::{Change, Commons, Origin, Record, Seed};
use crate::config::Config;
use crate::engine::{Counters, Detail, Engine, Event, Frame, Observation, Output, Shared, Side};
use crate::memory::Placement;
use crate::types::{SECOND, Stamp};
use crate::wire::ip::Packet;
use std::{io, time::Duration};

/// Keeps a capture's time clear of zero, which stands for "never".
const EPOCH: Stamp = SECOND;

type Worker = (Engine<Vec<u8>>, Rings<Vec<u8>>);

pub struct Offline {
    workers: Vec<Worker>,
    shared: Shared,
    out: Output<Vec<u8>>,
    burst: Vec<Vec<u8>>,
    left: Vec<(Side, Vec<u8>)>,
    keep_frames: bool,
    events: Vec<Event>,
    now: Stamp,
}

impl Offline {
    /// For captures: it accepts bad checksums, and believes each message's direction.
    pub fn new(config: &Config, workers: usize, detail: Detail) -> io::Result<Self> {
        let mut offline = Self::strict(config, workers, detail, Seed::random())?;
        for engine in offline.engines() {
            engine.set_replay();
            engine.shard().be_thrifty();
        }
        Ok(offline)
    }

    /// With the checks of a running appliance.
    pub fn strict(config: &Config, workers: usize, detail: Detail, seed: Seed) -> io::Result<Self> {
        let shared = Shared::new(config, workers.max(1), seed, Placement::default())?;
        let mut engines = Vec::new();
        for (me, rings) in Rings::mesh(workers.max(1)).into_iter().enumerate() {
            let mut engine = Engine::new(config, &shared, me, Placement::default(), Vec::new())?;
            engine.set_detail(detail);
            engines.push((engine, rings));
        }
        Ok(Self {
            workers: engines,
            shared,
            out: Output::new(Vec::new()),
            burst: Vec::new(),
            left: Vec::new(),
            keep_frames: true,
            events: Vec::new(),
            now: EPOCH,
        })
    }

    /// Whether the frames that leave are kept for [`Self::drain_frames`].
    pub fn set_keep_frames(&mut self, keep: bool) {
        self.keep_frames = keep;
    }

    /// Runs a frame of a capture to its end. Frames take turns at the workers.
    pub fn push(&mut self, number: u64, time: Duration, frame: &[u8]) {
        // A port keeps the fragments of a datagram on one queue.
        let spread = self.workers.len() > 1
            && Packet::parse(frame).is_none_or(|packet| packet.fragment.is_none());
        let worker = if spread { number as usize % self.workers.len() } else { 0 };
        self.push_at(worker, Side::Unknown, number, time, frame);
    }

    /// Runs a frame that one worker has received to its end.
    pub fn push_at(
        &mut self,
        worker: usize,
        side: Side,
        number: u64,
        time: Duration,
        frame: &[u8],
    ) {
        self.advance(time);
        self.burst.extend(Vec::make(&mut self.out.spent, &[], frame));
        let engine = &mut self.workers[worker].0;
        engine.set_frame_number(number);
        engine.set_time(self.now);
        engine.receive(side, &mut self.burst, &mut self.out);
        self.settle();
    }

    /// [`BURST`] buffers, for the frames of the next burst.
    #[inline]
    pub fn buffers(&mut self) -> &mut [Vec<u8>] {
        if self.out.spent.len() != BURST {
            self.out.spent.resize_with(BURST, Vec::new);
        }
        &mut self.out.spent
    }

    /// Runs the frames in the first `count` buffers to their end, on the first worker.
    pub fn run_burst(&mut self, count: usize, time: Duration) {
        self.advance(time);
        std::mem::swap(&mut self.burst, &mut self.out.spent);
        self.out.spent.extend(self.burst.drain(count.min(self.burst.len())..));
        let engine = &mut self.workers[0].0;
        engine.set_time(self.now);
        engine.receive(Side::Unknown, &mut self.burst, &mut self.out);
        self.settle();
    }

    /// Lets time pass, and with it one step of expiry.
    pub fn idle(&mut self, time: Duration) {
        self.advance(time);
        self.settle();
    }

    /// Time never steps back, and leaves room for a stamp for each message of the last frame.
    fn advance(&mut self, time: Duration) {
        let time = Stamp::try_from(time.as_nanos()).unwrap_or(Stamp::MAX).min(Stamp::MAX / 2);
        self.now = (self.now + 10_000).max(EPOCH + time);
    }

    pub fn apply(&mut self, change: Change, origin: Origin) {
        self.advance(Duration::ZERO);
        let Commons { seed, workers, .. } = self.shared.commons;
        let engine = &mut self.workers[seed.of_key(change.key()).owner(workers)].0;
        engine.set_time(self.now);
        engine.apply([change].into_iter(), origin);
        self.settle();
    }

    fn settle(&mut self) {
        loop {
            for (engine, rings) in &mut self.workers {
                rings.collect();
                engine.set_time(self.now);
                rings.deliver(engine, &mut self.out);
                engine.finish(false, &mut self.out);
                rings.send(engine);
                self.events.append(engine.events());
            }
            if self.workers.iter().all(|(_, rings)| rings.backlog() == 0) {
                break;
            }
        }
        let Output { to_ran, to_core, spent, pool } = &mut self.out;
        for (side, frames) in [(Side::Core, to_core), (Side::Ran, to_ran)] {
            if self.keep_frames {
                self.left.extend(frames.drain(..).map(|frame| (side, frame)));
            } else {
                spent.append(frames);
            }
        }
        // The engine makes its new frames from the pool, so what it has replaced goes back there.
        if spent.len() > BURST {
            let spare = spent.drain(BURST..);
            pool.extend(spare.take(BURST.saturating_sub(pool.len())));
        }
    }

    /// Has the engines make observations for an audit.
    pub fn set_observed(&mut self) {
        self.engines().for_each(|engine| engine.observations().clear());
    }

    pub fn drain_observations(&mut self) -> impl Iterator<Item = Observation> {
        self.engines().filter_map(Engine::made_observations).flat_map(|made| made.drain(..))
    }

    pub fn drain_events(&mut self) -> impl Iterator<Item = Event> {
        self.events.drain(..)
    }

    /// The frames that would have left an inline appliance, in order.
    pub fn drain_frames(&mut self) -> impl Iterator<Item = Vec<u8>> {
        self.drain_sent().map(|(_, frame)| frame)
    }

    /// As [`Self::drain_frames`], each with the port that it leaves by.
    pub fn drain_sent(&mut self) -> impl Iterator<Item = (Side, Vec<u8>)> {
        self.left.drain(..)
    }

    pub fn engines(&mut self) -> impl Iterator<Item = &mut Engine<Vec<u8>>> {
        self.workers.iter_mut().map(|(engine, _)| engine)
    }

    pub fn commons(&self) -> &Commons {
        &self.shared.commons
    }

    pub fn records(&mut self) -> Vec<Record> {
        let mut records = Vec::new();
        self.for_each_record(|record| records.push(record));
        records
    }

    pub fn for_each_record(&mut self, mut visit: impl FnMut(Record)) {
        for shard in self.engines().map(Engine::shard) {
            let mut next = Some(0);
            while let Some(segment) = next {
                let mut scan = shard.begin_scan(segment);
                while !shard.continue_scan(&mut scan) {}
                scan.records.drain(..).filter_map(Record::named).for_each(&mut visit);
                next = scan.next;
            }
        }
    }

    /// The sum over the workers.
    pub fn counters(&mut self) -> Counters {
        let mut sum = Counters::default();
        self.engines().for_each(|engine| sum.add(&engine.counters()));
        sum
    }
}

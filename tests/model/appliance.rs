//! Drives the engines as workers would, with the order of their turns left to chance.

use capcache::cache::{Change, Origin, Record, Seed};
use capcache::config::Config;
use capcache::engine::{Batch, Counters, Detail, Engine, Output, Shared, Side};
use capcache::memory::Placement;
use capcache::types::{SECOND, Stamp};
use fastrand::Rng;
use std::collections::VecDeque;

type Frame = Vec<u8>;

/// How the workers keep up with their ports and with each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Everything settles after each frame.
    Calm,
    /// Many subscribers' frames come in one burst, and then everything settles.
    Bursts,
    /// Batches wait in the rings while the next frames arrive.
    Delays,
    /// As `Delays`, and at times a worker's rings are full.
    FullRings,
}

struct Worker {
    engine: Engine<Frame>,
    /// From the core, and from the RAN.
    ports: [Vec<Frame>; 2],
    /// By sender.
    rings: Vec<VecDeque<Batch<Frame>>>,
}

pub struct Appliance {
    workers: Vec<Worker>,
    pub shared: Shared,
    pub out: Output<Frame>,
    pace: Pace,
    now: Stamp,
    rng: Rng,
}

impl Appliance {
    pub fn new(mut config: Config, count: usize, pace: Pace, seed: u64) -> Self {
        config.capacity = 4096;
        config.limits.associations = 256;
        config.limits.connections = Some(4096);
        config.limits.gb_procedures = 4096;
        let shared = Shared::new(&config, count, Seed::fixed(seed), Placement::default()).unwrap();
        let worker = |me| Worker {
            engine: Engine::new(&config, &shared, me, Placement::default(), Vec::new()).unwrap(),
            ports: Default::default(),
            rings: (0..count).map(|_| VecDeque::new()).collect(),
        };
        Self {
            workers: (0..count).map(worker).collect(),
            shared,
            out: Output::new(Vec::new()),
            pace,
            now: SECOND,
            rng: Rng::with_seed(seed),
        }
    }

    /// Each direction of a flow has its own queue, as with a NIC that hashes asymmetrically.
    pub fn push(&mut self, uplink: bool, frame: Frame) {
        let addresses = u64::from_be_bytes(frame[26..34].try_into().unwrap());
        let worker = self.shared.commons.seed.hash(addresses).owner(self.workers.len());
        self.workers[worker].ports[usize::from(uplink)].push(frame);
        if self.pace == Pace::Calm {
            self.settle();
        }
    }

    pub fn apply(&mut self, change: Change) {
        let owner = self.shared.commons.seed.of_key(change.key()).owner(self.workers.len());
        self.start_turn(owner).apply([change].into_iter(), Origin::Api);
        if self.pace == Pace::Calm {
            self.settle();
        }
    }

    /// Lets the workers do some of their work, or all of it.
    pub fn work(&mut self) {
        if matches!(self.pace, Pace::Calm | Pace::Bursts) {
            return self.settle();
        }
        for _ in 0..self.workers.len() {
            let me = self.rng.usize(..self.workers.len());
            if self.pace == Pace::FullRings {
                let limit = (self.rng.u8(..16) == 0).then(|| self.rng.usize(..3));
                self.workers[me].engine.set_outbox_limit(limit);
            }
            self.turn(me, true);
        }
    }

    pub fn settle(&mut self) {
        while let Some(me) = (0..self.workers.len()).find(|&me| self.has_work(me)) {
            self.turn(me, false);
        }
    }

    pub fn advance_to(&mut self, time: Stamp) {
        self.now = self.now.max(time);
    }

    pub fn wait(&mut self, time: Stamp) {
        for _ in 0..4 {
            self.settle();
            self.now += time / 4;
            (0..self.workers.len()).for_each(|me| self.turn(me, false));
        }
        self.settle();
    }

    fn has_work(&self, me: usize) -> bool {
        let Worker { engine, ports, rings } = &self.workers[me];
        ports.iter().any(|port| !port.is_empty())
            || rings
                .iter()
                .enumerate()
                .any(|(other, ring)| !ring.is_empty() || engine.has_mail_for(other))
    }

    fn start_turn(&mut self, me: usize) -> &mut Engine<Frame> {
        self.now += 10_000;
        self.workers[me].engine.set_time(self.now);
        &mut self.workers[me].engine
    }

    fn turn(&mut self, me: usize, lags: bool) {
        self.start_turn(me);
        let Worker { engine, ports, rings } = &mut self.workers[me];
        for (sender, ring) in rings.iter_mut().enumerate() {
            let count = if lags { self.rng.usize(..=ring.len()) } else { ring.len() };
            ring.drain(..count)
                .for_each(|mut batch| engine.deliver(sender, &mut batch, &mut self.out));
        }
        engine.receive(Side::Ran, &mut ports[1], &mut self.out);
        engine.receive(Side::Core, &mut ports[0], &mut self.out);
        engine.finish(false, &mut self.out);
        for other in 0..self.workers.len() {
            if self.workers[me].engine.has_mail_for(other) {
                let mut batch = Batch::default();
                self.workers[me].engine.take_mail(other, &mut batch);
                self.workers[other].rings[me].push_back(batch);
            }
        }
    }

    /// While events are made, no frame takes a short way.
    pub fn watch(&mut self) {
        self.workers.iter_mut().for_each(|worker| worker.engine.set_detail(Detail::Events));
    }

    pub fn counters(&mut self) -> Vec<Counters> {
        self.workers.iter_mut().map(|worker| worker.engine.counters()).collect()
    }

    pub fn records(&mut self) -> Vec<Record> {
        let mut records = Vec::new();
        for shard in self.workers.iter_mut().map(|worker| worker.engine.shard()) {
            let mut next = Some(0);
            while let Some(segment) = next {
                let mut scan = shard.begin_scan(segment);
                while !shard.continue_scan(&mut scan) {}
                records.append(&mut scan.records);
                next = scan.next;
            }
        }
        records
    }
}

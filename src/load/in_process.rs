//! The generator wired straight to the workers' engines, with no port or thread between.

use super::{Side, Sink, Wire};
use crate::cache::Seed;
use crate::config::Config;
use crate::engine::{self, Counters, Engine, Frame, Output, Shared};
use crate::memory::Placement;
use crate::runtime::{BURST, Rings};
use crate::types::{SECOND, Stamp};
use std::collections::VecDeque;

/// How long a message between workers takes.
const RING_TIME: Stamp = 2_000;
/// An mbuf's room, so that no buffer has to grow.
const BUFFER: usize = 2048;

/// A copy of a frame, in a buffer that is used again if there is one.
#[inline]
pub fn copy_of(frame: &[u8], spare: &mut Vec<Vec<u8>>) -> Vec<u8> {
    if spare.is_empty() {
        spare.push(Vec::with_capacity(BUFFER));
    }
    Vec::make(spare, &[], frame).unwrap_or_default()
}

struct Worker {
    engine: Engine<Vec<u8>>,
    rings: Rings<Vec<u8>>,
    /// By side: the frames in its RX queue, and those that it takes in its next turn.
    queues: [VecDeque<Vec<u8>>; 2],
    bursts: [Vec<Vec<u8>>; 2],
}

/// An inline appliance as a [`Wire`]. It takes what was pushed in bursts, as workers do.
///
/// Time is simulated and the hash seed fixed, so that a run can be repeated.
pub struct InProcess {
    workers: Vec<Worker>,
    out: Output<Vec<u8>>,
    now: Stamp,
    /// How far each turn moves the clock.
    pub turn_time: Stamp,
}

impl InProcess {
    pub fn new(config: &Config) -> std::io::Result<Self> {
        Self::with_workers(config, 1)
    }

    pub fn with_workers(config: &Config, count: usize) -> std::io::Result<Self> {
        let placement = Placement { huge: true, numa_node: None };
        let shared = Shared::new(config, count, Seed::fixed(1), placement)?;
        let mut workers = Vec::new();
        for (me, rings) in Rings::mesh(count).into_iter().enumerate() {
            workers.push(Worker {
                engine: Engine::new(config, &shared, me, placement, Vec::new())?,
                rings,
                queues: Default::default(),
                bursts: [(); 2].map(|()| Vec::with_capacity(BURST)),
            });
        }
        let pool = (0..16 * BURST).map(|_| Vec::with_capacity(BUFFER)).collect();
        Ok(Self { workers, out: Output::new(pool), now: SECOND, turn_time: 10_000 })
    }

    /// The first worker's.
    pub fn engine(&mut self) -> &mut Engine<Vec<u8>> {
        &mut self.workers[0].engine
    }

    /// The sum over the workers.
    pub fn counters(&mut self) -> Counters {
        let mut sum = Counters::default();
        self.workers.iter_mut().for_each(|worker| sum.add(&worker.engine.counters()));
        sum
    }

    /// Takes a burst off each queue for the next turn, and gives the number of frames.
    pub fn take_bursts(&mut self) -> usize {
        let mut count = 0;
        for Worker { queues, bursts, .. } in &mut self.workers {
            for (queue, burst) in queues.iter_mut().zip(bursts) {
                burst.extend(queue.drain(..queue.len().min(BURST)));
                count += burst.len();
            }
        }
        count
    }

    /// Runs the engines on their bursts, and then on each other's messages until none is left.
    pub fn turn(&mut self) {
        self.now += self.turn_time;
        loop {
            let mut all_sent = true;
            for Worker { engine, rings, queues, bursts } in &mut self.workers {
                let posted = rings.collect();
                engine.set_time(self.now);
                if posted {
                    rings.deliver(engine, &mut self.out);
                }
                for (burst, side) in bursts.iter_mut().zip([engine::Side::Ran, engine::Side::Core])
                {
                    if !burst.is_empty() {
                        engine.receive(side, burst, &mut self.out);
                    }
                }
                engine.finish(!queues[0].is_empty(), &mut self.out);
                all_sent &= rings.send(engine);
            }
            if all_sent && self.workers.iter().all(|worker| worker.rings.backlog() == 0) {
                return;
            }
            self.now += RING_TIME;
        }
    }

    /// Calls `each` with the frames that have left, and returns their number.
    pub fn transmit(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        let Output { to_ran, to_core, spent, pool } = &mut self.out;
        let count = to_ran.len() + to_core.len();
        for (side, frames) in [(Side::Ran, to_ran), (Side::Core, to_core)] {
            frames.iter().for_each(|frame| each(side, frame));
            pool.append(frames);
        }
        pool.append(spent);
        count
    }
}

impl Sink for InProcess {
    #[inline]
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        // The two directions of a flow meet different workers, as on a NIC whose hash is not symmetric.
        let worker = (flow as usize + side as usize) % self.workers.len();
        self.workers[worker].queues[side as usize].push_back(copy_of(frame, &mut self.out.pool));
    }
}

impl Wire for InProcess {
    fn flush(&mut self) {}

    fn receive(&mut self, each: impl FnMut(Side, &[u8])) -> usize {
        self.take_bursts();
        self.turn();
        while self.take_bursts() > 0 {
            self.turn();
        }
        self.transmit(each)
    }
}

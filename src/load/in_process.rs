//! The generator wired straight to an engine, with no port between.

use super::{Side, Sink, Wire};
use crate::cache::Seed;
use crate::config::Config;
use crate::engine::{self, Engine, Frame, Output, Shared};
use crate::memory::Placement;
use crate::runtime::BURST;
use crate::types::{SECOND, Stamp};

/// Time is simulated and the hash seed fixed, so that a run can be repeated.
const BURST_TIME: Stamp = 10_000;

/// Frames on their way in, by side, made from buffers that are used again.
#[derive(Default)]
pub struct Intake {
    pub bursts: [Vec<Vec<u8>>; 2],
    pub spare: Vec<Vec<u8>>,
}

impl Sink for Intake {
    #[inline]
    fn push(&mut self, side: Side, _flow: u32, frame: &[u8]) {
        self.bursts[usize::from(side == Side::Core)].extend(Vec::make(&mut self.spare, &[], frame));
    }
}

/// One worker's engine as a [`Wire`]. It takes what was pushed in bursts, as a worker does.
pub struct InProcess {
    pub engine: Engine<Vec<u8>>,
    intake: Intake,
    burst: Vec<Vec<u8>>,
    out: Output<Vec<u8>>,
    now: Stamp,
}

impl InProcess {
    pub fn new(config: &Config) -> std::io::Result<Self> {
        let (shared, placement) =
            (Shared::new(config, 1, Seed::fixed(1)), Placement { huge: true, numa_node: None });
        let engine = Engine::new(config, &shared, 0, placement, Vec::new())?;
        Ok(Self {
            engine,
            intake: Intake::default(),
            burst: Vec::with_capacity(BURST),
            out: Output::new(Vec::new()),
            now: SECOND,
        })
    }
}

impl Sink for InProcess {
    #[inline]
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        self.intake.push(side, flow, frame);
    }
}

impl Wire for InProcess {
    fn flush(&mut self) {}

    fn receive(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        // The engine makes its frames from the same buffers.
        std::mem::swap(&mut self.out.pool, &mut self.intake.spare);
        let [mut ran, mut core] = self.intake.bursts.each_mut().map(|frames| frames.drain(..));
        while ran.len() + core.len() > 0 {
            self.now += BURST_TIME;
            self.engine.set_time(self.now);
            for (side, frames) in [(engine::Side::Ran, &mut ran), (engine::Side::Core, &mut core)] {
                self.burst.extend(frames.take(BURST));
                self.engine.receive(side, &mut self.burst, &mut self.out);
            }
            self.engine.finish(ran.len() > 0, &mut self.out);
        }
        drop((ran, core));
        let Output { to_ran, to_core, spent, pool } = &mut self.out;
        let count = to_ran.len() + to_core.len();
        for (side, frames) in [(Side::Ran, to_ran), (Side::Core, to_core)] {
            frames.iter().for_each(|frame| each(side, frame));
            pool.append(frames);
        }
        pool.append(spent);
        std::mem::swap(pool, &mut self.intake.spare);
        count
    }
}

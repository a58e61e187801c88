//! What the engine makes of frames must not depend on how they are cut into bursts.

use capcache::cache::Seed;
use capcache::config::Config;
use capcache::engine::{self, Counters, Engine, Output, Shared};
use capcache::load::calls::{Calls, System};
use capcache::load::gb::Gb;
use capcache::load::in_process::InProcess;
use capcache::load::other::Other;
use capcache::load::{Pace, Population, Script, Side, Sink, Traffic, Wire, drive};
use capcache::memory::Placement;
use capcache::types::SECOND;
use capcache::wire::sctp;

const SCTP: usize = 34;
const ASSOCIATIONS: u16 = 4;

/// Keeps each frame that the generator sends.
struct Tap(InProcess, Vec<Vec<u8>>);

impl Tap {
    fn run(&mut self, traffic: &mut impl Traffic, count: u64) {
        assert!(drive(traffic, self, &Pace::count(count)).is_clean());
    }
}

impl Sink for Tap {
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        self.1.push(frame.to_vec());
        self.0.push(side, flow, frame);
    }
}

impl Wire for Tap {
    fn flush(&mut self) {}

    fn receive(&mut self, each: impl FnMut(Side, &[u8])) -> usize {
        self.0.receive(each)
    }
}

fn config() -> Config {
    Config { capacity: 1000, ..Config::default() }
}

/// Calls on associations that restart and are now and then aborted, among other frames.
fn capture() -> Vec<Vec<u8>> {
    let (mut tap, population) =
        (Tap(InProcess::new(&config()).unwrap(), Vec::new()), Population::new(16, 2048));
    tap.run(&mut Other::new(60), 1);
    tap.run(&mut Gb::new(population, Script::Teach, 0), 1);
    let others = std::mem::take(&mut tap.1);
    for life in 0..6 {
        let mut calls = Calls::new(population, &[System::Eps, System::FiveGs], ASSOCIATIONS, life);
        tap.run(&mut calls, ASSOCIATIONS.into());
        calls.follow(Script::Teach);
        tap.run(&mut calls, population.count.into());
        calls.follow(Script::Ask { updates: 0.2 });
        tap.run(&mut calls, 40);
    }
    let (mut random, mut frames) = (fastrand::Rng::with_seed(1), Vec::new());
    for frame in tap.1 {
        match random.u8(..100) {
            0 | 1 => {
                let mut abort = frame.clone();
                abort[SCTP + sctp::HEADER..][..2].copy_from_slice(&[sctp::chunk::ABORT, 0]);
                sctp::seal(&mut abort[SCTP..]);
                frames.push(abort);
            }
            2..10 => frames.extend(random.choice(&others).cloned()),
            _ => {}
        }
        frames.push(frame);
    }
    frames
}

fn outcome(frames: &[Vec<u8>], burst: usize) -> (Vec<Vec<u8>>, Counters) {
    let shared = Shared::new(&config(), 1, Seed::fixed(1), Placement::default()).unwrap();
    let mut engine = Engine::new(&config(), &shared, 0, Placement::default(), Vec::new()).unwrap();
    let mut out = Output::new(Vec::new());
    engine.set_time(SECOND);
    for frames in frames.chunks(burst) {
        engine.receive(engine::Side::Unknown, &mut frames.to_vec(), &mut out);
    }
    engine.finish(false, &mut out);
    (out.to_core, engine.counters())
}

#[test]
fn associations_that_begin_and_end_within_a_burst_fare_as_frame_by_frame() {
    let frames = capture();
    let (expected, counters) = outcome(&frames, 1);
    assert!(expected.len() > frames.len() + 100, "enriched messages make more frames");
    for burst in [2, 7, 64, 65, 128, frames.len()] {
        let found = outcome(&frames, burst);
        assert_eq!(found.1, counters, "bursts of {burst}");
        assert!(found.0 == expected, "bursts of {burst}");
    }
}

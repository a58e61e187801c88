//! The steady packet path allocates nothing, and churn leaves memory flat.

use capcache::config::{Config, Limits};
use capcache::engine::{Counter, Gauge};
use capcache::load::calls::{Calls, System};
use capcache::load::gb::Gb;
use capcache::load::in_process::InProcess;
use capcache::load::{Pace, Population, Script, Side, Sink, Tally, Traffic, Wire, drive};
use std::alloc::{GlobalAlloc, Layout, System as Heap};
use std::cell::Cell;

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    static LIVE: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it only counts, and passes each call on.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        LIVE.set(LIVE.get() + layout.size() as isize);
        // SAFETY: as the caller promises.
        unsafe { Heap.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE.set(LIVE.get() - layout.size() as isize);
        // SAFETY: as the caller promises.
        unsafe { Heap.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Counts the allocations of the engine's turns, and not those of the generator.
struct Metered {
    wire: InProcess,
    allocations: u64,
}

impl Metered {
    fn new(config: &Config) -> Self {
        let mut wire = InProcess::new(config).unwrap();
        // A port's pool has all of its buffers from the start.
        (0..2000).for_each(|_| wire.push(Side::Ran, 0, &[0; 1600]));
        wire.receive(|_, _| {});
        Self { wire, allocations: 0 }
    }

    fn run(&mut self, traffic: &mut impl Traffic, count: u64) -> Tally {
        self.allocations = 0;
        let outcome = drive(traffic, self, &Pace { window: 128, ..Pace::count(count) });
        assert!(outcome.is_clean(), "{outcome:?}");
        outcome.tally
    }

    fn calls(&mut self, population: Population, seed: u64) -> Calls {
        let mut calls = Calls::new(population, &[System::Eps, System::FiveGs], 8, seed);
        let associations = calls.associations();
        self.run(&mut calls, associations);
        calls.follow(Script::Teach);
        calls
    }
}

impl Sink for Metered {
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        self.wire.push(side, flow, frame);
    }
}

impl Wire for Metered {
    fn flush(&mut self) {}

    fn receive(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        let (before, mut generators) = (ALLOCATIONS.get(), 0);
        let count = self.wire.receive(|side, frame| {
            let before = ALLOCATIONS.get();
            each(side, frame);
            generators += ALLOCATIONS.get() - before;
        });
        self.allocations += ALLOCATIONS.get() - before - generators;
        count
    }
}

fn small() -> Config {
    Config { capacity: 5000, ..Config::default() }
}

#[test]
fn gb_answers_and_updates_allocate_nothing() {
    let (mut wire, population) =
        (Metered::new(&small()), Population { capabilities: 10, ..Population::new(1000, 32) });
    wire.run(&mut Gb::new(population, Script::Teach, 0), 1000);
    assert!(wire.allocations > 0, "new capabilities are stored, so the count must see them");
    let mut gb = Gb::new(population, Script::Ask { updates: 0.1 }, 1);
    wire.run(&mut gb, 20_000);
    let tally = wire.run(&mut gb, 50_000);
    assert_eq!((tally.answered, tally.taught, wire.allocations), (45_000, 5000, 0));
}

#[test]
fn calls_that_learn_and_enrich_allocate_nothing() {
    let mut wire = Metered::new(&small());
    let mut calls = wire.calls(Population { capabilities: 10, ..Population::new(400, 2048) }, 1);
    wire.run(&mut calls, 400);
    calls.follow(Script::Ask { updates: 0.2 });
    wire.run(&mut calls, 5000);
    let tally = wire.run(&mut calls, 2000);
    assert_eq!((tally.answered, tally.taught, wire.allocations), (1600, 400, 0));
}

/// Ever new subscribers with ever new capabilities of mixed sizes, far beyond what the store holds.
#[test]
fn churn_with_a_full_store_leaves_memory_flat_and_keeps_learning() {
    let limits = Limits { capability_memory_mb: 4, ..Limits::default() };
    let mut wire = Metered::new(&Config { limits, ..small() });
    let mut live = Vec::new();
    for round in 0..30 {
        let size = [200, 2048, 9000, 30_000, 16_384][round as usize % 5] + round as usize;
        let population = Population { first: round * 100, ..Population::new(100, size) };
        let mut calls = wire.calls(population, round.into());
        wire.run(&mut calls, 100);
        calls.follow(Script::Ask { updates: 0.0 });
        let answered = wire.run(&mut calls, 50).answered;
        assert!(answered >= if size < 10_000 { 45 } else { 15 }, "round {round}: {answered} of 50");
        drop(calls);
        live.push(LIVE.get());
    }
    let peak = |rounds: &[isize]| *rounds.iter().max().unwrap();
    assert!(peak(&live[20..]) < peak(&live[5..15]) + (1 << 20), "{live:?}");
    let counters = wire.wire.counters();
    assert!(counters[Counter::RecordsEvicted] > 1000 && counters[Gauge::Subscribers] > 100);
}

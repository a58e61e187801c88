//! Lookups, and the whole engine with the generator's own work included.

use crate::wire::measure;
use capcache::cache::{Interner, Peer, Probe, Store};
use capcache::config::Config;
use capcache::load::calls::{self, Calls};
use capcache::load::gb::Gb;
use capcache::load::in_process::InProcess;
use capcache::load::{Pace, Population, Script, Tally, Traffic, drive};
use capcache::memory::widest;
use capcache::types::{Key, Node, System};
use criterion::Criterion;
use std::cell::LazyCell;
use std::hint::black_box;
use std::time::{Duration, Instant};

const SIZES: [u32; 2] = [10_000, 10_000_000];

fn run(traffic: &mut impl Traffic, wire: &mut InProcess, count: u64) -> Tally {
    let outcome = drive(traffic, wire, &Pace::count(count));
    assert!(outcome.is_clean() && outcome.tally.unanswered == 0, "{outcome:?}");
    outcome.tally
}

fn timed(traffic: &mut impl Traffic, wire: &mut InProcess, count: u64) -> Duration {
    let start = Instant::now();
    assert_eq!(run(traffic, wire, count).completed, count);
    start.elapsed()
}

fn empty(subscribers: u32) -> InProcess {
    InProcess::new(&Config { capacity: 2 * subscribers as usize, ..Config::default() })
        .expect("there is memory for the tables")
}

fn taught(population: Population) -> InProcess {
    let mut wire = empty(population.count.div_ceil(2));
    run(&mut Gb::new(population, Script::Teach, 0), &mut wire, population.count.into());
    wire
}

pub fn stages(criterion: &mut Criterion) {
    let mut interner = Interner::new(Store::new(1 << 20).into(), 0);
    let known = interner.intern(&[7; 2048], Peer::CONTROL).expect("the store is empty");
    measure(criterion, "store/known_2048", || {
        interner
            .intern(black_box(&[7; 2048]), Peer::CONTROL)
            .is_ok_and(|blob| blob.id() == known.id())
    });

    for subscribers in SIZES {
        let mut lab = LazyCell::new(|| {
            let mut wire = taught(Population::new(subscribers, 32));
            let first = Key::temporary(System::Gprs, Population::tmsi(0).into(), Node::ANY);
            let node = wire.engine().shard().find(first).expect("it was taught").key.node;
            (wire, node)
        });
        let mut random = fastrand::Rng::with_seed(1);
        criterion.bench_function(&format!("lookup/one_at_a_time/{subscribers}"), |bencher| {
            let (wire, node) = &mut *lab;
            let shard = wire.engine().shard();
            bencher.iter(|| {
                let key = Key::temporary(
                    System::Gprs,
                    Population::tmsi(random.u32(..subscribers)).into(),
                    *node,
                );
                let mut probes = [(Probe::new(key, shard.hash(key), *node), false)];
                widest(
                    #[inline(always)]
                    |wide| {
                        shard.probe_each(
                            wide,
                            &mut probes,
                            |(probe, _)| probe,
                            |item, _, _| item.1 = true,
                        )
                    },
                );
                assert!(probes[0].1);
            });
        });
    }
}

pub fn whole(criterion: &mut Criterion) {
    for subscribers in SIZES {
        let population = Population::new(subscribers, 32);
        let mut lab = LazyCell::new(|| {
            (Gb::new(population, Script::Ask { updates: 0.0 }, 1), taught(population))
        });
        criterion.bench_function(&format!("engine/gb_answer/{subscribers}"), |bencher| {
            let (gb, wire) = &mut *lab;
            bencher.iter_custom(|count| timed(gb, wire, count));
        });
    }
    for subscribers in [10_000, 1_000_000] {
        let mut lab = LazyCell::new(|| {
            let (systems, mut wire) =
                ([calls::System::Eps, calls::System::FiveGs], empty(subscribers));
            let mut calls = Calls::new(Population::new(subscribers, 2048), &systems, 1000, 1);
            let associations = calls.associations();
            run(&mut calls, &mut wire, associations);
            calls.follow(Script::Teach);
            run(&mut calls, &mut wire, subscribers.into());
            calls.follow(Script::Ask { updates: 0.2 });
            (calls, wire)
        });
        criterion.bench_function(&format!("engine/call/{subscribers}"), |bencher| {
            let (calls, wire) = &mut *lab;
            bencher.iter_custom(|count| timed(calls, wire, count));
        });
    }
}

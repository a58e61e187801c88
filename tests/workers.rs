//! The workers' threads, on ports that misbehave.

use capcache::config::{Config, Dpdk};
use capcache::engine::Counter;
use capcache::runtime::{BURST, Habits, Ports, Startup, Workers};
use std::sync::mpsc::{Receiver, channel};
use std::thread::sleep;
use std::time::Duration;

enum Fault {
    /// Both sides keep sending, and the core port takes nothing.
    CoreIsFull,
    Panic,
    Hang(Receiver<()>),
}

impl Ports for Fault {
    type Frame = Vec<u8>;

    fn receive(&mut self, _port: usize, frames: &mut Vec<Vec<u8>>) {
        match self {
            Self::CoreIsFull => frames.resize(BURST, vec![0; 60]),
            Self::Panic => panic!("the driver has failed"),
            Self::Hang(until) => _ = until.recv(),
        }
        sleep(Duration::from_micros(200));
    }

    fn send(&mut self, port: usize, frames: &mut Vec<Vec<u8>>) {
        frames.retain(|_| port == 1);
    }
}

fn start(fault: Fault) -> Workers {
    let cores = vec![core_affinity::get_core_ids().unwrap()[0].id];
    let config =
        Config { capacity: 100, dpdk: Dpdk { cores, ..Dpdk::default() }, ..Config::default() };
    let habits = Habits { inline: true, idle_sleep: Duration::from_millis(1), ring_patience: 0 };
    Workers::start(&config, Startup::new(1), habits, None, vec![move || Ok((fault, Vec::new()))])
        .unwrap()
}

#[test]
fn a_full_tx_queue_drops_its_own_frames_and_no_others() {
    let workers = start(Fault::CoreIsFull);
    while workers.handle().counters().unwrap()[0][Counter::TxDropped] < 1000 {
        sleep(Duration::from_millis(10));
    }
    let counters = workers.stop().unwrap();
    assert_eq!(counters[Counter::RanSent], counters[Counter::CoreReceived]);
    assert_eq!(counters[Counter::TxDropped], counters[Counter::RanReceived]);
}

#[test]
fn a_dead_worker_is_noticed() {
    let mut workers = start(Fault::Panic);
    let error = std::iter::repeat_with(|| {
        sleep(Duration::from_millis(100));
        workers.check()
    })
    .find_map(Result::err);
    assert_eq!(error.unwrap().to_string(), "worker 0 has died");
}

#[test]
fn a_stuck_worker_is_noticed() {
    let (_release, until) = channel();
    let mut workers = start(Fault::Hang(until));
    let error = (0..60).find_map(|_| workers.check().err());
    assert_eq!(error.unwrap().to_string(), "worker 0 has been stuck for 5 s");
}

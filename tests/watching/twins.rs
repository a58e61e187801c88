//! Two appliances that take the same bursts. One is watched, and so reads each frame the general way.
//!
//! The `engine` fuzz target uses this file too.

use capcache::cache::Seed;
use capcache::config::Config;
use capcache::engine::{Counter, Counters, Detail, Engine, Gauge, Outcome, Output, Shared, Side};
use capcache::memory::Placement;
use capcache::runtime::Rings;
use capcache::types::{Reason, SECOND, Stamp, System};
use capcache::wire::ip::Packet;
use std::fmt::Debug;

/// How long a message between workers takes.
const RING_TIME: Stamp = 2_000;

type Frame = Vec<u8>;

/// What one worker takes from one port in a turn.
pub struct Burst {
    pub worker: usize,
    pub side: Side,
    pub frames: Vec<Frame>,
}

struct Appliance {
    workers: Vec<(Engine<Frame>, Rings<Frame>)>,
    out: Output<Frame>,
}

impl Appliance {
    fn new(config: &Config, workers: usize, detail: Detail) -> Self {
        let shared = Shared::new(config, workers, Seed::fixed(1), Placement::default()).unwrap();
        let worker = |(me, rings)| {
            let mut engine =
                Engine::new(config, &shared, me, Placement::default(), Vec::new()).unwrap();
            engine.set_detail(detail);
            (engine, rings)
        };
        let workers = Rings::mesh(workers).into_iter().enumerate().map(worker).collect();
        Self { workers, out: Output::new(Vec::new()) }
    }

    /// Runs each worker once. True if no message is under way then, and no frame waits.
    fn step(&mut self, now: Stamp, bursts: &[Burst]) -> bool {
        let (out, mut is_quiet) = (&mut self.out, true);
        for (me, (engine, rings)) in self.workers.iter_mut().enumerate() {
            rings.collect();
            engine.set_time(now);
            rings.deliver(engine, out);
            for burst in bursts.iter().filter(|burst| burst.worker == me) {
                engine.receive(burst.side, &mut burst.frames.clone(), out);
            }
            engine.finish(false, out);
            engine.events().clear();
            is_quiet &= rings.send(engine) && !engine.holds_frames();
        }
        is_quiet && self.workers.iter().all(|(_, rings)| rings.backlog() == 0)
    }

    fn take_sent(&mut self) -> [Vec<Frame>; 2] {
        self.out.spent.clear();
        [&mut self.out.to_ran, &mut self.out.to_core].map(std::mem::take)
    }

    fn counters(&mut self) -> Counters {
        let mut sum = Counters::default();
        self.workers.iter_mut().for_each(|(engine, _)| sum.add(&engine.counters()));
        // To name a phone in an event, a worker asks for records that it has no other need of.
        sum[Counter::RingSent] = 0;
        sum
    }
}

pub struct Twins {
    watched: Appliance,
    unwatched: Appliance,
    now: Stamp,
    turns: u64,
}

impl Twins {
    /// With `is_replay` they take bad checksums.
    pub fn new(config: &Config, workers: usize, is_replay: bool) -> Self {
        let [watched, unwatched] = [Detail::Trace, Detail::Off].map(|detail| {
            let mut appliance = Appliance::new(config, workers, detail);
            if is_replay {
                appliance.workers.iter_mut().for_each(|(engine, _)| engine.set_replay());
            }
            appliance
        });
        Self { watched, unwatched, now: SECOND, turns: 0 }
    }

    /// Gives the frames that leave toward the RAN and toward the core. Panics if the two differ in
    /// those, in their order, or in a counter.
    pub fn turn(&mut self, time: Stamp, mut bursts: &[Burst]) -> [Vec<Frame>; 2] {
        (self.now, self.turns) = (self.now.max(time), self.turns + 1);
        // Both take as many steps, so that their upkeep falls at the same times.
        while !(self.watched.step(self.now, bursts) & self.unwatched.step(self.now, bursts)) {
            (self.now, bursts) = (self.now + RING_TIME, &[]);
        }
        self.now += RING_TIME;

        let (expected, found) = (self.watched.take_sent(), self.unwatched.take_sent());
        let [ours, theirs] = [self.watched.counters(), self.unwatched.counters()];
        assert!(ours == theirs, "turn {}: {}", self.turns, differences(&ours, &theirs));
        for (expected, found) in expected.iter().zip(&found) {
            if self.watched.workers.len() == 1 {
                assert_same(self.turns, expected, found);
            } else {
                assert_same(self.turns, &by_addresses(expected), &by_addresses(found));
            }
        }
        found
    }

    pub fn counters(&mut self) -> Counters {
        self.unwatched.counters()
    }
}

/// Workers keep the order only between two addresses, and each numbers the datagrams that it makes.
fn by_addresses(frames: &[Frame]) -> Vec<impl Debug + PartialEq> {
    let mut packets: Vec<_> = frames.iter().map(|frame| (Packet::parse(frame), frame)).collect();
    let addresses = |packet: &Packet<'_>| packet.addresses().map(|address| address.0);
    packets.sort_by_key(|(packet, _)| packet.as_ref().map(addresses));
    let without_id = packets.into_iter().map(|(packet, frame)| {
        let packet = packet.ok_or(frame)?;
        let place = packet.fragment.map(|fragment| (fragment.offset, fragment.more));
        Ok::<_, &Frame>((addresses(&packet), packet.vlans, place, packet.payload))
    });
    without_id.collect()
}

fn assert_same<T: Debug + PartialEq>(turn: u64, watched: &[T], unwatched: &[T]) {
    for at in 0..watched.len().max(unwatched.len()) {
        assert_eq!(watched.get(at), unwatched.get(at), "turn {turn}, frame {at}");
    }
}

fn differences(watched: &Counters, unwatched: &Counters) -> String {
    let (mut lines, both) = (Vec::new(), [watched, unwatched]);
    let mut compare = |what: &dyn Debug, [watched, unwatched]: [u64; 2]| {
        if watched != unwatched {
            lines.push(format!("{what:?} is {watched} if watched, and {unwatched} if not"));
        }
    };
    for &counter in Counter::ALL {
        compare(&counter, both.map(|counters| counters[counter]));
    }
    for &gauge in Gauge::ALL {
        compare(&gauge, both.map(|counters| counters[gauge]));
    }
    for system in [System::Gprs, System::Eps, System::FiveGs] {
        for &outcome in Outcome::ALL {
            for reason in Reason::ALL.iter().copied().map(Some).chain([None]) {
                let counts = both.map(|counters| counters.events(system, outcome, reason));
                compare(&(system, outcome, reason), counts);
            }
        }
    }
    lines.join("; ")
}

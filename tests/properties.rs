//! No frame, cut at any octet or altered, panics the engine or is changed in passing.

use capcache::cache::Seed;
use capcache::config::Config;
use capcache::engine::{Detail, Event, Outcome, Side};
use capcache::load::calls::{Calls, System};
use capcache::load::gb::Gb;
use capcache::load::in_process::InProcess;
use capcache::load::{self, Pace, Population, Script, Sink, Wire, drive};
use capcache::runtime::Offline;
use fastrand::Rng;
use std::time::Duration;

type Frames = Vec<(Side, Vec<u8>)>;

struct Recorder(InProcess, Frames);

impl Sink for Recorder {
    fn push(&mut self, side: load::Side, flow: u32, frame: &[u8]) {
        self.1.push((if side == load::Side::Ran { Side::Ran } else { Side::Core }, frame.to_vec()));
        self.0.push(side, flow, frame);
    }
}

impl Wire for Recorder {
    fn flush(&mut self) {}

    fn receive(&mut self, each: impl FnMut(load::Side, &[u8])) -> usize {
        self.0.receive(each)
    }
}

fn config() -> Config {
    Config { capacity: 100, ..Config::default() }
}

/// A GMM message on a random TLLI, in an UL-UNITDATA or a DL-UNITDATA over IPv6 with an extension header.
fn gmm(side: Side, message: &str) -> (Side, Vec<u8>) {
    let llc = hex::decode(format!("01c001{message}000000")).unwrap();
    let head = if side == Side::Ran {
        "000000020178000001000000088800f1100001010002"
    } else {
        "000000020078000001000000168201f40d880910100000000010"
    };
    let ns = [hex::decode(head).unwrap(), vec![0x0e, 0x80 | llc.len() as u8], llc].concat();
    let mut ends = ["20010db8000000000000000000000001", "20010db8000000000000000000000002"];
    ends.rotate_left(usize::from(side == Side::Core));
    let (len, ends) = (8 + ns.len(), ends.concat());
    let headers = format!(
        "0200000000010200000000028100000786dd60000000{:04x}3c40{ends}110001040000000059d859d8{len:04x}0001",
        len + 8
    );
    (side, [hex::decode(headers).unwrap(), ns].concat())
}

/// Whole lives on all three links, with a hit on each.
fn lives() -> Frames {
    let mut wire = Recorder(InProcess::new(&config()).unwrap(), Vec::new());
    let one_by_one = |count| Pace { window: 1, ..Pace::count(count) };
    drive(&mut Gb::new(Population::new(2, 32), Script::Teach, 0), &mut wire, &one_by_one(2));
    drive(
        &mut Gb::new(Population::new(2, 32), Script::Ask { updates: 0.0 }, 0),
        &mut wire,
        &one_by_one(2),
    );
    for (system, size) in [(System::Eps, 1600), (System::FiveGs, 100)] {
        let mut calls = Calls::new(Population::new(1, size), &[system], 1, size as u64);
        drive(&mut calls, &mut wire, &one_by_one(1));
        for script in [Script::Teach, Script::Ask { updates: 0.0 }] {
            calls.follow(script);
            drive(&mut calls, &mut wire, &one_by_one(1));
        }
    }
    let attach = gmm(
        Side::Ran,
        "080102e5e0710000080910100000000010 00f110000101 0511223344555802e0e0"
            .replace(' ', "")
            .as_str(),
    );
    wire.1.extend([
        attach,
        gmm(Side::Core, "0802014944 00f110000101 1805f4c0000001".replace(' ', "").as_str()),
    ]);
    wire.1
}

/// Runs a frame. Unless the engine says that it answered or enriched, it must leave as it came.
fn pass(engine: &mut Offline, worker: usize, side: Side, frame: &[u8]) -> Vec<Event> {
    let enriched = |engine: &mut Offline| {
        let counters = engine.counters();
        capcache::types::System::ALL.map(|system| {
            counters.total(system, Outcome::Enriched) + counters.total(system, Outcome::Answered)
        })
    };
    let before = enriched(engine);
    engine.push_at(worker, side, 1, Duration::ZERO, frame);
    let sent: Vec<_> = engine.drain_sent().collect();
    if enriched(engine) == before {
        let onward = if side == Side::Ran { Side::Core } else { Side::Ran };
        assert_eq!(sent, [(onward, frame.to_vec())], "{}", hex::encode(frame));
    } else {
        assert!(
            !sent.is_empty()
                && sent.iter().all(|(side, frame)| *side == Side::Ran && frame.len() <= 1514 + 16)
        );
    }
    engine.drain_events().collect()
}

#[test]
fn the_lives_reach_every_link() {
    let mut engine = Offline::new(&config(), 1, Detail::Events).unwrap();
    let events: Vec<_> =
        lives().iter().flat_map(|(side, frame)| pass(&mut engine, 0, *side, frame)).collect();
    let count = |outcome| events.iter().filter(|event| event.event == outcome).count();
    assert_eq!((count(Outcome::Answered), count(Outcome::Enriched)), (2, 2));
    assert!(
        events
            .iter()
            .any(|event| event.message == "ATTACH REQUEST" && event.event == Outcome::Learned)
    );
}

#[test]
fn a_frame_cut_at_any_octet_passes_unchanged() {
    for (workers, detail) in [(1, Detail::Off), (3, Detail::Trace)] {
        let mut engine = Offline::strict(&config(), workers, detail, Seed::fixed(1)).unwrap();
        for (side, frame) in lives() {
            (0..=frame.len())
                .for_each(|len| drop(pass(&mut engine, len % workers, side, &frame[..len])));
        }
    }
}

/// Only the Ethernet addresses and the padding are under no checksum.
#[test]
fn inline_a_flipped_bit_teaches_nothing() {
    let mut engine = Offline::strict(&config(), 1, Detail::Events, Seed::fixed(1)).unwrap();
    for (side, frame) in lives().into_iter().filter(|(_, frame)| frame[12..14] == [8, 0]) {
        let end = 14 + usize::from(u16::from_be_bytes([frame[16], frame[17]]));
        for offset in 14..end {
            let mut damaged = frame.clone();
            damaged[offset] ^= 1 << (offset % 8);
            // A Gb request that is not answered is counted, and that is all.
            let mut events = pass(&mut engine, 0, side, &damaged);
            events.retain(|event| event.reason != Some(capcache::types::Reason::BadChecksum));
            assert_eq!(events, [], "{offset} of {}", hex::encode(&frame));
        }
        pass(&mut engine, 0, side, &frame);
    }
}

/// With checksums accepted, the damage reaches every parser and the state behind it.
#[test]
fn altered_lives_panic_nothing_and_pass_unchanged() {
    let (lives, mut random) = (lives(), Rng::with_seed(7));
    let mut engines =
        [1, 2].map(|workers| (workers, Offline::new(&config(), workers, Detail::Trace).unwrap()));
    for round in 0..200 {
        let (workers, engine) = &mut engines[round % 2];
        for (side, frame) in &lives {
            let mut frame = frame.clone();
            while random.u8(..3) == 0 {
                let offset = random.usize(12..frame.len().min(200));
                frame[offset] = random
                    .choice([
                        0,
                        0xff,
                        0x80,
                        0xc1,
                        frame[offset].wrapping_add(1),
                        frame[offset].wrapping_sub(1),
                        frame[offset] ^ 0x40,
                        round as u8,
                    ])
                    .unwrap();
            }
            pass(engine, random.usize(..*workers), *side, &frame);
        }
    }
}

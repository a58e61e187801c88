//! The engine as a whole, on the frames of a capture. Bad checksums are taken, as by `replay`, or put right.

#![no_main]

#[path = "../../tests/watching/twins.rs"]
mod twins;

use capcache::cache::Seed;
use capcache::capture::Capture;
use capcache::config::Config;
use capcache::engine::{Detail, Gauge, Outcome, Side};
use capcache::runtime::Offline;
use capcache::types::{SECOND, Stamp};
use capcache::wire::ip::{self, Packet};
use capcache::wire::sctp;
use std::io::Cursor;
use std::time::Duration;
use twins::{Burst, Twins};

/// Each with its time.
type Frames = [(Stamp, Vec<u8>)];

/// Limits that a short capture can reach.
fn small() -> Config {
    let mut config = Config { capacity: 64, ..Config::default() };
    let limits = &mut config.limits;
    (limits.capability_memory_mb, limits.reassembly_memory_mb) = (1, 1);
    (limits.associations, limits.connections, limits.gb_procedures) = (4, Some(8), 4);
    config
}

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(mut capture) = Capture::new(Cursor::new(file.to_vec())) else {
        return;
    };
    let mut frames = Vec::new();
    while let Ok(Some(frame)) = capture.next_frame() {
        frames.push((frame.time, frame.octets.to_vec()));
    }
    // The first frame's destination MAC address, which the engine does not read, says how to run.
    let Some(&[workers, way, burst]) = frames.first().and_then(|(_, frame)| frame.first_chunk())
    else {
        return;
    };
    let workers = 1 + usize::from(workers % 3);
    match way % 4 {
        0 => frame_by_frame(&frames, workers),
        way => {
            let (is_mirrored, is_replay) = (way == 1, way != 3);
            if !is_replay {
                frames.iter_mut().for_each(|(_, frame)| seal(frame));
            }
            in_bursts(&frames, workers, is_mirrored, is_replay, 256 - usize::from(burst));
        }
    }
});

/// Puts an SCTP checksum right.
fn seal(frame: &mut [u8]) {
    if let Some(Packet { payload, protocol: ip::SCTP, fragment: None, .. }) = Packet::parse(frame)
        && payload.len() >= sctp::HEADER
    {
        let (start, len) = (payload.as_ptr().addr() - frame.as_ptr().addr(), payload.len());
        sctp::seal(&mut frame[start..][..len]);
    }
}

fn frame_by_frame(frames: &Frames, workers: usize) {
    let mut engine = Offline::strict(&small(), workers, Detail::Trace, Seed::fixed(0)).unwrap();
    engine.engines().for_each(|engine| engine.set_replay());
    for (number, (time, frame)) in (1..).zip(frames) {
        engine.push(number, Duration::from_nanos(*time), frame);
        let outcomes: Vec<_> = engine.drain_events().map(|event| event.event).collect();
        let left: Vec<_> = engine.drain_frames().collect();
        assert!(!left.is_empty(), "frame {number} was lost");
        if !outcomes.iter().any(|outcome| matches!(outcome, Outcome::Answered | Outcome::Enriched))
        {
            assert_eq!(left, [&frame[..]], "frame {number} was changed");
        }
    }
    engine.records();
}

/// A watched and an unwatched appliance send and count the same.
fn in_bursts(frames: &Frames, workers: usize, is_mirrored: bool, is_replay: bool, most: usize) {
    // The generator's RAN has an odd MAC address.
    let side_of = |(_, frame): &(Stamp, Vec<u8>)| match frame.get(11) {
        _ if is_mirrored => Side::Unknown,
        Some(last) if last % 2 == 1 => Side::Ran,
        _ => Side::Core,
    };
    let mut config = small();
    if workers > 1 {
        // Other frames may wait for a worker, so that a full table would give up other entries.
        (config.limits.associations, config.limits.connections) = (4096, Some(4096));
    }
    let (mut twins, mut sent) = (Twins::new(&config, workers, is_replay), 0);
    let runs = frames.chunk_by(|a, b| side_of(a) == side_of(b)).flat_map(|run| run.chunks(most));
    for (number, run) in runs.enumerate() {
        let (time, side) = (SECOND + run[0].0.min(Stamp::MAX / 4), side_of(&run[0]));
        let frames = run.iter().map(|(_, frame)| frame.clone()).collect();
        let left = twins.turn(time, &[Burst { worker: number % workers, side, frames }]);
        sent += left.iter().map(Vec::len).sum::<usize>();
    }
    assert!(sent >= frames.len(), "a frame was lost");
    assert_eq!(twins.counters()[Gauge::HeldFrames], 0);
}

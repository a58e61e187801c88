//! The engine as a whole, on the frames of a capture. It takes bad checksums, as `replay` does.

#![no_main]

use capcache::cache::Seed;
use capcache::capture::Capture;
use capcache::config::Config;
use capcache::engine::{Detail, Outcome};
use capcache::runtime::Offline;
use std::io::Cursor;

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
    let mut engine =
        Offline::strict(&small(), 1 + file.len() % 3, Detail::Trace, Seed::fixed(0)).unwrap();
    engine.engines().for_each(|engine| engine.set_replay());
    while let Ok(Some(frame)) = capture.next_frame() {
        engine.push(frame.number, std::time::Duration::from_nanos(frame.time), frame.octets);
        let outcomes: Vec<_> = engine.drain_events().map(|event| event.event).collect();
        let left: Vec<_> = engine.drain_frames().collect();
        assert!(!left.is_empty(), "frame {} was lost", frame.number);
        if !outcomes.iter().any(|outcome| matches!(outcome, Outcome::Answered | Outcome::Enriched))
        {
            assert_eq!(left, [frame.octets], "frame {} was changed", frame.number);
        }
    }
    engine.records();
});

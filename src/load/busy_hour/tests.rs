//! The network against stand-ins for the appliance: it must pass what is right, and catch what is not.

use super::{BusyHour, Model, PROCEDURES_AN_HOUR, Phase};
use crate::config::Config;
use crate::load::in_process::InProcess;
use crate::load::{FrameKind, Outcome, Pace, Side, Sink, Wire, drive, ip};
use std::collections::BTreeMap;
use std::time::Duration;

fn pace(count: u64) -> Pace {
    Pace { timeout: Duration::ZERO, ..Pace::count(count) }
}

fn taught(model: Model, wire: &mut impl Wire) -> BusyHour {
    let mut network = BusyHour::new(model, 128, 1);
    for phase in [Phase::Setup, Phase::Teach] {
        network.enter(phase);
        let pace = pace(network.length(phase));
        let outcome = drive(&mut network, wire, &pace);
        assert!(outcome.is_clean(), "{outcome:?}");
    }
    network.enter(Phase::Mix);
    network
}

/// Forwards what `alter` leaves of each frame.
struct Forwarder<F> {
    alter: F,
    kind: FrameKind,
    passing: Vec<(Side, Vec<u8>)>,
}

fn forwarder<F: FnMut(FrameKind, &mut Vec<u8>)>(alter: F) -> Forwarder<F> {
    Forwarder { alter, kind: FrameKind::Other, passing: Vec::new() }
}

impl<F: FnMut(FrameKind, &mut Vec<u8>)> Sink for Forwarder<F> {
    fn push(&mut self, side: Side, _: u32, frame: &[u8]) {
        let mut frame = frame.to_vec();
        (self.alter)(self.kind, &mut frame);
        self.passing.extend((!frame.is_empty()).then_some((side.other(), frame)));
        assert!(self.passing.len() <= 128, "the window is overrun");
    }

    fn announce(&mut self, kind: FrameKind) {
        self.kind = kind;
    }
}

impl<F: FnMut(FrameKind, &mut Vec<u8>)> Wire for Forwarder<F> {
    fn flush(&mut self) {}

    fn receive(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        self.passing.drain(..).map(|(side, frame)| each(side, &frame)).count()
    }
}

fn run(model: Model, count: u64, alter: impl FnMut(FrameKind, &mut Vec<u8>)) -> Outcome {
    let mut network = taught(model, &mut forwarder(|_, _| {}));
    drive(&mut network, &mut forwarder(alter), &pace(count))
}

fn small(subscribers: u32) -> Model {
    Model { capability_size: Some(300), core_keeps: 0, ..Model::new(subscribers, 16) }
}

fn seal(packet: &mut [u8]) {
    packet[8..12].fill(0);
    let checksum = crc32c::crc32c(packet);
    packet[8..12].copy_from_slice(&checksum.to_le_bytes());
}

#[test]
fn an_hour_has_the_stated_mix() {
    let mut frames = BTreeMap::<_, f64>::new();
    let count = |kind, _: &mut Vec<u8>| *frames.entry(kind).or_default() += 1.0 / 800.0;
    let Outcome { tally, lost, .. } = run(small(800), (800.0 * PROCEDURES_AN_HOUR) as u64, count);
    assert_eq!((tally.wrong, lost, tally.answered), (0, 0, 0));
    assert_eq!(
        tally.taught, tally.unanswered,
        "each setup without a capability is followed by one"
    );
    for (found, expected) in [
        (frames[&FrameKind::SetupResponse], 17.04),
        (frames[&FrameKind::InitialUeMessage], 20.04),
        (frames[&FrameKind::PathSwitch], 2.0 * 5.0),
        (frames[&FrameKind::PagingToFill] + frames[&FrameKind::PagingNotToFill], 17.0 * 0.4 * 4.0),
    ] {
        assert!((found / expected - 1.0).abs() < 0.04, "{found} for {expected} in {frames:?}");
    }
}

#[test]
fn the_smallest_and_the_hardest_networks_run_to_their_end() {
    for subscribers in [1, 2, 3, 12, 100] {
        let model = Model {
            updates: 0.3,
            arrivals: 0.3,
            tmsis_per_phone: Some(2),
            new_tunnels: true,
            capability_size: (subscribers == 12).then_some(super::MAX_CAPABILITY),
            ..Model::new(subscribers, 1000)
        };
        let outcome = run(model, 500, |_, _| {});
        assert!(outcome.is_clean() && outcome.tally.completed == 500, "{outcome:?}");
    }
}

#[test]
fn any_altered_octet_is_caught_even_under_a_right_checksum() {
    for at in ip::IP..ip::TRANSPORT + 60 {
        let mut altered = false;
        let outcome = run(small(2), 4, |kind, frame| {
            if kind == FrameKind::SetupToFill && !std::mem::replace(&mut altered, true) {
                frame[at] ^= 4;
                if !(ip::TRANSPORT + 8..ip::TRANSPORT + 12).contains(&at) {
                    seal(&mut frame[ip::TRANSPORT..]);
                }
            }
        });
        assert!(altered && !outcome.is_clean(), "octet {at}");
    }
}

#[test]
fn a_lost_sack_is_a_loss() {
    let mut dropped = false;
    let outcome = run(small(100), 200, |kind, frame| {
        if kind == FrameKind::Sack && !std::mem::replace(&mut dropped, true) {
            frame.clear();
        }
    });
    assert_eq!((outcome.tally.completed, outcome.tally.wrong, outcome.lost), (200, 0, 1));
}

/// Changes the last octet of each capability's first stamp, in the setups that the engine has filled.
struct Falsifier(InProcess, u64);

impl Sink for Falsifier {
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        self.0.push(side, flow, frame);
    }
}

impl Wire for Falsifier {
    fn flush(&mut self) {}

    fn receive(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        self.0.receive(|side, frame| {
            let mut frame = frame.to_vec();
            // The length of 300 octets, and the start of the RRC message.
            let start = memchr::memmem::find(&frame, &[0x81, 0x2e, 0x81, 0x2c, 0]);
            if let (Some(start), Side::Ran) = (start, side) {
                frame[start + 11] ^= 1;
                seal(&mut frame[ip::TRANSPORT..]);
                self.1 += 1;
            }
            each(side, &frame);
        })
    }
}

#[test]
fn the_right_capability_is_counted_and_another_is_caught() {
    let mut engine = InProcess::new(&Config { capacity: 1000, ..Config::default() }).unwrap();
    let mut network = taught(small(100), &mut engine);
    let Outcome { tally, lost, .. } = drive(&mut network, &mut engine, &pace(500));
    assert_eq!((tally.wrong, lost, tally.taught), (0, 0, tally.unanswered));
    assert!(tally.fills.iter().all(|link| link.setups.fillable_filled > 10), "{tally:?}");

    let mut falsifier = Falsifier(engine, 0);
    let tally = drive(&mut network, &mut falsifier, &pace(500)).tally;
    assert!(falsifier.1 > 10);
    assert_eq!((tally.answered, tally.wrong), (0, falsifier.1));
}

//! The checker against a stand-in appliance: it must pass what is right and catch each altered octet.

use super::calls::Calls;
use super::gb::Gb;
use super::other::Other;
use super::*;
use std::collections::HashMap;
use std::time::Duration;

const ASK: Script = Script::Ask { updates: 0.0 };

fn population(capability_size: usize) -> Population {
    Population { first: 99_999_900, count: 301, capabilities: 7, capability_size }
}

/// A wire on which a function stands for the appliance.
struct Through<F>(F, Vec<(Side, Vec<u8>)>);

impl<F: FnMut(Side, Vec<u8>) -> Option<(Side, Vec<u8>)>> Sink for Through<F> {
    fn push(&mut self, side: Side, _: u32, frame: &[u8]) {
        self.1.extend(self.0(side, frame.to_vec()));
    }
}

impl<F: FnMut(Side, Vec<u8>) -> Option<(Side, Vec<u8>)>> Wire for Through<F> {
    fn flush(&mut self) {}

    fn receive(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        self.1.drain(..).map(|(side, frame)| each(side, &frame)).count()
    }
}

fn run(
    traffic: &mut impl Traffic,
    count: u64,
    appliance: impl FnMut(Side, Vec<u8>) -> Option<(Side, Vec<u8>)>,
) -> Outcome {
    let pace = Pace { timeout: Duration::from_millis(1), window: 64, ..Pace::count(count) };
    drive(traffic, &mut Through(appliance, Vec::new()), &pace)
}

fn forward(side: Side, frame: Vec<u8>) -> Option<(Side, Vec<u8>)> {
    Some((side.other(), frame))
}

/// Answers from the DL-UNITDATA that it has seen: by TLLI, the capability's and the IMSI's elements.
#[derive(Default)]
struct Cache(HashMap<[u8; 4], Vec<u8>>);

impl Cache {
    fn pass(&mut self, side: Side, frame: Vec<u8>) -> Option<(Side, Vec<u8>)> {
        if side == Side::Core {
            self.0.insert(ip::array_at(&frame, 47), frame[58..frame.len() - 10].to_vec());
            return forward(side, frame);
        }
        let Some(known) = self.0.get(&frame[49..53]) else {
            return forward(side, frame);
        };
        let (capability, imsi) = known.split_at(known.len() - 10);
        let pdu =
            [&frame[42..46], &[9], &frame[47..56], imsi, &[0x1a, 0x81, 0], capability].concat();
        Some((
            side,
            ip::udp_frame(
                Side::Core,
                ip::array_at(&frame, 26),
                ip::array_at(&frame, 30),
                23_000,
                &pdu,
            ),
        ))
    }

    fn taught(population: Population) -> Self {
        let mut cache = Self::default();
        let outcome = run(&mut Gb::new(population, Script::Teach, 0), 301, |side, frame| {
            cache.pass(side, frame)
        });
        assert_eq!((outcome.tally.taught, cache.0.len()), (301, 301));
        cache
    }
}

#[test]
fn right_answers_pass_while_capabilities_change() {
    for size in [16, 127, 128, 255] {
        let mut cache = Cache::taught(population(size));
        let mut gb = Gb::new(population(size), Script::Ask { updates: 0.25 }, 1);
        gb.thorough = true;
        let Outcome { tally, lost, .. } = run(&mut gb, 4000, |side, frame| cache.pass(side, frame));
        assert_eq!((tally.answered, tally.taught, tally.wrong, lost), (3000, 1000, 0, 0));
        assert!(tally.first_answer.unwrap().imsi.starts_with("001010"));
    }
}

#[test]
fn the_ack_that_is_written_for_the_bare_responder_is_right() {
    let (mut gb, mut ack, mut tally) =
        (Gb::new(population(32), ASK, 1), Vec::new(), Tally::default());
    gb.thorough = true;
    gb.write_ack(100_000_001, &mut ack);
    gb.receive(Side::Ran, &ack, &mut tally);
    assert_eq!((tally.answered, tally.wrong), (1, 0));
}

#[test]
fn any_altered_octet_of_an_answer_is_caught() {
    let mut cache = Cache::taught(population(32));
    let mut gb = Gb::new(population(32), ASK, 1);
    let (_, answer) = cache.pass(Side::Ran, gb.request(100_000_000).to_vec()).unwrap();
    for at in 0..answer.len() {
        let (mut altered, mut tally) = (answer.clone(), Tally::default());
        altered[at] ^= 4;
        // Only the sampled checksums cover the IP header's free fields, and themselves.
        tally.completed = (![18, 19, 20, 21, 22, 24, 25, 40, 41].contains(&at)).into();
        gb.receive(Side::Ran, &altered, &mut tally);
        assert_eq!((tally.answered, tally.wrong + tally.foreign), (0, 1), "octet {at}");
    }
}

#[test]
fn a_cache_that_ignores_updates_is_caught() {
    let population = Population { capabilities: 1000, ..population(32) };
    let mut cache = Cache::taught(population);
    let stale = |side, frame| {
        if side == Side::Core { forward(side, frame) } else { cache.pass(side, frame) }
    };
    let outcome = run(&mut Gb::new(population, Script::Ask { updates: 0.5 }, 1), 12_000, stale);
    assert!(outcome.tally.wrong > 1000, "{outcome:?}");
}

#[test]
fn misses_and_losses_are_told_apart() {
    let mut number = 0;
    let outcome = run(&mut Gb::new(population(32), ASK, 1), 100, |side, frame| {
        number += 1;
        forward(side, frame).filter(|_| number % 10 != 0)
    });
    assert_eq!((outcome.tally.unanswered, outcome.lost, outcome.is_clean()), (90, 10, false));
}

#[test]
fn other_frames_must_come_out_unchanged_on_the_other_side() {
    assert!(run(&mut Other::new(61), 200, forward).is_clean());
    assert_eq!(run(&mut Other::new(61), 200, |side, frame| Some((side, frame))).tally.wrong, 200);
    let alter = |side, mut frame: Vec<u8>| {
        frame[60] ^= 1;
        forward(side, frame)
    };
    assert_eq!(run(&mut Other::new(61), 200, alter).tally.wrong, 200);
}

#[test]
fn calls_complete_with_right_checksums_and_damage_is_caught() {
    for size in [16, 2048, 16_384, 65_000] {
        let population = Population { count: 11, ..population(size) };
        let mut calls = Calls::new(population, &[System::Eps, System::FiveGs], 4, 1);
        calls.thorough = true;
        assert!(run(&mut calls, 4, forward).is_clean());
        calls.follow(Script::Teach);
        let Outcome { tally, lost, .. } = run(&mut calls, 11, forward);
        assert_eq!((tally.taught, tally.wrong, lost), (11, 0, 0));
        calls.follow(Script::Ask { updates: 0.25 });
        let Outcome { tally, lost, .. } = run(&mut calls, 20, forward);
        assert_eq!((tally.taught, tally.unanswered, tally.wrong, lost), (5, 15, 0, 0));
        let damage = |side, mut frame: Vec<u8>| {
            frame[70] ^= 1;
            forward(side, frame)
        };
        let tally = run(&mut calls, 4, damage).tally;
        assert_eq!(tally.wrong, tally.frames);
    }
}

#[test]
fn percentiles_are_within_a_bucket_of_the_truth() {
    let mut latency = Latency::new(1e6);
    for key in 0..1000 {
        latency.start(Some(key));
        latency.now = u64::from(key) * 1000 + u64::from(key + 1) * 100;
        latency.stop(key);
    }
    let Percentiles { samples, p50, p99, max, .. } = latency.percentiles();
    assert_eq!(samples, 1000);
    for (found, truth) in [(p50, 50.0), (p99, 99.0), (max, 100.0)] {
        assert!((truth * 63.0 / 64.0..=truth).contains(&found), "{found} for {truth}");
    }
}

#[test]
fn an_appliance_that_keeps_up_has_no_backlog() {
    assert_eq!(run(&mut Other::new(60), 1000, forward).backlog_share, 0.0);
    let outcome = run(&mut Other::new(60), 10, |_, _| None);
    assert!(outcome.backlog_share > 0.0, "{outcome:?}");
}

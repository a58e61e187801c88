//! Round-trip times of paced transactions.

use serde::Serialize;

/// Each power of two has this many buckets, so a value is off by 1 part in 64 at most.
const STEPS: u64 = 64;
/// The transactions that can be timed at once. One that is pushed out is not counted.
const SLOTS: usize = 4096;

/// Times each transaction from when it was due, so that a stall counts against all that it delays.
#[derive(Debug)]
pub struct Latency {
    /// Nanoseconds since the start.
    pub(super) now: u64,
    interval: f64,
    started: u64,
    under_way: Vec<Option<(u32, u64)>>,
    buckets: Vec<u64>,
}

/// Microseconds.
#[derive(Debug, PartialEq, Serialize)]
pub struct Percentiles {
    pub samples: u64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

#[inline(always)]
fn slot(key: u32) -> usize {
    (key.wrapping_mul(0x9e37_79b1) >> 16) as usize % SLOTS
}

impl Latency {
    pub(super) fn new(per_second: f64) -> Self {
        Self {
            now: 0,
            interval: 1e9 / per_second,
            started: 0,
            under_way: vec![None; SLOTS],
            buckets: vec![0; 64 * STEPS as usize],
        }
    }

    #[inline(always)]
    pub(super) fn start(&mut self, key: Option<u32>) {
        if let Some(key) = key {
            self.under_way[slot(key)] = Some((key, (self.started as f64 * self.interval) as u64));
        }
        self.started += 1;
    }

    #[inline(always)]
    pub(super) fn stop(&mut self, key: u32) {
        if let Some((_, due)) = self.under_way[slot(key)].take_if(|(timed, _)| *timed == key) {
            let time = self.now.saturating_sub(due);
            let shift = (time | STEPS).ilog2() - STEPS.ilog2();
            self.buckets[(u64::from(shift) * STEPS + (time >> shift)) as usize] += 1;
        }
    }

    pub fn percentiles(&self) -> Percentiles {
        let samples: u64 = self.buckets.iter().sum();
        let at = |share: f64| {
            let mut left = (samples as f64 * share).ceil() as u64;
            let reached = |&count: &u64| {
                left = left.saturating_sub(count);
                left == 0
            };
            let bucket = self.buckets.iter().position(reached).unwrap_or(0) as u64;
            let shift = (bucket / STEPS).saturating_sub(1);
            ((bucket - shift * STEPS) << shift) as f64 / 1e3
        };
        Percentiles {
            samples,
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        }
    }
}

//! The last hour of a few counters, so that the status page opens with its charts drawn.

use super::values::Time;
use crate::control::metrics;
use crate::engine::{Counter, Counters, Outcome};
use crate::types::{Reason, SECOND, Stamp, System};
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::{BTreeMap, VecDeque};

/// How far back the samples go. One is taken each second.
pub const SPAN_S: usize = 3600;
const MOST_INTERVALS: usize = 100;
const PORTS: [(&str, Counter); 2] =
    [("ran", Counter::RanReceived), ("core", Counter::CoreReceived)];

type ByLink = [u64; System::ALL.len()];

struct Sample {
    stamp: Stamp,
    frames: [u64; PORTS.len()],
    hits: ByLink,
    misses: ByLink,
    learned: ByLink,
}

#[derive(Default)]
pub struct History {
    samples: VecDeque<Sample>,
    /// How many samples have grown too old.
    forgotten: usize,
}

/// A rate a second for each interval, by port or by link.
type Series = BTreeMap<&'static str, Vec<f64>>;

#[derive(Serialize, JsonSchema)]
pub struct Rates {
    /// When each interval ended.
    times: Vec<Time>,
    /// How long each interval was.
    seconds: Vec<f64>,
    /// Frames received a second, by port.
    frames: Series,
    /// Hits a second, by link.
    hits: Series,
    /// Misses a second, by link.
    misses: Series,
    /// Messages a second that carried a capability, by link.
    learned: Series,
}

impl History {
    pub fn record(&mut self, stamp: Stamp, workers: &[Counters]) {
        let mut sum = Counters::default();
        workers.iter().for_each(|worker| sum.add(worker));
        let learned = |system| {
            let reasons = Reason::ALL.iter().copied().map(Some).chain([None]);
            reasons.map(|reason| sum.events(system, Outcome::Learned, reason)).sum()
        };

        if self.samples.len() > SPAN_S {
            self.samples.pop_front();
            self.forgotten += 1;
        }
        self.samples.push_back(Sample {
            stamp,
            frames: PORTS.map(|(_, counter)| sum[counter]),
            hits: System::ALL.map(|system| metrics::hits(&sum, system)),
            misses: System::ALL
                .map(|system| metrics::misses(&sum, system).map(|(_, times)| times).sum()),
            learned: System::ALL.map(learned),
        });
    }

    pub fn rates(&self, seconds: usize) -> Rates {
        let first = self.samples.len().saturating_sub(seconds + 1);
        let step = (self.samples.len() - first).saturating_sub(1).div_ceil(MOST_INTERVALS).max(1);
        // The same samples bound the intervals from one request to the next, so a chart holds still.
        let bounds: Vec<_> = (first..self.samples.len())
            .filter(|index| (self.forgotten + index).is_multiple_of(step))
            .map(|index| &self.samples[index])
            .collect();

        let length = |pair: &[&Sample]| {
            pair[1].stamp.saturating_sub(pair[0].stamp).max(1) as f64 / SECOND as f64
        };
        let series = |names: &[&'static str], counts: fn(&Sample) -> &[u64]| {
            let rate = |pair: &[&Sample], index: usize| {
                let rise = counts(pair[1])[index].saturating_sub(counts(pair[0])[index]);
                rise as f64 / length(pair)
            };
            let rates = |index| bounds.windows(2).map(|pair| rate(pair, index)).collect();
            names.iter().enumerate().map(|(index, name)| (*name, rates(index))).collect()
        };
        let links = &System::ALL.map(System::interface);
        Rates {
            times: bounds.iter().skip(1).map(|sample| Time(sample.stamp)).collect(),
            seconds: bounds.windows(2).map(length).collect(),
            frames: series(&PORTS.map(|(port, _)| port), |sample| &sample.frames),
            hits: series(links, |sample| &sample.hits),
            misses: series(links, |sample| &sample.misses),
            learned: series(links, |sample| &sample.learned),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_summed_over_workers_and_reach_back_an_hour_in_at_most_100_intervals() {
        let (mut history, mut worker) = (History::default(), Counters::default());
        assert!(history.rates(300).times.is_empty());
        for second in 0..=7200 {
            worker.count(System::Eps, Outcome::Enriched, None, if second > 7164 { 9 } else { 3 });
            worker.count(System::Eps, Outcome::Skipped, Some(Reason::UnknownSubscriber), 1);
            worker.count(System::Eps, Outcome::Skipped, Some(Reason::HasCapability), 50);
            history.record(second * SECOND, &[worker.clone(), worker.clone()]);
        }
        assert_eq!(history.samples.len(), SPAN_S + 1);

        let hour = history.rates(SPAN_S);
        assert_eq!((hour.times[0].0, hour.times[99].0), (3636 * SECOND, 7200 * SECOND));
        assert_eq!(hour.hits["s1"][98..], [6.0, 18.0]);
        assert_eq!(hour.seconds, [36.0; 100]);
        assert_eq!(hour.misses["s1"], [2.0; 100]);
        assert_eq!(hour.hits["n2"], [0.0; 100]);
        assert_eq!(history.rates(2).hits["s1"], [18.0; 2]);
    }
}

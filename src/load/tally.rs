//! The counts of a run.

use super::latency::Latency;
use super::wire::{Side, Sink};
use serde::{Serialize, Serializer};

/// The fields of an RA-CAPABILITY-UPDATE-ACK with the cause OK.
#[derive(Debug, Serialize)]
pub struct Answer {
    pub tlli: String,
    pub tag: u8,
    pub imsi: String,
    pub capability: String,
}

/// What became of the messages of one kind that the core sent without the capability.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Filled {
    pub lacking: u64,
    /// Those of them that came back with the right one.
    pub filled: u64,
    /// Those whose capability had crossed the link, and had not been deleted by the rules since.
    pub fillable: u64,
    pub fillable_filled: u64,
}

impl Filled {
    pub(super) fn count(&mut self, fillable: bool, filled: bool) {
        self.lacking += 1;
        self.filled += u64::from(filled);
        self.fillable += u64::from(fillable);
        self.fillable_filled += u64::from(fillable && filled);
    }

    /// The share of the fillable messages that were filled.
    pub fn share(&self) -> Option<f64> {
        (self.fillable > 0).then(|| self.fillable_filled as f64 / self.fillable as f64)
    }
}

impl std::ops::Add for Filled {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            lacking: self.lacking + other.lacking,
            filled: self.filled + other.filled,
            fillable: self.fillable + other.fillable,
            fillable_filled: self.fillable_filled + other.fillable_filled,
        }
    }
}

/// One link's context setups and pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Fills {
    pub setups: Filled,
    pub pages: Filled,
}

fn by_link<S: Serializer>(fills: &[Fills; 2], out: S) -> Result<S::Ok, S::Error> {
    let counted = *fills != [Fills::default(); 2];
    out.collect_map(["s1", "n2"].into_iter().zip(fills).filter(|_| counted))
}

/// What was sent, and what became of it.
#[derive(Debug, Default, Serialize)]
pub struct Tally {
    /// Frames sent.
    pub frames: u64,
    /// Octets sent.
    pub octets: u64,
    /// Transactions that ended.
    pub completed: u64,
    /// Transactions that taught a capability.
    pub taught: u64,
    /// Requests that got the right answer, and context setups that got the right capability.
    pub answered: u64,
    /// The first right answer on Gb.
    pub first_answer: Option<Answer>,
    /// Requests and context setups that came back without one.
    pub unanswered: u64,
    /// Frames that came back with a fault.
    pub wrong: u64,
    /// The first of those, in hexadecimal.
    pub first_wrong: Option<String>,
    /// Frames that are not the generator's.
    pub foreign: u64,
    /// In the busy hour, on S1 and then on N2.
    #[serde(flatten, serialize_with = "by_link")]
    pub fills: [Fills; 2],
    #[serde(skip)]
    pub latency: Option<Latency>,
}

impl Tally {
    #[inline(always)]
    pub(super) fn send(&mut self, sink: &mut impl Sink, side: Side, flow: u32, frame: &[u8]) {
        self.frames += 1;
        self.octets += frame.len() as u64;
        sink.push(side, flow, frame);
    }

    /// Notes the start of a transaction, which `key` tells from others under way.
    #[inline(always)]
    pub(super) fn start(&mut self, key: Option<u32>) {
        if let Some(latency) = &mut self.latency {
            latency.start(key);
        }
    }

    #[inline(always)]
    pub(super) fn complete(&mut self, key: Option<u32>) {
        self.completed += 1;
        if let (Some(latency), Some(key)) = (&mut self.latency, key) {
            latency.stop(key);
        }
    }

    #[cold]
    pub(super) fn wrong(&mut self, frame: &[u8]) {
        self.wrong += 1;
        self.first_wrong.get_or_insert_with(|| hex::encode(frame));
    }
}

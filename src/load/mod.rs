//! The load generator. It plays the RAN and the core, and checks everything that comes back.
//!
//! Its encoders share nothing with `wire`, so that a fault there cannot hide behind the same fault
//! here. A [`Traffic`] makes and checks frames, a [`Wire`] carries them, and [`drive`] joins the two.

pub mod calls;
pub mod gb;
pub mod in_process;
pub mod other;
#[cfg(feature = "dpdk")]
pub mod ports;

mod drive;
mod ip;
mod latency;
mod population;
mod recording;
mod repeat;

pub use drive::{Outcome, Pace, drive};
pub use latency::{Latency, Percentiles};
pub use population::Population;
pub use recording::Recording;
pub use repeat::Repeat;

use serde::Serialize;

/// The port on which a frame enters the appliance, or by which it leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Side {
    Ran,
    Core,
}

impl Side {
    pub fn other(self) -> Self {
        if self == Self::Ran { Self::Core } else { Self::Ran }
    }
}

/// Takes frames that are to be sent.
pub trait Sink {
    /// Frames of one `flow` must stay in order.
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]);
}

impl<F: FnMut(Side, &[u8])> Sink for F {
    fn push(&mut self, side: Side, _flow: u32, frame: &[u8]) {
        self(side, frame);
    }
}

/// The way to the appliance and back.
pub trait Wire: Sink {
    /// Sends what was pushed.
    fn flush(&mut self);

    /// Calls `each` with the frames that have come back, and returns their number.
    fn receive(&mut self, each: impl FnMut(Side, &[u8])) -> usize;

    /// The frames that had come back at the last [`Wire::receive`], and were left for the next.
    fn unread(&self) -> usize {
        0
    }
}

/// A stream of transactions: requests, calls or single frames.
pub trait Traffic {
    /// Goes on with the transactions under way, starts up to `count`, and returns how many it started.
    fn send(&mut self, count: usize, sink: &mut impl Sink, tally: &mut Tally) -> usize;

    /// Checks a frame that left the appliance on `side`.
    fn receive(&mut self, side: Side, frame: &[u8], tally: &mut Tally);

    /// The transactions whose next frames are yet to be sent.
    fn waiting(&self) -> usize {
        0
    }

    /// The most frames that one transaction has in flight.
    fn frames_in_flight(&self) -> usize {
        1
    }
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
    pub first_answer: Option<gb::Answer>,
    /// Requests and context setups that came back without one.
    pub unanswered: u64,
    /// Frames that came back with a fault.
    pub wrong: u64,
    /// The first of those, in hexadecimal.
    pub first_wrong: Option<String>,
    /// Frames that are not the generator's.
    pub foreign: u64,
    #[serde(skip)]
    pub latency: Option<Latency>,
}

impl Tally {
    #[inline(always)]
    fn send(&mut self, sink: &mut impl Sink, side: Side, flow: u32, frame: &[u8]) {
        self.frames += 1;
        self.octets += frame.len() as u64;
        sink.push(side, flow, frame);
    }

    /// Notes the start of a transaction, which `key` tells from others under way.
    #[inline(always)]
    fn start(&mut self, key: Option<u32>) {
        if let Some(latency) = &mut self.latency {
            latency.start(key);
        }
    }

    #[inline(always)]
    fn complete(&mut self, key: Option<u32>) {
        self.completed += 1;
        if let (Some(latency), Some(key)) = (&mut self.latency, key) {
            latency.stop(key);
        }
    }

    #[cold]
    fn wrong(&mut self, frame: &[u8]) {
        self.wrong += 1;
        self.first_wrong.get_or_insert_with(|| hex::encode(frame));
    }
}

/// What a [`Traffic`] does with its subscribers.
#[derive(Clone, Copy, Debug)]
pub enum Script {
    /// Teaches each in turn.
    Teach,
    /// Asks for them at random. This share of transactions, from 0 to 1, changes a capability instead.
    Ask { updates: f64 },
}

/// Says yes to an even share of its calls.
#[derive(Clone, Copy, Default)]
struct Share {
    step: u64,
    credit: u64,
}

impl Share {
    const WHOLE: u64 = 1 << 32;

    fn of(script: Script) -> Self {
        let share = match script {
            Script::Teach => 1.0,
            Script::Ask { updates } => updates,
        };
        Self { step: (share * Self::WHOLE as f64).ceil() as u64, credit: 0 }
    }

    #[inline(always)]
    fn next(&mut self) -> bool {
        self.credit = self.credit % Self::WHOLE + self.step;
        self.credit >= Self::WHOLE
    }
}

/// Checksums are verified on one frame in this many. It is prime, so as to meet every kind of frame.
const CHECKSUM_SAMPLE: u64 = 61;

#[cfg(test)]
mod tests;

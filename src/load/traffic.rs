//! What every kind of traffic has in common.

use super::tally::Tally;
use super::wire::{Side, Sink};

/// S1 or N2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum System {
    Eps,
    FiveGs,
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

    /// Called once every transaction has ended. Gives the number of things that no transaction waits
    /// for and that are still to come back, such as SACKs.
    fn wind_down(&mut self) -> usize {
        0
    }

    /// The most frames that one transaction has in flight.
    fn frames_in_flight(&self) -> usize {
        1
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
pub(super) struct Share {
    step: u64,
    credit: u64,
}

impl Share {
    const WHOLE: u64 = 1 << 32;

    pub fn of(script: Script) -> Self {
        let share = match script {
            Script::Teach => 1.0,
            Script::Ask { updates } => updates,
        };
        Self { step: (share * Self::WHOLE as f64).ceil() as u64, credit: 0 }
    }

    #[inline(always)]
    pub fn next(&mut self) -> bool {
        self.credit = self.credit % Self::WHOLE + self.step;
        self.credit >= Self::WHOLE
    }
}

/// Checksums are verified on one frame in this many. It is prime, so as to meet every kind of frame.
pub(super) const CHECKSUM_SAMPLE: u64 = 61;

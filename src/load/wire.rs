//! The way between the generator and the appliance.

use std::time::Duration;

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

/// The kinds of frame whose costs are measured apart. One with DATA may also have a SACK.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum FrameKind {
    Sack,
    Heartbeat,
    InitialUeMessage,
    NasTransport,
    /// A context setup that lacks a capability which the appliance has seen.
    SetupToFill,
    /// One that lacks a capability which it has not seen, or has had to delete.
    SetupNotToFill,
    /// One chunk of a setup in which the core sends the capability.
    SetupWithCapability,
    SetupResponse,
    /// One chunk of a capability indication.
    Indication,
    PagingToFill,
    PagingNotToFill,
    PathSwitch,
    Release,
    #[default]
    Other,
}

/// Takes frames that are to be sent.
pub trait Sink {
    /// Frames of one `flow` must stay in order.
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]);

    /// Says what the frames that follow hold. Only the busy hour does.
    #[inline(always)]
    fn announce(&mut self, _kind: FrameKind) {}
}

impl<F: FnMut(Side, &[u8])> Sink for F {
    fn push(&mut self, side: Side, _flow: u32, frame: &[u8]) {
        self(side, frame);
    }
}

/// How long frames were on a wire, and for how much of that the appliance had a backlog.
#[derive(Clone, Copy, Debug, Default)]
pub struct WireTime {
    pub busy: Duration,
    pub backlogged: Duration,
}

/// The way to the appliance and back.
pub trait Wire: Sink {
    /// As [`Sink::push`], but false if there is no room, on a wire that can tell.
    #[inline(always)]
    fn try_push(&mut self, side: Side, flow: u32, frame: &[u8]) -> bool {
        self.push(side, flow, frame);
        true
    }

    /// The time since the last call, on a wire that keeps its own.
    fn take_time(&mut self) -> Option<WireTime> {
        None
    }

    /// Sends what was pushed.
    fn flush(&mut self);

    /// Calls `each` with the frames that have come back, and returns their number.
    fn receive(&mut self, each: impl FnMut(Side, &[u8])) -> usize;

    /// The frames that had come back at the last [`Wire::receive`], and were left for the next.
    fn unread(&self) -> usize {
        0
    }
}

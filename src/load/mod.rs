//! The load generator. It plays the RAN and the core, and checks everything that comes back.
//!
//! Its encoders share nothing with `wire`, so that a fault there cannot hide behind the same fault
//! here. A [`Traffic`] makes and checks frames, a [`Wire`] carries them, and [`drive`] joins the two.

pub mod busy_hour;
pub mod calls;
pub mod gb;
pub mod in_process;
pub mod instructions;
pub mod other;
#[cfg(feature = "dpdk")]
pub mod ports;
#[cfg(feature = "dpdk")]
pub mod responder;
#[cfg(feature = "dpdk")]
pub mod routing;
pub mod scaling;

mod drive;
mod ip;
mod latency;
mod population;
mod recording;
mod repeat;
mod staged;
mod tally;
#[cfg(test)]
mod tests;
mod traffic;
mod wire;

pub use drive::{Outcome, Pace, drive};
pub use latency::{Latency, Percentiles};
pub use population::Population;
pub use recording::Recording;
pub use repeat::Repeat;
pub use staged::Staged;
pub use tally::{Answer, Filled, Fills, Tally};
pub use traffic::{Script, System, Traffic};
pub use wire::{FrameKind, Side, Sink, Wire, WireTime};

//! The rules of each link. A burst and a time go in; frames, ring messages and events come out.
//!
//! The engine does no I/O and reads no clock, so ports, captures and tests drive the same code.
//! Its layers are `mail`, `store`, `sctp`, `gb`, `ue` and `pipeline`, and each knows only earlier ones.

mod counters;
mod event;
mod frame;
mod gb;
mod mail;
mod observation;
mod pipeline;
mod reassembly;
mod reporter;
mod scope;
mod sctp;
mod slab;
mod store;
mod ue;

pub use counters::{Counter, Counters, Gauge};
pub use event::{Detail, Event, Outcome, Phone};
pub use frame::{Frame, Output, Side};
pub use mail::Batch;
pub use mail::ue::Fact;
pub use observation::{Observation, Observed};
pub use pipeline::{Engine, Shared};
pub use sctp::{BackedOff, Harm, RadioNodes};
pub use ue::{Carrier, Evidence, Occasion, decide};

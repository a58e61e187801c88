//! The rules of each link. A burst and a time go in; frames, ring messages and events come out.

mod counters;
mod event;

pub use counters::{Counter, Counters, Gauge};
pub use event::{Detail, Event, Outcome};

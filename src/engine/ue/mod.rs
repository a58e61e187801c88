//! S1 and N2: follows each UE connection, finds its phone's record, and supplies from it.

mod answers;
mod capabilities;
mod connection;
mod connections;
mod decide;
#[cfg(test)]
mod decide_tests;
mod downlink;
mod handler;
mod identity;
mod links;
mod mobility;
mod paging;
mod prefetch;
mod readiness;
mod setup;
mod statistics;
mod supply;
mod topology;
mod tracker;
mod unfollowed;
mod uplink;

pub use decide::{Carrier, Evidence, Occasion, decide};
pub use links::UeLinks;
pub use statistics::Statistics;

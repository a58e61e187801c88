//! `/metrics`, in Prometheus's text format. No name or label holds a subscriber's identity.

mod exposition;
mod families;
mod hit_rate;
mod snapshot;
#[cfg(test)]
mod tests;

pub use exposition::{CONTENT_TYPE, exposition};
pub use hit_rate::{hits, misses};
pub use snapshot::{Snapshot, Usage};

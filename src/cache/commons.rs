//! What all shards have in common.

use super::{aliases::Aliases, blob::Store, hash::Seed, trust::Trust};
use crate::types::Stamp;
use std::sync::Arc;

#[derive(Clone)]
pub struct Commons {
    pub workers: usize,
    pub capacity: usize,
    pub ttl: Stamp,
    pub seed: Seed,
    pub store: Arc<Store>,
    pub trust: Arc<Trust>,
    pub aliases: Arc<Aliases>,
    /// Gives the `sum` of a capability that is prepared for Gb answers.
    pub gb_sum: fn(&[u8]) -> u16,
}

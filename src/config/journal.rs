//! `[journal]`: how the `state` folder is kept.

use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Journal {
    /// The longest time without a running appliance after which the cache is still supplied.
    pub max_gap_s: u64,
    /// Of each worker's ring. By default it follows `capacity`.
    pub ring_mb: Option<u64>,
    /// How much journal calls for a snapshot. By default it follows the last snapshot's size.
    pub snapshot_after_mb: Option<u64>,
}

impl Default for Journal {
    fn default() -> Self {
        Self { max_gap_s: 60, ring_mb: None, snapshot_after_mb: None }
    }
}

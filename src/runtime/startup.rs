//! What the control plane settles before the first frame.

use crate::cache::Journal;
use crate::engine::Fact;
use crate::types::Stamp;

pub struct Startup {
    /// For each worker, where it reports its changes.
    pub journals: Vec<Vec<Box<dyn Journal>>>,
    /// The newest stamp on disk. The clock starts after it.
    pub not_before: Stamp,
    /// Whether the workers start with [`crate::cache::Trust::set_loading`] in force.
    pub loading: bool,
    /// Whether the workers start with [`crate::cache::Trust::set_isolated`] in force.
    pub isolated: bool,
    /// What earlier runs have learned of the network.
    pub facts: Vec<Fact>,
}

impl Startup {
    pub fn new(workers: usize) -> Self {
        Self {
            journals: (0..workers).map(|_| Vec::new()).collect(),
            not_before: 0,
            loading: false,
            isolated: false,
            facts: Vec::new(),
        }
    }
}

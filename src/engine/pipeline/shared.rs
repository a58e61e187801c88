//! What the engines of one appliance have in common.

use crate::cache::{Aliases, Commons, Seed, Store, Trust};
use crate::config::Config;
use crate::engine::gb::Topology;
use crate::engine::sctp::{RadioNodes, Steering};
use crate::engine::ue::Statistics;
use crate::memory::Placement;
use crate::types::SECOND;
use crate::wire::plain_request::answer_sum;
use std::{io, sync::Arc};

#[derive(Clone)]
pub struct Shared {
    pub commons: Commons,
    pub radio_nodes: Arc<RadioNodes>,
    pub(super) gb_topology: Arc<Topology>,
    pub(super) steering: Arc<Steering>,
    pub(super) statistics: Arc<Statistics>,
}

impl Shared {
    /// `placement` is that of the index which all workers share.
    pub fn new(
        config: &Config,
        workers: usize,
        seed: Seed,
        placement: Placement,
    ) -> io::Result<Self> {
        let commons = Commons {
            workers,
            capacity: config.capacity,
            ttl: config.limits.record_ttl_s * SECOND,
            seed,
            store: Arc::new(Store::new(config.limits.capability_memory_mb << 20)),
            trust: Arc::new(Trust::new(workers, config.capacity)),
            aliases: Arc::new(Aliases::new(config.capacity, seed, placement)?),
            gb_sum: answer_sum,
        };
        Ok(Self {
            commons,
            radio_nodes: Arc::new(RadioNodes::new(config.limits.associations, seed)),
            gb_topology: Arc::new(Topology::new(seed)),
            steering: Arc::new(Steering::new(workers, config.limits.associations)),
            statistics: Arc::new(Statistics::new(config.capacity)),
        })
    }
}

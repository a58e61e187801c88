//! The state of the appliance at one moment.

use crate::config::{Config, Mode};
use crate::control::{Board, Reading};
use crate::engine::{BackedOff, Counters};
use crate::runtime::{Handle, Hardware, Stopped};
use crate::types::Stamp;
use std::collections::BTreeMap;

/// What the API says of itself.
#[derive(Clone, Default)]
pub struct Usage {
    pub connections: usize,
    pub watchers: usize,
    /// By status code.
    pub responses: BTreeMap<u16, u64>,
}

/// All that one scrape shows.
#[derive(Default)]
pub struct Snapshot {
    pub(super) mode: Mode,
    pub(super) capacity: usize,
    pub(super) workers: Vec<Counters>,
    pub(super) hardware: Hardware,
    pub(super) capabilities: usize,
    pub(super) capability_octets: usize,
    pub(super) capability_budget: usize,
    pub(super) ready: bool,
    pub(super) alarms: Vec<(&'static str, Option<String>)>,
    pub(super) backed_off: Vec<BackedOff>,
    pub(super) now: Stamp,
    pub(super) readings: Vec<Reading>,
    pub(super) usage: Usage,
    pub(super) started_s: f64,
    /// The text of /proc/self/status.
    pub(super) process: String,
}

impl Snapshot {
    pub fn take(
        config: &Config,
        handle: &Handle,
        board: &Board,
        usage: Usage,
    ) -> Result<Self, Stopped> {
        Ok(Self {
            mode: config.mode,
            capacity: config.capacity,
            workers: handle.counters()?,
            hardware: handle.hardware(),
            capabilities: handle.store().distinct(),
            capability_octets: handle.store().octets(),
            capability_budget: handle.store().budget(),
            ready: board.waiting().is_empty(),
            alarms: board.alarms(),
            backed_off: handle.backed_off(),
            now: handle.clock().now(),
            readings: board.readings(),
            usage,
            started_s: handle.clock().started() as f64 / 1e9,
            process: std::fs::read_to_string("/proc/self/status").unwrap_or_default(),
        })
    }
}

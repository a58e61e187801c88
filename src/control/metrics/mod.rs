//! `/metrics`, in Prometheus's text format. No name or label holds a subscriber's identity.

mod families;
#[cfg(test)]
mod tests;

use super::{Board, Reading};
use crate::config::{Config, Mode};
use crate::engine::Counters;
use crate::runtime::{Handle, Hardware, Stopped};
use std::collections::BTreeMap;
use std::fmt::Write;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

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
    mode: Mode,
    capacity: usize,
    workers: Vec<Counters>,
    hardware: Hardware,
    capabilities: usize,
    capability_octets: usize,
    capability_budget: usize,
    ready: bool,
    alarms: Vec<(&'static str, Option<String>)>,
    readings: Vec<Reading>,
    usage: Usage,
    started_s: f64,
    /// The text of /proc/self/status.
    process: String,
}

/// A metric and its samples, each with a value for each label.
struct Family {
    name: String,
    labels: &'static [&'static str],
    help: &'static str,
    samples: Vec<(Vec<String>, f64)>,
}

impl Family {
    fn kind(&self) -> &'static str {
        if self.name.ends_with("_total") { "counter" } else { "gauge" }
    }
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
            readings: board.readings(),
            usage,
            started_s: handle.clock().started() as f64 / 1e9,
            process: std::fs::read_to_string("/proc/self/status").unwrap_or_default(),
        })
    }

    /// Names, label values and help come from the code, and hold nothing that needs escaping.
    pub fn exposition(&self) -> String {
        let mut text = String::new();
        for family in self.families() {
            let (name, help, kind) = (&family.name, family.help, family.kind());
            writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}").ok();
            for (values, number) in &family.samples {
                let pairs = family
                    .labels
                    .iter()
                    .zip(values)
                    .map(|(label, value)| format!("{label}=\"{value}\""));
                match pairs.collect::<Vec<_>>().join(",").as_str() {
                    "" => writeln!(text, "{name} {number}").ok(),
                    pairs => writeln!(text, "{name}{{{pairs}}} {number}").ok(),
                };
            }
        }
        text
    }
}

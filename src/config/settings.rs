//! Every key of the file, with its default.

use super::policy::{Enrich, Gb, Learn, Policy, Tap};
use super::{api::Api, group::Group, journal::Journal, routed::Routed};
use ipnet::IpNet;
use serde::Deserialize;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Inline,
    Routed,
    Tap,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Inline => "inline",
            Self::Routed => "routed",
            Self::Tap => "tap",
        }
    }
}

/// A whole configuration. docs/configuration.md describes each key.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub mode: Mode,
    pub capacity: usize,
    pub state: Option<PathBuf>,
    pub dpdk: Dpdk,
    pub routed: Routed,
    pub api: Api,
    pub group: Option<Group>,
    pub gb: Gb,
    pub enrich: Enrich,
    pub learn: Learn,
    pub tap: Tap,
    pub journal: Journal,
    pub limits: Limits,
    pub log: Log,
    pub network: Vec<Network>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            mode: Mode::Inline,
            capacity: 1_000_000,
            state: None,
            dpdk: Dpdk::default(),
            routed: Routed::default(),
            api: Api::default(),
            group: None,
            gb: Gb::default(),
            enrich: Enrich::default(),
            learn: Learn::default(),
            tap: Tap::default(),
            journal: Journal::default(),
            limits: Limits::default(),
            log: Log::default(),
            network: Vec::new(),
        }
    }
}

/// `[dpdk]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dpdk {
    /// One worker on each.
    pub cores: Vec<usize>,
    /// A PCI address, a Linux interface name or a DPDK vdev string.
    pub ran: Option<String>,
    /// As `ran`. A tap may leave one of the two out.
    pub core: Option<String>,
    /// The largest IP packet that the appliance makes.
    pub mtu: usize,
    /// The largest IP packet that the ports receive, if above `mtu`.
    pub receive_mtu: Option<usize>,
    /// How long an idle worker sleeps; 0 polls without sleeping.
    pub idle_sleep_us: u64,
    /// Of each RX and TX queue.
    pub descriptors: u16,
    /// Take one port down while the other's link is down.
    pub propagate_link_state: bool,
    pub eal_args: Vec<String>,
}

impl Default for Dpdk {
    fn default() -> Self {
        Self {
            cores: Vec::new(),
            ran: None,
            core: None,
            mtu: 1500,
            receive_mtu: None,
            idle_sleep_us: 0,
            descriptors: 2048,
            propagate_link_state: false,
            eal_args: Vec::new(),
        }
    }
}

/// What names the device in a port's text, however its PCI address is written.
pub(super) fn device(port: &Option<String>) -> Option<String> {
    let name = port.as_deref()?.split(',').next()?.to_lowercase();
    Some(name.trim_start_matches("0000:").to_owned())
}

/// `[limits]`. Each is for the whole appliance, and is divided among the workers.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub capability_memory_mb: usize,
    pub reassembly_memory_mb: usize,
    pub associations: usize,
    /// By default an eighth of `capacity`, and at least 65,536.
    pub connections: Option<usize>,
    pub gb_procedures: usize,
    pub record_ttl_s: u64,
    pub connection_ttl_s: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            capability_memory_mb: 1024,
            reassembly_memory_mb: 64,
            associations: 65_536,
            connections: None,
            gb_procedures: 65_536,
            record_ttl_s: 86_400,
            connection_ttl_s: 21_600,
        }
    }
}

/// `[log]`
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: Level,
    /// Whether log lines may hold an IMSI.
    pub imsi: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

/// `[[network]]`: core addresses that share one space of temporary identities.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Network {
    pub name: String,
    #[serde(deserialize_with = "super::policy::prefixes")]
    pub addresses: Vec<IpNet>,
    /// If not empty, only frames whose innermost VLAN is one of these; 0 is untagged.
    #[serde(default)]
    pub vlans: Vec<u16>,
}

/// For each subscriber: its record, and its TLLI or its place in the shared index.
pub(super) const TABLE_OCTETS: u64 = 112;

impl Config {
    pub fn policy(&self) -> Policy {
        Policy {
            gb: self.gb.clone(),
            enrich: self.enrich.clone(),
            learn: self.learn.clone(),
            tap: self.tap.clone(),
        }
    }

    /// Whether the two sides are VLANs of the RAN port.
    pub fn routes_on_one_port(&self) -> bool {
        let Dpdk { ran, core, .. } = &self.dpdk;
        self.mode == Mode::Routed && (core.is_none() || device(ran) == device(core))
    }

    pub fn connections(&self) -> usize {
        self.limits.connections.unwrap_or((self.capacity / 8).max(65_536))
    }

    /// The octets that the tables take at `capacity`.
    pub fn table_memory(&self) -> u64 {
        (self.capacity as u64).saturating_mul(TABLE_OCTETS)
    }
}

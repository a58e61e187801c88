//! The switches that SIGHUP reloads.

use crate::wire::qmc::QmcVersion;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de::Error};
use std::net::IpAddr;

/// `[gb]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Gb {
    /// The UDP ports that carry NS, at either end.
    pub ports: Vec<u16>,
    pub answer: bool,
    pub miss: Miss,
    /// Follow the note to TS 48.018 table 10.7 instead of clause 7.2.
    pub imsi_with_no_capability: bool,
    /// If not empty, the only BSS addresses that are answered.
    #[serde(deserialize_with = "prefixes")]
    pub peers: Vec<IpNet>,
}

impl Default for Gb {
    fn default() -> Self {
        Self {
            ports: vec![23000, 2157, 2158],
            answer: true,
            miss: Miss::Forward,
            imsi_with_no_capability: false,
            peers: Vec::new(),
        }
    }
}

/// What becomes of a request that the cache cannot answer with "OK".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Miss {
    Forward,
    Answer,
}

/// `[enrich]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Enrich {
    pub context_setup: bool,
    /// UE RADIO CAPABILITY MATCH REQUEST and CHECK REQUEST.
    pub check: bool,
    pub paging: bool,
    /// Whether a packet that outgrows the MTU may be IP-fragmented.
    pub fragment: bool,
    pub dry_run: bool,
    /// The most octets that are added to one message.
    pub max_octets: Option<u32>,
    /// After how long a capability is left for the phone to report again; 0 is never.
    pub refresh_s: u32,
    /// How long a message may wait for another worker's record.
    pub wait_us: u32,
    pub node: Vec<RadioNode>,
}

/// `[[enrich.node]]`: radio nodes with a limit of their own.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RadioNode {
    #[serde(deserialize_with = "prefixes")]
    pub addresses: Vec<IpNet>,
    pub max_octets: u32,
}

impl Enrich {
    /// The least of the limits that apply to a radio node.
    pub fn max_octets_for(&self, address: IpAddr) -> u32 {
        let listed = self
            .node
            .iter()
            .filter(|node| node.addresses.iter().any(|prefix| prefix.contains(&address)));
        listed.map(|node| node.max_octets).chain(self.max_octets).min().unwrap_or(u32::MAX)
    }
}

impl Default for Enrich {
    fn default() -> Self {
        Self {
            context_setup: true,
            check: true,
            paging: true,
            fragment: true,
            dry_run: false,
            max_octets: None,
            refresh_s: 86_400,
            wait_us: 500,
            node: Vec::new(),
        }
    }
}

/// `[learn]`
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Learn {
    /// Tracking areas that are NB-IoT, for radio nodes whose setup was not seen.
    pub nb_iot_tacs: Vec<u32>,
    pub qmc_version: QmcVersion,
}

/// `[tap]`
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tap {
    pub accept_bad_checksums: bool,
    /// Whether a tap with an API keeps an audit. It is read at the start only.
    pub audit: bool,
}

impl Default for Tap {
    fn default() -> Self {
        Self { accept_bad_checksums: false, audit: true }
    }
}

/// Everything that a running worker can change.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    pub gb: Gb,
    pub enrich: Enrich,
    pub learn: Learn,
    pub tap: Tap,
}

/// A list of addresses and prefixes.
pub(super) fn prefixes<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<IpNet>, D::Error> {
    let parse = |text: String| {
        let prefix = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        prefix.map_err(|_| {
            D::Error::custom(format!(
                "{text:?} is no IP address or prefix; write it like \"10.0.0.1\" or \"10.0.0.0/24\""
            ))
        })
    };
    Vec::deserialize(input)?.into_iter().map(parse).collect()
}

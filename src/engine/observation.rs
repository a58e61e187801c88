//! What an audit is told of each message that carries a capability, or could.

use crate::cache::Blob;
use crate::types::{Imsi, Reason, Stamp, System};
use std::net::IpAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Observed {
    ContextSetup,
    /// Another core message that can carry the radio capability.
    OtherCarrier,
    Page,
    Indication,
}

#[derive(Clone, Debug)]
pub struct Observation {
    pub what: Observed,
    pub frame: u64,
    pub stamp: Stamp,
    pub system: System,
    pub core: IpAddr,
    pub radio_node: IpAddr,
    /// When the UE connection was opened, which tells it from the worker's others; 0 for none.
    pub connection: Stamp,
    pub imsi: Option<Imsi>,
    /// Why the running procedure deletes the capability, if it does.
    pub deletes: Option<Reason>,
    /// None if the connection has not shown it.
    pub is_ciphered: Option<bool>,
    /// The Masked IMEISV; 0 if there is none.
    pub device: u64,
    /// Whether the setup's tunnel is the record's, where both have one and the phone is known without it.
    pub keeps_tunnel: Option<bool>,
    /// The message's radio capability, or a page's paging capability.
    pub carried: Option<Vec<u8>>,
    /// Whether the message has a paging capability.
    pub has_paging: bool,
    /// What the phone's record held of the kind before this message.
    pub held: Option<Blob>,
    /// Why nothing was added; none if something was, and for an indication.
    pub reason: Option<Reason>,
    /// Whether what was added takes IP fragments.
    pub is_fragmented: bool,
}

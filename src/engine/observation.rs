//! What an audit is told of each message that carries a capability, or could.

use crate::cache::Blob;
use crate::types::{Imsi, Kind, Reason, Stamp, System};
use std::net::IpAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Observed {
    ContextSetup,
    /// Another core message that can carry the radio capability.
    OtherCarrier,
    Page,
    Indication,
    /// A RA-CAPABILITY-UPDATE.
    GbRequest,
    /// The SGSN's ACK with a capability.
    GbAnswer,
    /// Its ACK without one, or its STATUS about a request.
    GbRefusal,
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
    /// On Gb, what a request and its ACK have in common.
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
    /// The kind of the phone's radio capability.
    pub kind: Kind,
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

impl Observation {
    /// One that says nothing yet of the phone or of any capability.
    pub fn new(
        what: Observed,
        frame: u64,
        stamp: Stamp,
        system: System,
        core: IpAddr,
        radio_node: IpAddr,
    ) -> Self {
        Self {
            what,
            frame,
            stamp,
            system,
            core,
            radio_node,
            connection: 0,
            imsi: None,
            deletes: None,
            is_ciphered: None,
            device: 0,
            keeps_tunnel: None,
            kind: Kind::radio(system),
            carried: None,
            has_paging: false,
            held: None,
            reason: None,
            is_fragmented: false,
        }
    }
}

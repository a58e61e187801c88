//! What the network is like.

use crate::load::System;

/// For each subscriber and hour.
pub(super) const SERVICE_REQUESTS: f64 = 17.0;
pub(super) const PATH_SWITCHES: f64 = 5.0;
pub(super) const AREA_UPDATES: f64 = 3.0;
const ATTACHES: f64 = 0.04;
pub const PROCEDURES_AN_HOUR: f64 = SERVICE_REQUESTS + PATH_SWITCHES + AREA_UPDATES + ATTACHES;

/// The share of service requests that answer a page.
pub(super) const PAGED: f64 = 0.4;
/// The share of TAUs that give a new GUTI. In 5GS every registration does (TS 33.501 6.12.3).
pub(super) const TAUS_WITH_NEW_GUTI: f64 = 0.5;
/// The share of path switches that move the session to another gateway.
pub(super) const GATEWAY_CHANGES: f64 = 0.02;
/// The share of phones that are connected, if a connection lasts 10 s.
pub(super) const CONNECTED: f64 = SERVICE_REQUESTS * 10.0 / 3600.0;
/// The procedures on an association of 1,000 subscribers from one HEARTBEAT to the next, which each
/// end sends every 30 s.
pub(super) const PROCEDURES_A_HEARTBEAT: u64 = (1000.0 * PROCEDURES_AN_HOUR * 15.0 / 3600.0) as u64;
/// The radio nodes of one tracking area, all of which get each page.
const NODES_IN_AREA: u16 = 4;

/// The choices that the busy hour leaves open.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    /// The first subscriber's number. Subscribers take turns at S1 and N2.
    pub first: u32,
    pub subscribers: u32,
    /// Half are eNBs and half gNBs, and there is at least one of each.
    pub associations: u16,
    /// The third octet of the core's addresses, which keeps several networks on one appliance apart.
    pub site: u8,
    /// The number of distinct capabilities in each system.
    pub capabilities: u32,
    /// The octets in each. With none, they have 1 to 12 KB.
    pub capability_size: Option<usize>,
    /// The number of distinct Masked IMEISVs.
    pub phone_models: u32,
    /// The longest capability that the core keeps, and sends itself.
    pub core_keeps: usize,
    pub masked_imeisv: bool,
    /// The share of area updates with which a phone changes its capability.
    pub updates: f64,
    /// The share of area updates that bring a phone from another core node, as another leaves unseen.
    pub arrivals: f64,
    /// If set, each core node has only this many TMSIs for each of its phones. At least 2.
    pub tmsis_per_phone: Option<u32>,
    /// Whether the UPF gives a new tunnel at each service request (TS 23.502 4.2.3.2).
    pub new_tunnels: bool,
    /// Whether the RAN acts as if each fillable setup had been filled, where no appliance answers.
    pub assume_filled: bool,
}

impl Model {
    pub fn new(subscribers: u32, associations: u16) -> Self {
        Self {
            first: 0,
            subscribers,
            associations,
            site: 0,
            capabilities: 10_000,
            capability_size: None,
            phone_models: 1000,
            core_keeps: 4096,
            masked_imeisv: true,
            updates: 0.0,
            arrivals: 0.0,
            tmsis_per_phone: None,
            new_tunnels: false,
            assume_filled: false,
        }
    }

    /// The radio nodes of one system.
    pub(super) fn nodes_in_system(&self) -> u16 {
        (u32::from(self.associations).min(self.subscribers) / 2).max(1) as u16
    }
}

/// A radio node, and its association. Even ones are eNBs, and odd ones gNBs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Node(pub u16);

impl Node {
    pub fn new(system: System, place: u16) -> Self {
        Self(2 * place + system as u16)
    }

    #[inline(always)]
    pub fn system(self) -> System {
        if self.0 & 1 == 0 { System::Eps } else { System::FiveGs }
    }

    /// Its number among the nodes of its system.
    pub fn place(self) -> u16 {
        self.0 / 2
    }

    /// The eNB or gNB id, which is also the end of its address.
    #[inline(always)]
    pub fn id(self) -> [u8; 2] {
        (self.0 + 1).to_be_bytes()
    }

    #[inline(always)]
    pub fn tac(self) -> u16 {
        1 + self.place() / NODES_IN_AREA
    }

    /// The nodes of its tracking area.
    pub fn area(self, nodes_in_system: u16) -> impl Iterator<Item = Self> {
        let first = self.place() / NODES_IN_AREA * NODES_IN_AREA;
        let places = first..nodes_in_system.min(first + NODES_IN_AREA);
        places.map(move |place| Self::new(self.system(), place))
    }
}

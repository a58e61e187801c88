//! What is kept of one association.

use super::growth::Growth;
use super::radio_nodes::RadioNodes;
use super::window::Window;
use crate::cache::{Hash, Peer};
use crate::types::{Node, Stamp};
use crate::wire::ap::Protocol;
use crate::wire::ip::Address;
use smallvec::SmallVec;

/// The most flows, each a path in one direction, and the most other addresses of either end.
pub const MOST_FLOWS: usize = 16;

/// An association's place, and a direction in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Half(pub(super) u32);

impl Half {
    #[inline(always)]
    pub(super) fn new(place: u32, direction: usize) -> Self {
        Self(place << 1 | direction as u32)
    }

    #[inline(always)]
    pub fn place(self) -> u32 {
        self.0 >> 1
    }

    #[inline(always)]
    pub fn own(self) -> usize {
        self.0 as usize & 1
    }

    #[inline(always)]
    pub fn reverse(self) -> usize {
        self.own() ^ 1
    }

    /// The other half if `by` is 1.
    pub(super) fn turned(self, by: usize) -> Self {
        Self(self.0 ^ by as u32)
    }
}

/// An association as it was when a UE connection began on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Home {
    pub place: u32,
    pub serial: u32,
    pub resets: u32,
}

/// The two ends, which are told apart by the first message that has a direction.
#[derive(Clone, Copy)]
pub struct Peers {
    pub protocol: &'static Protocol,
    pub core: Node,
    pub ran: Peer,
    /// The direction in which the radio node sends.
    pub uplink: u8,
}

/// What the layer above keeps with an association.
#[derive(Clone, Copy, Debug, Default)]
pub struct Notes {
    /// The radio node's setup was seen, and lists no NB-IoT area.
    pub is_wideband: bool,
    /// The ends have an address that the layer above has not heard of.
    pub has_news: bool,
    /// The core node's pool, if it has just one, and the version of the topology that says so.
    pub core_pool: Option<u64>,
    pub version: u64,
    /// The last GUAMI or GUMMEI in a context setup, as pool and code.
    pub served: u64,
}

impl Notes {
    /// No topology has this version.
    const STALE: u64 = u64::MAX;
}

/// What each packet reads comes first.
#[repr(C)]
pub struct Association {
    pub windows: [Window; 2],
    pub last_seen: Stamp,
    /// No other association of this worker has had it lately. It is not 0.
    pub serial: u32,
    /// Rises whenever all of its UE connections end.
    pub resets: u32,
    /// Rises whenever a message of the association is known to have been missed.
    pub misses: u32,
    /// A frame of it waits for another worker, so later ones must too.
    pub is_held: bool,
    /// It has both tags, and no rival on its path.
    pub(super) is_settled: bool,
    pub notes: Notes,
    /// The last plain run in which it had DATA, where that matters.
    pub(super) last_run: u64,
    pub peers: Option<Peers>,
    pub growth: Growth,
    pub(super) tags: [Option<Hash>; 2],
    /// While another has its path: since when, and how many DATA chunks it has had.
    pub(super) rivalry: Option<(Stamp, u8)>,
    /// The sender in each direction, on the first path.
    pub addresses: [Address; 2],
    pub vlans: u64,
    /// Further addresses, each with its VLANs and the direction in which it sends.
    pub other_addresses: Vec<(Address, u64, u8)>,
    pub(super) flows: SmallVec<[(u64, u8); 4]>,
    pub(super) paths: SmallVec<[u64; 2]>,
    /// Its key among those that have one tag only.
    pub(super) half_open: u64,
}

impl Association {
    pub(super) fn new(serial: u32, addresses: [Address; 2], vlans: u64, now: Stamp) -> Self {
        Self {
            last_seen: now,
            windows: Default::default(),
            serial,
            resets: 0,
            misses: 0,
            is_held: false,
            is_settled: false,
            peers: None,
            last_run: 0,
            notes: Notes { has_news: true, version: Notes::STALE, ..Notes::default() },
            growth: Growth::default(),
            addresses,
            vlans,
            other_addresses: Vec::new(),
            tags: [None; 2],
            flows: SmallVec::new(),
            paths: SmallVec::new(),
            half_open: 0,
            rivalry: None,
        }
    }

    #[inline(always)]
    pub fn home(&self, place: u32) -> Home {
        Home { place, serial: self.serial, resets: self.resets }
    }

    /// Before the first message: the core's COOKIE ACK or DATA has opened the association.
    #[inline]
    fn uplink(&self) -> usize {
        self.peers.map_or(1, |peers| usize::from(peers.uplink & 1))
    }

    #[inline]
    pub fn ran_address(&self) -> Address {
        self.addresses[self.uplink()]
    }

    pub fn core_address(&self) -> Address {
        self.addresses[self.uplink() ^ 1]
    }

    /// The core node's other addresses, each with its VLANs.
    pub fn other_core_addresses(&self) -> impl Iterator<Item = (Address, u64)> {
        let of_the_core =
            self.other_addresses.iter().filter(|other| usize::from(other.2) != self.uplink());
        of_the_core.map(|&(address, vlans, _)| (address, vlans))
    }

    /// The window that the radio node last advertised.
    #[inline]
    pub(super) fn ran_window(&self) -> Option<u32> {
        self.windows[self.uplink() ^ 1].advertised()
    }

    #[inline(always)]
    pub(super) fn note_sack(
        &mut self,
        half: Half,
        acknowledged: u32,
        window: u32,
        radio_nodes: &RadioNodes,
    ) {
        if self.windows[half.reverse()].note_sack(acknowledged, window) {
            self.misses = self.misses.wrapping_add(1);
        }
        self.acknowledge_growth(half, acknowledged, radio_nodes);
    }

    #[inline(always)]
    pub(super) fn acknowledge_growth(
        &mut self,
        half: Half,
        acknowledged: u32,
        radio_nodes: &RadioNodes,
    ) {
        if self.growth.awaits_acknowledgement() && self.uplink() == half.own() {
            self.growth.acknowledge(acknowledged, radio_nodes);
        }
    }

    pub(super) fn add_address(&mut self, address: Address, vlans: u64, direction: usize) {
        let other = (address, vlans, direction as u8);
        let is_known = (address, vlans) == (self.addresses[direction], self.vlans)
            || self.other_addresses.contains(&other);
        if !is_known && self.other_addresses.len() < MOST_FLOWS {
            self.other_addresses.push(other);
            (self.notes.has_news, self.notes.version) = (true, Notes::STALE);
        }
    }
}

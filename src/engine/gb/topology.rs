//! What the wire has shown of cells, routeing areas and SGSN addresses. All workers share it.
//!
//! None of it is stored. A record's key names its SGSN and its area, so after a restart this is
//! needed only to choose among the records of one TLLI, and while it cannot none is supplied.

use super::area::{AreaCode, is_at};
use super::atomic_map::{AtomicMap, Put};
use crate::cache::{Hash, Seed};
use crate::engine::scope::{is_local, tlli_key};
use crate::types::{Key, Node, SECOND, Stamp};
use crate::wire::ip::Address;
use crossbeam_utils::CachePadded;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Room for 100,000 pairs of a BVC and an SGSN address, with their areas.
const ENTRIES: usize = 1 << 18;
const RECENT_REQUESTS: usize = 4096;
/// A reply pairs with a request of its own period or of the one before.
const REPLY_PERIOD: Stamp = 8 * SECOND;
/// How long an area's SGSN addresses count as different SGSNs, once two have given out the same TLLI.
const KEPT_APART: Stamp = 600 * SECOND;

/// A cell's BVC, at the BSS's end. A BVCI is unique only within its NSE, which the port tells.
#[derive(Clone, Copy)]
pub struct Bvc {
    pub bss: Address,
    pub port: u16,
    pub bvci: u16,
}

/// The SGSN's end of an NS-VC.
#[derive(Clone, Copy)]
pub struct Endpoint {
    pub address: Address,
    /// Of the address and its VLANs, or of its `[[network]]`.
    pub node: Node,
    /// `node` if a `[[network]]` names it, and otherwise [`Node::ANY`].
    pub network: Node,
}

/// Where the TLLIs of one BVC are filed.
#[derive(Clone, Copy)]
pub struct TlliScope {
    pub sgsn: Node,
    /// The node of local TLLIs: the routeing area's, or `sgsn` while that is unknown.
    pub area: Node,
    /// What stands for all of the area's SGSN addresses in the keys of random and foreign TLLIs.
    first_sgsn: Node,
}

impl TlliScope {
    fn unknown(sgsn: Node) -> Self {
        Self { sgsn, area: sgsn, first_sgsn: sgsn }
    }

    pub fn is_unknown(&self) -> bool {
        self.area == self.sgsn
    }

    #[inline]
    pub fn key(&self, tlli: u32, bvc: Bvc) -> Key {
        tlli_key(tlli, if is_local(tlli) { self.area } else { self.first_sgsn }, bvc.bss, bvc.bvci)
    }
}

/// What the record of a local TLLI under another node may be to a phone in some cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    /// It is of another SGSN, network or routeing area.
    Unrelated,
    /// It is of the same SGSN, and either its routeing area or the cell's is unknown.
    SameSgsn,
    /// It is of the same routeing area, and was learned at another address of the SGSN.
    SameArea,
    /// It is of the same routeing area, at an address that may or may not be the same SGSN's.
    Doubtful,
}

/// The kinds of entry in the map, with their values.
#[derive(Clone, Copy)]
enum Fact {
    /// The cell's [`AreaCode`], the check of its RAI, and the area's first SGSN.
    Cell(Bvc, Node),
    /// By RAI and network: the check of an address, and the node of the first SGSN that served the area.
    FirstSgsn(u64, Node),
    /// An SGSN, or its node for the area, serves it: the checks of the RAI and of the address.
    Serves(Node, AreaCode),
    /// The lower node, of the same area, that stands for this one.
    JoinedTo(Node),
    /// Until when the area's SGSN addresses are kept apart.
    Apart(AreaCode),
    /// The SGSN node whose cells this one has too.
    Partner(Node),
}

pub struct Topology {
    facts: AtomicMap,
    /// GMM requests that may be answered by another way: a check of each, and its SGSN.
    requests: Box<[AtomicU64]>,
    version: CachePadded<AtomicU64>,
    seed: Seed,
}

impl Topology {
    pub fn new(seed: Seed) -> Self {
        Self {
            facts: AtomicMap::new(ENTRIES),
            requests: (0..RECENT_REQUESTS).map(|_| AtomicU64::new(0)).collect(),
            version: CachePadded::default(),
            seed,
        }
    }

    /// Rises whenever [`Self::scope`] may give something else.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    #[inline]
    fn hash_bvc(&self, bvc: Bvc, rest: u32) -> Hash {
        let rest = u64::from(rest) << 32 | u64::from(bvc.port) << 16 | u64::from(bvc.bvci);
        self.seed.hash(self.seed.hash_wide(bvc.bss.0).0 ^ rest)
    }

    #[inline(always)]
    fn hash(&self, fact: Fact) -> Hash {
        let (kind, value) = match fact {
            Fact::Cell(bvc, sgsn) => return self.hash_bvc(bvc, sgsn.0),
            Fact::FirstSgsn(rai, network) => return self.seed.hash_pair(rai, network.0.into()),
            Fact::Serves(node, code) => (1, u64::from(node.0) << 16 | u64::from(code.0)),
            Fact::JoinedTo(node) => (2, node.0.into()),
            Fact::Apart(code) => (3, code.0.into()),
            Fact::Partner(node) => (4, node.0.into()),
        };
        self.seed.hash(kind << 56 | value)
    }

    #[inline(always)]
    fn get(&self, fact: Fact) -> Option<u64> {
        self.facts.get(self.hash(fact))
    }

    fn put(&self, fact: Fact, value: u64) -> Put {
        let put = self.facts.put(self.hash(fact), value);
        if put != Put::Unchanged && !matches!(fact, Fact::Apart(_)) {
            self.version.fetch_add(1, Release);
        }
        put
    }

    /// The node that stands for this one and for all that are joined to it.
    #[inline]
    pub fn representative(&self, mut area: Node) -> Node {
        while let Some(lower) = self.get(Fact::JoinedTo(area)) {
            area = Node(lower as u32);
        }
        area
    }

    /// The node of a routeing area's local TLLIs at an SGSN.
    pub fn area(&self, rai: u64, sgsn: Node, network: Node) -> Node {
        self.representative(AreaCode::new(rai, network).at(sgsn))
    }

    #[inline]
    fn scope_of(&self, cell: u64, sgsn: Node) -> TlliScope {
        let area = self.representative(AreaCode((cell >> 48) as u16).at(sgsn));
        TlliScope { sgsn, area, first_sgsn: Node(cell as u32) }
    }

    /// The scope of a PDU that names no cell.
    #[inline]
    pub fn scope(&self, bvc: Bvc, sgsn: Node) -> TlliScope {
        let known = |sgsn| Some(self.scope_of(self.get(Fact::Cell(bvc, sgsn))?, sgsn));
        known(sgsn)
            .or_else(|| known(Node(self.get(Fact::Partner(sgsn))? as u32)))
            .unwrap_or(TlliScope::unknown(sgsn))
    }

    /// Learns from an UL-UNITDATA that its BVC is in a routeing area. Gives its scope, and whether
    /// something else had to be forgotten.
    #[inline]
    pub fn learn_cell(&self, bvc: Bvc, sgsn: &Endpoint, rai: u64) -> (TlliScope, bool) {
        let code = AreaCode::new(rai, sgsn.network);
        let area = u64::from(code.0) << 16 | self.seed.hash(rai).0 & 0xffff;
        let (cell, displaced) = match self.get(Fact::Cell(bvc, sgsn.node)) {
            Some(cell) if cell >> 32 == area => (cell, false),
            _ => self.add_cell(bvc, sgsn, rai, area),
        };
        (self.scope_of(cell, sgsn.node), displaced)
    }

    #[cold]
    fn add_cell(&self, bvc: Bvc, sgsn: &Endpoint, rai: u64, area: u64) -> (u64, bool) {
        let (code, node) = (AreaCode((area >> 16) as u16), u64::from(sgsn.node.0));
        let address = self.seed.hash_wide(sgsn.address.0).0 >> 32;
        let mut worst = Put::Unchanged;
        let mut put = |fact, value| worst = worst.max(self.put(fact, value));

        let first_sgsn = match self.get(Fact::FirstSgsn(rai, sgsn.network)) {
            None => {
                put(Fact::FirstSgsn(rai, sgsn.network), address << 32 | node);
                node
            }
            // One address on two VLANs may be two networks.
            Some(first) if first >> 32 == address || first as u32 == sgsn.node.0 => node,
            Some(first) => {
                put(Fact::Partner(sgsn.node), first & 0xffff_ffff);
                first & 0xffff_ffff
            }
        };
        for serving in [sgsn.node, code.at(sgsn.node)] {
            put(Fact::Serves(serving, code), area << 32 | address);
        }
        let cell = area << 32 | first_sgsn;
        put(Fact::Cell(bvc, sgsn.node), cell);
        (cell, worst == Put::Displaced)
    }

    fn request_slot(&self, bvc: Bvc, tlli: u32, network: Node, period: u64) -> (&AtomicU64, u64) {
        let hash = self.seed.hash(self.hash_bvc(bvc, tlli).0 ^ period << 32 ^ u64::from(network.0));
        (&self.requests[hash.place(RECENT_REQUESTS)], hash.0 << 32)
    }

    /// Notes an attach or routeing area update request, for [`Self::learn_from_reply`].
    pub fn note_request(&self, bvc: Bvc, sgsn: &Endpoint, tlli: u32, now: Stamp) {
        let (slot, check) = self.request_slot(bvc, tlli, sgsn.network, now / REPLY_PERIOD);
        slot.store(check | u64::from(sgsn.node.0), Relaxed);
    }

    /// Signalling that replies to a request comes from the request's SGSN, even on a VLAN or from an
    /// address that no uplink has used.
    pub fn learn_from_reply(&self, bvc: Bvc, sgsn: &Endpoint, tlli: u32, now: Stamp) {
        let period = now / REPLY_PERIOD;
        for period in [period.wrapping_sub(1), period] {
            let (slot, check) = self.request_slot(bvc, tlli, sgsn.network, period);
            let asked = slot.load(Relaxed) ^ check;
            if asked >> 32 == 0 && asked != u64::from(sgsn.node.0) {
                self.put(Fact::Partner(sgsn.node), asked);
            }
        }
    }

    /// What a record under `other` is to a phone whose local TLLI belongs under `area` at `sgsn`.
    pub fn relation(&self, other: Node, area: Node, sgsn: Node, now: Stamp) -> Relation {
        if other == sgsn || area == sgsn && is_at(other, sgsn) {
            return Relation::SameSgsn;
        } else if area == sgsn {
            return Relation::Unrelated;
        }

        let code = AreaCode::of(area);
        let names_area = AreaCode::of(other) == code;
        if names_area && self.representative(other) == self.representative(area) {
            return Relation::SameArea;
        }
        let [theirs, ours] = [other, sgsn].map(|node| self.get(Fact::Serves(node, code)));
        let is_other_address = theirs
            .zip(ours)
            .is_some_and(|(theirs, ours)| theirs >> 32 == ours >> 32 && theirs != ours);
        let is_shared =
            is_other_address && self.get(Fact::Apart(code)).is_none_or(|until| until < now);
        match (is_shared, names_area) {
            (true, true) => Relation::SameArea,
            (true, false) => Relation::SameSgsn,
            (false, _) if names_area || theirs.is_some() => Relation::Doubtful,
            (false, _) => Relation::Unrelated,
        }
    }

    /// A TLLI of one node is in use at the other, so they are one SGSN's. The lower stands for both,
    /// so that every appliance, and the next start, comes to the same.
    pub fn join(&self, areas: [Node; 2]) {
        let [a, b] = areas.map(|area| self.representative(area));
        if a != b {
            self.put(Fact::JoinedTo(a.max(b)), a.min(b).0.into());
        }
    }

    /// Two addresses that were not joined have each given one TLLI to a phone. They may be two
    /// networks with the same RAI, as labs have.
    pub fn keep_apart(&self, areas: [Node; 2], now: Stamp) {
        if self.representative(areas[0]) != self.representative(areas[1]) {
            self.put(Fact::Apart(AreaCode::of(areas[0])), now + KEPT_APART);
        }
    }
}

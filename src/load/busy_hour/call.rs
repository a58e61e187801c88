//! A phone, its connection, and a procedure that is under way.

use super::capability::Capability;
use super::model::Node;
use super::pools::Tunnel;
use super::procedure::Procedure;
use crate::load::ip;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default)]
    pub(super) struct Status: u8 {
        /// It is connected, or in a procedure.
        const BUSY = 1;
        /// The core has its capability.
        const KEPT_BY_CORE = 2;
        /// Its capability has crossed the link, and no rule has deleted it since.
        const FILLABLE = 4;
    }
}

/// All that is kept of an idle phone.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Phone {
    /// Zero until it has attached.
    pub tmsi: u32,
    pub tunnel: Tunnel,
    pub node: Node,
    /// The NAS sequence numbers that were last sent.
    pub uplink_count: u8,
    pub downlink_count: u8,
    pub key_set: u8,
    /// How often its capability has changed.
    pub version: u8,
    /// How many other phones have had its place before it.
    pub predecessors: u8,
    pub status: Status,
}

const _: () = assert!(size_of::<Phone>() == 16);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Connection {
    /// The phone's place among all.
    pub place: u32,
    pub phone: Phone,
    pub core_id: u32,
    pub ran_id: u32,
}

/// The parts of a capability that a message has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Parts {
    pub radio: bool,
    pub paging: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Call {
    pub procedure: Procedure,
    pub connection: Connection,
    /// The end of the IMSI.
    pub subscriber: u32,
    pub phone_model: u32,
    pub capability: Capability,
    pub site: u8,
    /// Whether the context setup is to have the Masked IMEISV.
    pub shows_imeisv: bool,
    /// Whether the radio node has the capability, from the context setup.
    pub ran_has_capability: bool,
    /// The next of the procedure's messages, and how many are still in the appliance.
    pub next: u8,
    pub awaited: u8,
}

impl Call {
    #[inline(always)]
    pub fn phone(&self) -> &Phone {
        &self.connection.phone
    }

    #[inline(always)]
    pub fn node(&self) -> Node {
        self.connection.phone.node
    }

    /// A seed that is the same whenever this message is written, and differs for each `purpose`.
    #[inline(always)]
    pub fn nonce(&self, purpose: u8) -> u64 {
        let Phone { uplink_count, downlink_count, .. } = self.connection.phone;
        let counts = u32::from_be_bytes([purpose, uplink_count, downlink_count, 0]);
        u64::from(self.connection.core_id) << 32 | u64::from(counts)
    }

    /// The phone's ciphering and integrity algorithms, as NAS has them: the null one first.
    #[inline(always)]
    pub fn algorithms(&self) -> [u8; 2] {
        [[0xf0, 0x70], [0xf0, 0xf0], [0xe0, 0x60], [0xe0, 0xe0]][self.phone_model as usize % 4]
    }

    /// TS 36.413 9.2.3.38: a TAC for each model, a serial number with four digits masked, and the SVN.
    #[inline(always)]
    pub fn masked_imeisv(&self) -> [u8; 8] {
        let pair = |number: u32| (number / 10 % 10 * 16 + number % 10) as u8;
        let model = self.phone_model;
        [0x35, pair(model / 10_000), pair(model / 100), pair(model), 0x12, 0xff, 0xff, 0x01]
    }

    /// The core's end of the tunnel: a gateway's address and a TEID.
    #[inline(always)]
    pub fn core_tunnel(&self) -> [u8; 8] {
        let tunnel = self.phone().tunnel;
        let host = 16 + 16 * self.node().system() as u8 + tunnel.gateway() as u8;
        let address = u32::from_be_bytes(ip::site_address(self.site, host));
        (u64::from(address) << 32 | u64::from(tunnel.teid())).to_be_bytes()
    }

    /// The radio node's end of the tunnel: its address and a TEID.
    #[inline(always)]
    pub fn ran_tunnel(&self) -> [u8; 8] {
        let address = u32::from_be_bytes(ip::ran_address(self.node().0));
        (u64::from(address) << 32 | u64::from(self.connection.ran_id) | 1 << 24).to_be_bytes()
    }
}

//! How to set a port up, and the memory that this takes.

use crate::linux::socket;
use crate::spec::PortSpec;

/// An Ethernet header with four VLAN tags, or with three and the frame check sequence.
pub(crate) const FRAME_OVERHEAD: u16 = 30;
pub(crate) const MAX_MTU: u16 = 65_000;
/// The mbufs that each registered thread keeps to itself, at most half as many again.
pub(crate) const POOL_CACHE: u32 = 256;

/// How to set a port up.
#[derive(Clone, Debug)]
pub struct PortConfig {
    /// The number of RX queues, and of TX queues.
    pub queues: u16,
    /// The largest IP packet.
    pub mtu: u16,
    /// The length of each queue. The client of a memif chooses its own, with `rsize`.
    pub descriptors: u16,
    /// Mbufs beyond those that the queues need, for frames that the program holds.
    pub spare_mbufs: u32,
    /// The octets in a segment. By default a whole frame fits, so none that arrives is chained.
    /// A PCI port sends no chained frame.
    pub segment_size: Option<u16>,
    /// Whether the port checks the checksums of what it receives, if it can.
    pub offloads: bool,
    /// Whether a Linux interface also gives the frames that its host sends, as a tap wants.
    pub outgoing: bool,
    /// Whether a NIC is asked for every frame, or only for those to its own address, broadcasts
    /// and what [`crate::Port::accept`] adds. Other ports always give every frame.
    pub promiscuous: bool,
    /// The VLANs that a NIC which is not promiscuous lets in. Their tags stay in the frame.
    pub vlans: Vec<u16>,
}

impl Default for PortConfig {
    fn default() -> Self {
        Self {
            queues: 1,
            mtu: 1500,
            descriptors: 1024,
            spare_mbufs: 4096,
            segment_size: None,
            offloads: true,
            outgoing: false,
            promiscuous: true,
            vlans: Vec::new(),
        }
    }
}

impl PortConfig {
    /// This configuration, with room for whatever a Linux interface's own MTU lets in.
    pub(crate) fn for_port(&self, spec: &PortSpec) -> Self {
        let own = match spec {
            PortSpec::Interface(name) => socket::mtu(name).unwrap_or(0).min(MAX_MTU.into()) as u16,
            _ => 0,
        };
        Self { mtu: self.mtu.max(own), ..self.clone() }
    }

    /// The longest frame, rounded up to the 1 KiB steps in which NICs size their buffers.
    pub(crate) fn frame_room(&self) -> u16 {
        (self.mtu.min(MAX_MTU) + FRAME_OVERHEAD)
            .max(2048)
            .checked_next_multiple_of(1024)
            .unwrap_or(MAX_MTU + FRAME_OVERHEAD)
    }

    pub(crate) fn segment(&self) -> u16 {
        self.segment_size.unwrap_or(self.frame_room())
    }

    /// Enough to fill each RX queue, a TX queue on both ports, and each worker's cache.
    pub(crate) fn mbufs(&self) -> u32 {
        let queue = 3 * u32::from(self.descriptors) + 2 * POOL_CACHE;
        u32::from(self.queues).saturating_mul(queue).saturating_add(self.spare_mbufs)
    }

    /// The octets that the port's pool takes at most.
    pub(crate) fn memory(&self) -> usize {
        self.mbufs() as usize * ((usize::from(self.segment()) + 512).next_multiple_of(4096) + 64)
    }
}

//! What a port says of itself.

use capcache_dpdk_sys as sys;

/// The work that a port does in hardware.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offloads {
    /// It gives verdicts on IPv4 and UDP checksums.
    pub rx_udp_checksum: bool,
    /// Its layer 4 verdict covers SCTP's CRC32c.
    pub rx_sctp_checksum: bool,
    /// It honours [`crate::Mbuf::offload_udp_checksum`]. No port is asked to, since an Intel NIC
    /// would lose its fastest transmit function.
    pub tx_udp_checksum: bool,
    /// It was set to spread frames over its queues by their two IP addresses, in either order.
    pub symmetric_rss: bool,
}

/// The state of a port's link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Link {
    /// Whether frames can pass.
    pub up: bool,
    /// The speed, where the port reports one.
    pub megabits: Option<u32>,
}

impl Link {
    pub(crate) fn of_ethdev(port: u16) -> Self {
        let mut speed = 0;
        // SAFETY: `speed` is valid for the call.
        let up = unsafe { sys::capcache_link(port, &mut speed) };
        Self { up, megabits: Some(speed).filter(|&speed| up && speed != 0 && speed != u32::MAX) }
    }
}

/// A port's counters since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Frames received.
    pub rx_frames: u64,
    /// Octets received.
    pub rx_octets: u64,
    /// Frames lost because an RX queue was full.
    pub rx_missed: u64,
    /// Frames lost because they were damaged.
    pub rx_errors: u64,
    /// Frames lost because they were too long. Some drivers count them in `rx_errors` too.
    pub rx_oversized: u64,
    /// Times that the pool had no mbuf for a frame.
    pub rx_no_mbuf: u64,
    /// Frames sent.
    pub tx_frames: u64,
    /// Octets sent.
    pub tx_octets: u64,
    /// Frames that the port took and could not send.
    pub tx_errors: u64,
}

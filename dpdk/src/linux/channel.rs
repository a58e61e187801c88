//! What a queue's receiver and sender share with their interface.

use super::socket::Socket;
use std::sync::atomic::AtomicU64;

/// One queue's sockets and counters.
#[repr(align(128))]
pub(super) struct Channel {
    pub rx: Socket,
    pub tx: Socket,
    pub counters: Counters,
}

#[derive(Default)]
pub(super) struct Counters {
    pub rx_frames: AtomicU64,
    pub rx_octets: AtomicU64,
    pub rx_missed: AtomicU64,
    pub rx_errors: AtomicU64,
    pub rx_oversized: AtomicU64,
    pub rx_no_mbuf: AtomicU64,
    pub tx_frames: AtomicU64,
    pub tx_octets: AtomicU64,
    pub tx_errors: AtomicU64,
}

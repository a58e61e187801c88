//! Linux interfaces, through AF_PACKET sockets and DPDK's mbufs.
//!
//! DPDK's own af_packet driver cannot be a bump in the wire: it has the kernel reassemble IP
//! fragments and then cuts the result short, moves a busy flow between queues, turns an 802.1ad tag
//! into an 802.1Q one, and passes on checksums that a veth left unfinished.

mod channel;
mod interface;
mod receive;
mod send;
pub(crate) mod socket;

pub(crate) use interface::Interface;
pub(crate) use receive::Receiver;
pub(crate) use send::Sender;

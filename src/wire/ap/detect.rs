//! Tells S1AP and NGAP from SCTP's other users.

use super::{ngap::NGAP, protocol::Protocol, s1ap::S1AP};

/// The protocol of a DATA chunk. Some stacks send the identifier as 0 or in their own byte order.
#[inline(always)]
pub fn protocol_of(ppid: u32, ports: [u16; 2]) -> Option<&'static Protocol> {
    let all = [&S1AP, &NGAP];
    all.into_iter().find(|protocol| protocol.ppid == ppid).or_else(|| {
        std::hint::cold_path();
        all.into_iter().find(|protocol| {
            protocol.ppid == ppid.swap_bytes() || ppid == 0 && ports.contains(&protocol.port)
        })
    })
}

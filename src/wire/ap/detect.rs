//! Tells S1AP and NGAP from SCTP's other users.

use super::{ngap::NGAP, protocol::Protocol, s1ap::S1AP};

/// The protocol of a DATA chunk. Some stacks send the identifier as 0 or in their own byte order.
#[inline(always)]
pub fn protocol_of(ppid: u32, ports: [u16; 2]) -> Option<&'static Protocol> {
    match ppid {
        _ if ppid == S1AP.ppid => Some(&S1AP),
        _ if ppid == NGAP.ppid => Some(&NGAP),
        _ => {
            std::hint::cold_path();
            let is_meant = |protocol: &Protocol| {
                protocol.ppid == ppid.swap_bytes() || ppid == 0 && ports.contains(&protocol.port)
            };
            if is_meant(&S1AP) { Some(&S1AP) } else { is_meant(&NGAP).then_some(&NGAP) }
        }
    }
}

//! The little that the reader needs to know of the packets inside its frames.

use crate::tunnel;
use crate::wire::bssgp::Pdu;
use crate::wire::ip::{self, Packet};
use crate::wire::sctp::{self, Sctp};
use crate::wire::udp::Datagram;
use foldhash::fast::FixedState;
use std::hash::{BuildHasher, Hash};

/// The same in every run, so that made-up headers are.
pub(super) fn hash(value: impl Hash) -> u64 {
    FixedState::with_seed(0).hash_one(value)
}

/// One direction of an association on one path.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Flow([(u128, u16); 2]);

impl Flow {
    pub fn of(packet: &Packet<'_>, sctp: &Sctp<'_>) -> Self {
        let [source, destination] = packet.addresses();
        Self([(source.0, sctp.ports[0]), (destination.0, sctp.ports[1])])
    }

    pub fn reversed(self) -> Self {
        Self([self.0[1], self.0[0]])
    }
}

pub(super) fn sctp<'a>(packet: &Packet<'a>) -> Option<Sctp<'a>> {
    (packet.protocol == ip::SCTP && packet.fragment.is_none()).then_some(())?;
    Sctp::parse(packet.payload)
}

/// A hash of both addresses and the VLANs, the same in both directions.
pub(super) fn path(packet: &Packet<'_>) -> u64 {
    let [one, other] = packet.addresses().map(|address| address.0);
    hash((one.min(other), one.max(other), packet.vlans))
}

/// A hash of what a router or a NAT leaves alone in an SCTP packet or a Gb PDU of interest.
/// Messages without true SCTP headers are new for each `naming` of their file.
pub(super) fn fingerprint(packet: &Packet<'_>, made_up_tags: &[u32], naming: usize) -> Option<u64> {
    if let Some(fragment) = packet.fragment {
        return Some(hash((fragment.id, fragment.offset, path(packet), packet.payload)));
    }
    if let Some(sctp) = sctp(packet) {
        // Without a true tag, only its ends tell a page from the same one to the next radio node.
        let is_data = sctp.chunks().next().is_some_and(|chunk| chunk.is_data());
        let made_up = sctp.tag == 0 && is_data || made_up_tags.contains(&sctp.tag);
        let flow = made_up.then(|| (Flow::of(packet, &sctp), naming));
        return Some(hash((flow, sctp.tag, &sctp.whole[sctp::HEADER..])));
    }
    let ns = Datagram::parse(packet)?.payload();
    Pdu::is_of_interest(ns).then(|| hash(ns))
}

/// A quick look that tells most frames that are no tunnel and need no renumbering.
#[inline(always)]
pub(super) fn is_ordinary(frame: &[u8]) -> bool {
    const VLAN: [u8; 2] = [0x81, 0];
    match frame.get(12..).and_then(<[u8]>::split_first_chunk) {
        Some((&VLAN, tagged)) => tagged.get(2..).is_some_and(is_ordinary_ip),
        Some(_) => is_ordinary_ip(&frame[12..]),
        None => false,
    }
}

/// `packet` starts with its EtherType.
#[inline(always)]
fn is_ordinary_ip(packet: &[u8]) -> bool {
    let Some(head) = packet.first_chunk::<40>() else { return false };
    let (protocol, header) = match u32::from_be_bytes(head.as_chunks().0[0]) >> 8 {
        0x08_0045 => (head[11], head.last_chunk::<18>()),
        start if start >> 4 == 0x8_6dd6 => {
            (head[8], packet.get(42..).and_then(<[u8]>::first_chunk))
        }
        _ => return false,
    };
    let Some(header) = header else { return false };
    let half = |index: usize| u16::from_be_bytes(header.as_chunks().0[index]);
    match protocol {
        // The verification tag, and the upper half of the first chunk's TSN.
        ip::SCTP => header.as_chunks::<4>().0[1] != [0; 4] && half(8) != 0,
        ip::UDP => !tunnel::is_tunnel_port(half(1)),
        _ => false,
    }
}

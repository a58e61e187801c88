//! What a captured packet holds, whatever its link type.

use crate::tunnel::{self, Content};
use std::net::SocketAddr;

pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Ends {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

#[derive(Clone, Copy)]
pub(super) enum Protocol {
    S1ap,
    Ngap,
}

/// The outermost layer of a packet that the engine's own layers can carry.
#[derive(Clone, Copy)]
pub(super) enum Payload<'a> {
    Ethernet(&'a [u8]),
    /// What follows an EtherType, and the sender's MAC address if the capture has it.
    Network(u16, Option<[u8; 6]>, &'a [u8]),
    Sctp(Option<Ends>, &'a [u8]),
    Pdu(Protocol, Option<Ends>, &'a [u8]),
}

impl Payload<'_> {
    /// The content of a tunnel that carries SCTP or a mirrored frame; otherwise the payload itself.
    #[inline]
    pub(super) fn without_tunnels(self) -> Self {
        let outer = match self {
            Self::Ethernet(frame) => Content::Ethernet(frame),
            Self::Network(ethertype, _, packet) => Content::Network(ethertype, packet),
            _ => return self,
        };
        match tunnel::unwrap(outer, &[tunnel::SCTP]) {
            Some(Content::Ethernet(frame)) => Self::Ethernet(frame),
            Some(Content::Network(ethertype, packet)) => Self::Network(ethertype, None, packet),
            None => self,
        }
    }
}

pub(super) fn be16(octets: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*octets.get(at..)?.first_chunk()?))
}

pub(super) fn ip(packet: &[u8]) -> Option<Payload<'_>> {
    match packet.first()? >> 4 {
        4 => Some(Payload::Network(IPV4, None, packet)),
        6 => Some(Payload::Network(IPV6, None, packet)),
        _ => None,
    }
}

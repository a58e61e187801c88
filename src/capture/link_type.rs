//! Link types, and where each keeps its payload.

use super::exported;
use super::link::{Payload, Protocol, be16, ip};
use std::fmt;

/// A `LINKTYPE_` value of the pcap formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkType(pub u16);

impl LinkType {
    pub const NULL: Self = Self(0);
    pub const ETHERNET: Self = Self(1);
    pub const PPP: Self = Self(9);
    /// Raw IP, as most systems numbered it before the link types were fixed.
    pub const DLT_RAW: Self = Self(12);
    pub const DLT_RAW_OPENBSD: Self = Self(14);
    pub const PPP_HDLC: Self = Self(50);
    pub const RAW: Self = Self(101);
    pub const C_HDLC: Self = Self(104);
    pub const LOOP: Self = Self(108);
    pub const ENC: Self = Self(109);
    pub const LINUX_SLL: Self = Self(113);
    /// `USER3`, in which srsRAN writes bare S1AP.
    pub const S1AP: Self = Self(150);
    /// `USER5`, in which srsRAN writes bare NGAP.
    pub const NGAP: Self = Self(152);
    pub const JUNIPER_ETHER: Self = Self(178);
    pub const PPI: Self = Self(192);
    pub const IPNET: Self = Self(226);
    pub const IPV4: Self = Self(228);
    pub const IPV6: Self = Self(229);
    pub const NFLOG: Self = Self(239);
    pub const NETANALYZER: Self = Self(240);
    pub const SCTP: Self = Self(248);
    pub const EXPORTED_PDU: Self = Self(252);
    pub const PKTAP: Self = Self(258);
    pub const LINUX_SLL2: Self = Self(276);
}

impl fmt::Display for LinkType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[inline]
pub(super) fn payload(link: LinkType, packet: &[u8]) -> Option<Payload<'_>> {
    let (link, packet) = match link {
        LinkType::ETHERNET => return Some(Payload::Ethernet(packet)),
        // These two put a header before a packet of another link type.
        LinkType::PPI => (LinkType(le16(packet, 4)?), after_length(packet, 2)?),
        LinkType::PKTAP => (LinkType(le16(packet, 8)?), after_length(packet, 0)?),
        _ => (link, packet),
    };
    match link {
        LinkType::ETHERNET => Some(Payload::Ethernet(packet)),
        LinkType::NETANALYZER => packet.get(4..).map(Payload::Ethernet),
        LinkType::LINUX_SLL => cooked(be16(packet, 14)?, packet.get(5..12)?, packet.get(16..)?),
        LinkType::LINUX_SLL2 => cooked(be16(packet, 0)?, packet.get(11..18)?, packet.get(20..)?),
        LinkType::RAW
        | LinkType::DLT_RAW
        | LinkType::DLT_RAW_OPENBSD
        | LinkType::IPV4
        | LinkType::IPV6 => ip(packet),
        // The address family's byte order and value differ by system; the IP version does not.
        LinkType::NULL | LinkType::LOOP => ip(packet.get(4..)?),
        LinkType::ENC => ip(packet.get(12..)?),
        LinkType::IPNET => ip(packet.get(24..)?),
        LinkType::PPP | LinkType::PPP_HDLC | LinkType::C_HDLC => serial(packet),
        LinkType::JUNIPER_ETHER => juniper(packet),
        LinkType::NFLOG => nflog(packet),
        LinkType::SCTP => Some(Payload::Sctp(None, packet)),
        LinkType::S1AP => Some(Payload::Pdu(Protocol::S1ap, None, packet)),
        LinkType::NGAP => Some(Payload::Pdu(Protocol::Ngap, None, packet)),
        LinkType::EXPORTED_PDU => exported::payload(packet),
        _ => None,
    }
}

fn le16(octets: &[u8], at: usize) -> Option<u16> {
    be16(octets, at).map(u16::swap_bytes)
}

/// What follows a header that has its own length at `at`.
fn after_length(packet: &[u8], at: usize) -> Option<&[u8]> {
    packet.get(le16(packet, at)?.into()..)
}

/// Linux's cooked headers. `address` is the sender's, after its length.
fn cooked<'a>(protocol: u16, address: &[u8], rest: &'a [u8]) -> Option<Payload<'a>> {
    const ETH_P_ALL: u16 = 3;
    if protocol == ETH_P_ALL {
        return Some(Payload::Ethernet(rest));
    }
    let source = address.strip_prefix(&[6]).and_then(<[u8]>::first_chunk);
    Some(Payload::Network(protocol, source.copied(), rest))
}

/// PPP, with or without its HDLC address, and Cisco's HDLC.
fn serial(packet: &[u8]) -> Option<Payload<'_>> {
    match packet.strip_prefix(&[0xff, 0x03]).unwrap_or(packet) {
        [0x0f | 0x8f, 0, high, low, rest @ ..] => {
            Some(Payload::Network(u16::from_be_bytes([*high, *low]), None, rest))
        }
        [0, 0x21 | 0x57, rest @ ..] | [0x21 | 0x57, rest @ ..] => ip(rest),
        _ => None,
    }
}

fn juniper(packet: &[u8]) -> Option<Payload<'_>> {
    const NO_LAYER_2: u8 = 0x02;
    const EXTENSIONS: u8 = 0x80;
    let (flags, mut rest) = packet.strip_prefix(b"MGC")?.split_first()?;
    if flags & EXTENSIONS != 0 {
        rest = rest.get(2 + usize::from(be16(rest, 0)?)..)?;
    }
    if flags & NO_LAYER_2 == 0 { Some(Payload::Ethernet(rest)) } else { ip(rest.get(4..)?) }
}

fn nflog(packet: &[u8]) -> Option<Payload<'_>> {
    const NFULA_PAYLOAD: u16 = 9;
    let mut rest = packet.get(4..)?;
    // Attributes are in the capturing machine's byte order, which their small types give away.
    let read = if *rest.get(2)? == 0 { be16 } else { le16 };
    loop {
        let length = usize::from(read(rest, 0)?).max(4);
        if read(rest, 2)? == NFULA_PAYLOAD {
            return ip(rest.get(4..length.min(rest.len()))?);
        }
        rest = rest.get(length.next_multiple_of(4)..)?;
    }
}

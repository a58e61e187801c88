//! An IPv4 or IPv6 packet in an Ethernet frame, under VLAN tags and MPLS labels.

use super::{Octets, checksum::Sum};
use std::net::IpAddr;
use std::ops::Range;

pub const UDP: u8 = 17;
pub const SCTP: u8 = 132;
pub(super) const FRAGMENT_HEADER: u8 = 44;
/// Hop-by-hop options, routing and destination options.
const EXTENSION_HEADERS: [u8; 3] = [0, 43, 60];

pub(super) const MAC_ADDRESSES: usize = 12;
const VLAN_TYPES: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const MAX_VLAN_TAGS: usize = 4;
const MPLS_TYPES: [u16; 2] = [0x8847, 0x8848];
const MAX_LABELS: usize = 8;

pub(super) mod v4 {
    use super::Range;
    pub const ETHER_TYPE: u16 = 0x0800;
    pub const HEADER: usize = 20;
    pub const LENGTH: Range<usize> = 2..4;
    pub const ID: Range<usize> = 4..6;
    pub const FRAGMENT: Range<usize> = 6..8;
    pub const TTL: usize = 8;
    pub const PROTOCOL: usize = 9;
    pub const CHECKSUM: Range<usize> = 10..12;
    pub const ADDRESSES: Range<usize> = 12..20;
    pub const DONT_FRAGMENT: u16 = 0x4000;
    pub const MORE: u16 = 0x2000;
    pub const OFFSET: u16 = 0x1fff;
}

pub(super) mod v6 {
    use super::Range;
    pub const ETHER_TYPE: u16 = 0x86dd;
    pub const HEADER: usize = 40;
    pub const LENGTH: Range<usize> = 4..6;
    pub const NEXT_HEADER: usize = 6;
    pub const HOP_LIMIT: usize = 7;
    pub const ADDRESSES: Range<usize> = 8..40;
}

/// Where a fragment belongs in its datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub id: u32,
    pub offset: u16,
    pub more: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// All that comes before the IP header.
    pub(super) link: &'a [u8],
    /// The IP header with its options or extension headers, up to any fragment header.
    pub(super) header: &'a [u8],
    /// Where in `header` the protocol of what follows it is named.
    pub(super) protocol_at: usize,
    pub payload: &'a [u8],
    /// The VLAN ids, 12 bits each and the innermost lowest; 0 if untagged.
    pub vlans: u64,
    /// The octets that MPLS takes of the MTU: the labels, and what a pseudowire adds.
    pub labels: u8,
    pub protocol: u8,
    pub is_v6: bool,
    pub fragment: Option<Fragment>,
}

#[inline(always)]
fn field(header: &[u8], range: Range<usize>) -> u16 {
    u16::from_be_bytes([header[range.start], header[range.start + 1]])
}

impl<'a> Packet<'a> {
    /// None if the frame is not IP, or is shorter than its lengths say.
    #[inline(always)]
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        match frame.split_first_chunk::<{ MAC_ADDRESSES + 2 }>()? {
            (link, packet) if link[MAC_ADDRESSES..] == v4::ETHER_TYPE.to_be_bytes() => {
                Self::parse_v4(link, 0, packet)
            }
            _ => Self::parse_tagged(frame, 0, 0),
        }
    }

    /// The Ethernet header starts `at` into the frame.
    #[inline]
    fn parse_tagged(frame: &'a [u8], at: usize, mut vlans: u64) -> Option<Self> {
        let mut rest = Octets(frame.get(at + MAC_ADDRESSES..)?);
        for _ in 0..=MAX_VLAN_TAGS {
            let ether_type = rest.u16()?;
            let link = &frame[..frame.len() - rest.0.len()];
            match ether_type {
                v4::ETHER_TYPE => return Self::parse_v4(link, vlans, rest.0),
                v6::ETHER_TYPE => return Self::parse_v6(link, vlans, rest.0),
                _ if MPLS_TYPES.contains(&ether_type) && at == 0 => {
                    return Self::parse_labelled(frame, link.len(), vlans);
                }
                _ if !VLAN_TYPES.contains(&ether_type) => return None,
                // A tag with id 0 carries a priority only.
                _ => match rest.u16()? & 0xfff {
                    0 => {}
                    id => vlans = vlans << 12 | u64::from(id),
                },
            }
        }
        None
    }

    /// RFC 3032 names no payload, so its first nibble tells: IP, or the control word of an Ethernet
    /// pseudowire (RFC 4448). Labels differ by direction, and so are no part of a flow.
    #[inline(never)]
    fn parse_labelled(frame: &'a [u8], start: usize, vlans: u64) -> Option<Self> {
        let labels = frame[start..].as_chunks::<4>().0.iter().take(MAX_LABELS);
        let end = start + 4 * (1 + labels.into_iter().position(|label| label[2] & 1 != 0)?);
        let (link, rest) = frame.split_at(end);
        let packet = match rest.first()? >> 4 {
            4 => Self::parse_v4(link, vlans, rest),
            6 => Self::parse_v6(link, vlans, rest),
            0 => Self::parse_tagged(frame, end + 4, vlans),
            _ => None,
        }?;
        Some(Self { labels: (packet.link.len() - start) as u8, ..packet })
    }

    #[inline(always)]
    fn parse_v4(link: &'a [u8], vlans: u64, packet: &'a [u8]) -> Option<Self> {
        let fixed = packet.first_chunk::<{ v4::HEADER }>()?;
        if !(0x45..=0x4f).contains(&fixed[0]) {
            return None;
        }
        let packet = packet.get(..field(fixed, v4::LENGTH).into())?;
        let (header, payload) = packet.split_at_checked(usize::from(fixed[0] & 15) * 4)?;
        let place = field(fixed, v4::FRAGMENT);
        let fragment = (place & (v4::MORE | v4::OFFSET) != 0).then(|| Fragment {
            id: field(fixed, v4::ID).into(),
            offset: (place & v4::OFFSET) * 8,
            more: place & v4::MORE != 0,
        });
        let protocol = fixed[v4::PROTOCOL];
        Some(Self {
            link,
            header,
            protocol_at: v4::PROTOCOL,
            payload,
            vlans,
            labels: 0,
            protocol,
            is_v6: false,
            fragment,
        })
    }

    #[inline(always)]
    fn parse_v6(link: &'a [u8], vlans: u64, packet: &'a [u8]) -> Option<Self> {
        let fixed = packet.first_chunk::<{ v6::HEADER }>().filter(|fixed| fixed[0] >> 4 == 6)?;
        let packet = packet.get(..v6::HEADER + usize::from(field(fixed, v6::LENGTH)))?;
        let (mut protocol_at, mut end) = (v6::NEXT_HEADER, v6::HEADER);
        while EXTENSION_HEADERS.contains(packet.get(protocol_at)?) {
            protocol_at = end;
            end += 8 + 8 * usize::from(*packet.get(end + 1)?);
        }
        let (header, payload) = packet.split_at_checked(end)?;
        let (mut protocol, mut payload, mut fragment) =
            (header[protocol_at], Octets(payload), None);
        if protocol == FRAGMENT_HEADER {
            [protocol, _] = payload.array()?;
            let place = payload.u16()?;
            fragment =
                Some(Fragment { id: payload.u32()?, offset: place & !7, more: place & 1 != 0 });
        }
        Some(Self {
            link,
            header,
            protocol_at,
            payload: payload.0,
            vlans,
            labels: 0,
            protocol,
            is_v6: true,
            fragment,
        })
    }

    /// The source and the destination of an IPv4 packet, as they lie in memory.
    #[inline(always)]
    pub fn v4_addresses(&self) -> Option<u64> {
        let both = self.header.get(v4::ADDRESSES).filter(|_| !self.is_v6)?;
        both.try_into().ok().map(u64::from_ne_bytes)
    }

    /// Whether the fragment's datagram may turn out to be of this protocol.
    pub fn may_carry(&self, protocol: u8) -> bool {
        self.protocol == protocol || self.is_v6 && EXTENSION_HEADERS.contains(&self.protocol)
    }

    /// The source address, then the destination.
    #[inline(always)]
    pub(super) fn address_octets(&self) -> &'a [u8] {
        &self.header[if self.is_v6 { v6::ADDRESSES } else { v4::ADDRESSES }]
    }

    /// The source and the destination.
    #[inline(always)]
    pub fn addresses(&self) -> [Address; 2] {
        let octets = self.address_octets();
        if self.is_v6 {
            let address = |index: usize| Address(u128::from_be_bytes(octets.as_chunks().0[index]));
            [address(0), address(1)]
        } else {
            let address = |index: usize| Address::v4(octets.as_chunks().0[index]);
            [address(0), address(1)]
        }
    }

    #[inline(always)]
    pub fn header_is_intact(&self) -> bool {
        match self.header.first_chunk::<{ v4::HEADER }>() {
            _ if self.is_v6 => true,
            Some(fixed) if self.header.len() == v4::HEADER => Sum::default().with(fixed).is_valid(),
            _ => Sum::default().with(self.header).is_valid(),
        }
    }
}

/// An IPv6 address, or an IPv4 address mapped into one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address(pub u128);

impl Address {
    #[inline(always)]
    pub fn v4(octets: [u8; 4]) -> Self {
        Self(0xffff << 32 | u128::from(u32::from_be_bytes(octets)))
    }

    pub fn to_ip(self) -> IpAddr {
        std::net::Ipv6Addr::from_bits(self.0).to_canonical()
    }
}

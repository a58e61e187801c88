//! Takes signalling out of the tunnels that mirror sessions and container networks put it in.

const IP_IN_IP: u8 = 4;
pub const UDP: u8 = 17;
const IPV6_IN_IP: u8 = 41;
const IPV6_FRAGMENT: u8 = 44;
const GRE: u8 = 47;
pub const SCTP: u8 = 132;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const ETHERNET: u16 = 0x6558;
const MPLS: u16 = 0x8847;
const ERSPAN_1_OR_2: u16 = 0x88be;
const ERSPAN_3: u16 = 0x22eb;
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const GENEVE_PORT: u16 = 6081;

/// Whether UDP to this port may be a tunnel.
#[inline(always)]
pub fn is_tunnel_port(port: u16) -> bool {
    VXLAN_PORTS.contains(&port) || port == GENEVE_PORT
}

/// What a link or a tunnel carries. It always runs to the end of the outermost frame.
#[derive(Clone, Copy)]
pub enum Content<'a> {
    Ethernet(&'a [u8]),
    /// What follows an EtherType.
    Network(u16, &'a [u8]),
}

/// The innermost content that is a mirrored frame or a packet of one of these IP protocols.
/// None if no tunnel holds such a thing.
#[inline]
pub fn unwrap<'a>(outer: Content<'a>, protocols: &[u8]) -> Option<Content<'a>> {
    let (mut inner, mut found) = (outer, None);
    while let Some((content, mirrored)) = open(inner) {
        inner = content;
        if mirrored || transport(inner).is_some_and(|(protocol, _)| protocols.contains(&protocol)) {
            found = Some(inner);
        }
    }
    found
}

fn be16(octets: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*octets.get(at..)?.first_chunk()?))
}

fn ip(packet: &[u8]) -> Option<Content<'_>> {
    match packet.first()? >> 4 {
        4 => Some(Content::Network(IPV4, packet)),
        6 => Some(Content::Network(IPV6, packet)),
        _ => None,
    }
}

/// The EtherType after any VLAN tags, and what follows it.
#[inline]
fn network(outer: Content<'_>) -> Option<(u16, &[u8])> {
    let (mut ethertype, mut rest) = match outer {
        Content::Ethernet(frame) => (be16(frame, 12)?, frame.get(14..)?),
        Content::Network(ethertype, packet) => (ethertype, packet),
    };
    while let 0x8100 | 0x88a8 | 0x9100 = ethertype {
        (ethertype, rest) = (be16(rest, 2)?, rest.get(4..)?);
    }
    Some((ethertype, rest))
}

/// The IP protocol and its octets, which for a fragment are none.
#[inline]
fn transport(outer: Content<'_>) -> Option<(u8, &[u8])> {
    match network(outer)? {
        (IPV4, packet) if be16(packet, 6)? & 0x3fff != 0 => Some((*packet.get(9)?, &[])),
        (IPV4, packet) => {
            Some((*packet.get(9)?, packet.get(usize::from(packet[0] & 15).max(5) * 4..)?))
        }
        (IPV6, packet) if packet.get(6) == Some(&IPV6_FRAGMENT) => Some((*packet.get(40)?, &[])),
        (IPV6, packet) => Some((*packet.get(6)?, packet.get(40..)?)),
        _ => None,
    }
}

/// One tunnel's content, and whether the tunnel is a mirror session.
#[inline]
fn open(outer: Content) -> Option<(Content, bool)> {
    let content = match transport(outer) {
        Some((IP_IN_IP | IPV6_IN_IP, packet)) => ip(packet),
        Some((GRE, packet)) => return gre(packet),
        Some((UDP, udp)) if VXLAN_PORTS.contains(&be16(udp, 2)?) => typed(ETHERNET, udp.get(16..)?),
        Some((UDP, udp)) if be16(udp, 2)? == GENEVE_PORT => {
            let options = usize::from(udp.get(8)? & 0x3f) * 4;
            typed(be16(udp, 10)?, udp.get(16 + options..)?)
        }
        Some(_) => None,
        None => match network(outer)? {
            (MPLS, stack) => typed(MPLS, stack),
            _ => None,
        },
    };
    Some((content?, false))
}

fn gre(packet: &[u8]) -> Option<(Content<'_>, bool)> {
    const CHECKSUM_KEY_SEQUENCE: u8 = 0xb0;
    const SEQUENCE: u8 = 0x10;
    let flags = packet.first()? & CHECKSUM_KEY_SEQUENCE;
    let rest = packet.get(4 + 4 * flags.count_ones() as usize..)?;
    let erspan_header = match be16(packet, 2)? {
        ERSPAN_1_OR_2 if flags & SEQUENCE == 0 => 0,
        ERSPAN_1_OR_2 => 8,
        ERSPAN_3 => 12 + 8 * usize::from(rest.get(11)? & 1),
        ethertype => return Some((typed(ethertype, rest)?, false)),
    };
    Some((Content::Ethernet(rest.get(erspan_header..)?), true))
}

fn typed(ethertype: u16, octets: &[u8]) -> Option<Content<'_>> {
    match ethertype {
        ETHERNET => Some(Content::Ethernet(octets)),
        MPLS => {
            let bottom = octets.as_chunks::<4>().0.iter().position(|label| label[2] & 1 == 1)?;
            ip(&octets[4 * (bottom + 1)..])
        }
        _ => Some(Content::Network(ethertype, octets)),
    }
}

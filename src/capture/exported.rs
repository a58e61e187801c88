//! Wireshark's exported PDUs: tags that name a protocol and its ends, then the PDU.

use super::link::{self, Ends, Payload, Protocol, be16};
use std::net::{IpAddr, SocketAddr};

const END_OF_TAGS: u16 = 0;
const DISSECTOR: u16 = 12;
const DISSECTOR_TABLE: u16 = 14;
const IPV4_SOURCE: u16 = 20;
const IPV4_DESTINATION: u16 = 21;
const IPV6_SOURCE: u16 = 22;
const IPV6_DESTINATION: u16 = 23;
const SOURCE_PORT: u16 = 25;
const DESTINATION_PORT: u16 = 26;
const TABLE_VALUE: u16 = 32;

pub(super) fn payload(mut packet: &[u8]) -> Option<Payload<'_>> {
    let mut name: &[u8] = b"";
    let (mut source, mut destination) = (None, None);
    let (mut source_port, mut destination_port, mut table_value) = (0, 0, 0);
    loop {
        let tag = be16(packet, 0)?;
        let value;
        (value, packet) = packet.get(4..)?.split_at_checked(be16(packet, 2)?.into())?;
        match tag {
            END_OF_TAGS => break,
            DISSECTOR | DISSECTOR_TABLE => name = value.split(|&octet| octet == 0).next()?,
            IPV4_SOURCE | IPV6_SOURCE => source = address(value),
            IPV4_DESTINATION | IPV6_DESTINATION => destination = address(value),
            SOURCE_PORT => source_port = be16(value, 2)?,
            DESTINATION_PORT => destination_port = be16(value, 2)?,
            TABLE_VALUE => table_value = be16(value, 2)?,
            _ => {}
        }
    }
    let ends = source.zip(destination).map(|(from, to)| Ends {
        source: SocketAddr::new(from, source_port),
        destination: SocketAddr::new(to, destination_port),
    });
    let ends = ends.filter(|ends| ends.source != ends.destination);
    match (name, table_value) {
        (b"s1ap", _) | (b"sctp.ppi", 18) => Some(Payload::Pdu(Protocol::S1ap, ends, packet)),
        (b"ngap", _) | (b"sctp.ppi", 60) => Some(Payload::Pdu(Protocol::Ngap, ends, packet)),
        (b"sctp", _) | (b"ip.proto", 132) => Some(Payload::Sctp(ends, packet)),
        (b"ip" | b"ipv6", _) => link::ip(packet),
        (b"eth" | b"eth_withoutfcs" | b"eth_withfcs" | b"eth_maybefcs", _) => {
            Some(Payload::Ethernet(packet))
        }
        _ => None,
    }
}

fn address(value: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
    v4.or(<[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
}

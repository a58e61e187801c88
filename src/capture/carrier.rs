//! Makes up the Ethernet, IP and SCTP headers that a capture leaves out.

use super::link::{Ends, IPV4, IPV6, Payload, Protocol};
use crate::wire::checksum::Sum;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

// RFC 5737's addresses for documentation.
const RAN: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const CORE: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
const RAN_PORT: u16 = 49152;
const SOURCE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const DESTINATION_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

const SCTP: u8 = 132;
const HOP_LIMIT: u8 = 64;
const SCTP_HEADER: usize = 12;
const DATA_HEADER: usize = 16;

/// The SCTP port and payload protocol identifier (TS 36.412 7, TS 38.412 7).
fn port_and_ppid(protocol: Protocol) -> (u16, u32) {
    match protocol {
        Protocol::S1ap => (36412, 18),
        Protocol::Ngap => (38412, 60),
    }
}

/// The procedures that the RAN starts. Reset and Error Indication, which either end may
/// start, are among them.
fn started_by_ran(protocol: Protocol) -> &'static [u8] {
    match protocol {
        Protocol::S1ap => &[
            0, 2, 3, 4, 8, 12, 13, 14, 15, 16, 17, 18, 20, 22, 24, 28, 29, 32, 33, 37, 40, 42, 45,
            47, 49, 50, 51, 53, 55, 56, 57, 58, 60, 62, 63, 65,
        ],
        Protocol::Ngap => &[
            2, 9, 10, 11, 12, 15, 17, 18, 19, 20, 21, 25, 27, 30, 33, 34, 35, 37, 38, 42, 44, 46,
            47, 48, 49, 50, 52, 53, 55, 57, 58, 59, 60, 62,
        ],
    }
}

pub(super) struct Carrier {
    frame: Vec<u8>,
    /// The radio node of PDUs that come without addresses.
    ran: IpAddr,
}

impl Carrier {
    /// Captures that run side by side are of different radio nodes, which `lane` numbers from 0.
    pub fn new(lane: u32) -> Self {
        let ran = if lane == 0 { RAN } else { Ipv4Addr::from_bits(RAN.to_bits() + 1 + lane) };
        Self { frame: Vec::new(), ran: ran.into() }
    }

    /// Gives a PDU the made-up ends that its procedure implies.
    fn ends(&self, protocol: Protocol, pdu: &[u8]) -> Option<Ends> {
        let [choice, procedure] = *pdu.first_chunk()?;
        let initiating = choice & 0x60 == 0;
        let ran = SocketAddr::new(self.ran, RAN_PORT);
        let core = SocketAddr::new(CORE, port_and_ppid(protocol).0);
        let uplink = initiating == started_by_ran(protocol).contains(&procedure);
        let (source, destination) = if uplink { (ran, core) } else { (core, ran) };
        Some(Ends { source, destination })
    }

    /// The frame that the last `wrap` made.
    pub fn frame(&self) -> &[u8] {
        &self.frame
    }

    /// Makes a frame, unless the payload is too short to place or too long for a datagram.
    pub fn wrap(&mut self, payload: Payload) -> Option<()> {
        self.frame.clear();
        match payload {
            Payload::Ethernet(frame) => self.frame.extend(frame),
            Payload::Network(ethertype, source, packet) => {
                self.ethernet(source.unwrap_or(SOURCE_MAC), ethertype);
                self.frame.extend(packet);
            }
            Payload::Sctp(ends, packet) => {
                // Without addresses, the same made-up one at both ends leaves the ports to tell them apart.
                let (from, to) = ends.map_or((CORE, CORE), |e| (e.source.ip(), e.destination.ip()));
                self.ip(from, to, packet.len())?;
                self.frame.extend(packet);
            }
            Payload::Pdu(protocol, ends, pdu) => {
                self.sctp(protocol, ends.or_else(|| self.ends(protocol, pdu))?, pdu)?;
            }
        }
        Some(())
    }

    fn ethernet(&mut self, source: [u8; 6], ethertype: u16) {
        self.frame.extend(DESTINATION_MAC);
        self.frame.extend(source);
        self.frame.extend(ethertype.to_be_bytes());
    }

    fn ip(&mut self, source: IpAddr, destination: IpAddr, payload: usize) -> Option<()> {
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) {
            let [high, low] = u16::try_from(20 + payload).ok()?.to_be_bytes();
            let mut header = [
                [0x45, 0, high, low],
                [0, 0, 0x40, 0],
                [HOP_LIMIT, SCTP, 0, 0],
                source.octets(),
                destination.octets(),
            ];
            let checksum = Sum::default().with(header.as_flattened());
            header[2][2..].copy_from_slice(&checksum.field());
            self.ethernet(SOURCE_MAC, IPV4);
            self.frame.extend(header.as_flattened());
        } else {
            let [high, low] = u16::try_from(payload).ok()?.to_be_bytes();
            self.ethernet(SOURCE_MAC, IPV6);
            self.frame.extend([0x60, 0, 0, 0, high, low, SCTP, HOP_LIMIT]);
            self.frame.extend(to_ipv6(source).octets());
            self.frame.extend(to_ipv6(destination).octets());
        }
        Some(())
    }

    /// One packet with the PDU whole in one DATA chunk on stream 0. Its verification tag of 0
    /// asks [`super::renumber`] for a tag, a TSN and a checksum.
    fn sctp(&mut self, protocol: Protocol, ends: Ends, pdu: &[u8]) -> Option<()> {
        const DATA_FIRST_AND_LAST: [u8; 2] = [0, 0x03];
        let (default_port, ppid) = port_and_ppid(protocol);
        let chunk_length = u16::try_from(DATA_HEADER + pdu.len()).ok()?;
        let length = SCTP_HEADER + usize::from(chunk_length).next_multiple_of(4);
        self.ip(ends.source.ip(), ends.destination.ip(), length)?;
        let start = self.frame.len();
        for end in [ends.source, ends.destination] {
            let port = Some(end.port()).filter(|&port| port != 0);
            self.frame.extend(port.unwrap_or(default_port).to_be_bytes());
        }
        self.frame.extend([0; 8]);
        self.frame.extend(DATA_FIRST_AND_LAST);
        self.frame.extend(chunk_length.to_be_bytes());
        self.frame.extend([0; 8]);
        self.frame.extend(ppid.to_be_bytes());
        self.frame.extend(pdu);
        self.frame.resize(start + length, 0);
        Some(())
    }
}

fn to_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

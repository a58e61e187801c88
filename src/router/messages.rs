//! The frames that the router itself sends.

use super::inspect::{ICMPV6, Packet, Problem};
use super::interface::{ALL_NODES, ARP, BROADCAST, ETHER_TYPE, IPV4, IPV6, Interface, Mac};
use super::interface::{group_mac, solicited_node};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, EthernetAddress, Icmpv4Packet, Icmpv6Packet, IpProtocol,
    Ipv4Packet, Ipv4Repr, Ipv6Packet, Ipv6Repr, NdiscNeighborFlags, NdiscRepr,
};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

const HOP_LIMIT: u8 = 64;
const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const ICMP_HEADER: usize = 8;
/// The longest ICMP error of each family: RFC 1812 4.3.2.3, RFC 4443 2.4.
const LONGEST_ERROR: [usize; 2] = [576, 1280];

/// The frames that are to leave one side, one after the other.
pub struct Outbox {
    pub interface: Interface,
    octets: Vec<u8>,
    starts: Vec<usize>,
}

impl Outbox {
    pub fn new(interface: Interface) -> Self {
        Self { interface, octets: Vec::with_capacity(1 << 16), starts: Vec::with_capacity(512) }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.starts.is_empty()
    }

    pub fn drain(&mut self, mut each: impl FnMut(&[u8])) {
        let ends = self.starts.iter().skip(1).copied().chain([self.octets.len()]);
        for (&start, end) in self.starts.iter().zip(ends) {
            each(&self.octets[start..end]);
        }
        self.octets.clear();
        self.starts.clear();
    }

    /// Asks for a neighbour's MAC address: everybody, or only the host that had it.
    pub fn solicit(&mut self, target: IpAddr, known: Option<Mac>) {
        match (self.interface.subnet(target).map(|subnet| subnet.own.addr()), target) {
            (Some(IpAddr::V4(own)), IpAddr::V4(target)) => {
                self.arp(known.unwrap_or(BROADCAST), ArpOperation::Request, own, ([0; 6], target));
            }
            (Some(IpAddr::V6(own)), IpAddr::V6(target)) => {
                let to = if known.is_some() { target } else { solicited_node(target) };
                let lladdr = Some(EthernetAddress(self.interface.mac).into());
                let message = NdiscRepr::NeighborSolicit { target_addr: target, lladdr };
                self.neighbour_discovery(known.unwrap_or(group_mac(to)), [own, to], message);
            }
            _ => {}
        }
    }

    /// Answers a solicitation for one of the router's addresses.
    pub fn advertise(&mut self, own: IpAddr, asker: IpAddr, mac: Mac) {
        match (own, asker) {
            (IpAddr::V4(own), IpAddr::V4(asker)) => {
                self.arp(mac, ArpOperation::Reply, own, (mac, asker));
            }
            // RFC 4861 7.2.4: a host that checks an address before it takes it has none yet.
            (IpAddr::V6(own), IpAddr::V6(asker)) => {
                self.advertise_v6(own, (!asker.is_unspecified()).then_some((mac, asker)));
            }
            _ => {}
        }
    }

    /// Tells every host the router's MAC address, which may be new (RFC 5227 2.3, RFC 4861 7.2.6).
    pub fn announce(&mut self) {
        for address in self.interface.clone().addresses() {
            match address {
                IpAddr::V4(own) => self.arp(BROADCAST, ArpOperation::Request, own, ([0; 6], own)),
                IpAddr::V6(own) => self.advertise_v6(own, None),
            }
        }
    }

    /// RFC 3810 5.2: without this, a switch that snoops would keep solicitations away.
    pub fn report_groups(&mut self) {
        const ROUTER_ALERT: [u8; 8] = [ICMPV6, 0, 5, 2, 0, 0, 1, 0];
        const ALL_MLD_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);
        const ONE_GROUP_EXCLUDING_NOBODY: [u8; 12] = [143, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0];
        let ends = [self.interface.link_local(), ALL_MLD_ROUTERS];
        for group in self.interface.clone().groups() {
            let parts = [&ROUTER_ALERT[..], &ONE_GROUP_EXCLUDING_NOBODY, &group.octets()];
            let len = parts.iter().map(|part| part.len()).sum();
            let payload = self.ipv6(group_mac(ends[1]), ends, IpProtocol::HopByHop, 1, len);
            concatenate(payload, &parts);
            let report = &mut payload[ROUTER_ALERT.len()..];
            Icmpv6Packet::new_unchecked(report).fill_checksum(&ends[0], &ends[1]);
        }
    }

    pub fn answer_ping(&mut self, to: Mac, request: &Packet) {
        let kind = if request.source.is_ipv4() { 0 } else { 129 };
        let parts = [&[kind, 0, 0, 0], &request.payload[4..]];
        self.icmp(to, [request.destination, request.source], &parts);
    }

    pub fn report(&mut self, to: Mac, problem: Problem, packet: &Packet) {
        let Some(subnet) = self.interface.subnet(packet.source) else { return };
        let is_v4 = packet.source.is_ipv4();
        // RFC 792 and RFC 4443 3: the type and the code in each family, and the word that follows.
        let (v4, v6, word) = match problem {
            Problem::HopLimit => ([11, 0], [3, 0], 0),
            Problem::TooBig { mtu } => ([3, 4], [2, 0], mtu),
            Problem::HostUnreachable => ([3, 1], [1, 3], 0),
            Problem::PortUnreachable => ([3, 3], [1, 4], 0),
            Problem::ProtocolUnreachable => ([3, 2], [4, 1], packet.protocol_at),
            Problem::BeyondScope => ([3, 13], [1, 2], 0),
            Problem::SourceRoute => ([3, 5], [1, 1], 0),
        };
        let from = match problem {
            Problem::PortUnreachable | Problem::ProtocolUnreachable => packet.destination,
            _ => subnet.own.addr(),
        };
        let (kind, room) = match is_v4 {
            true => (v4, LONGEST_ERROR[0] - IPV4_HEADER - ICMP_HEADER),
            false => (v6, LONGEST_ERROR[1] - IPV6_HEADER - ICMP_HEADER),
        };
        let quote = &packet.octets[..packet.octets.len().min(room)];
        self.icmp(
            to,
            [from, packet.source],
            &[&kind, &[0; 2], &(word as u32).to_be_bytes(), quote],
        );
    }

    /// Starts a frame, and gives the zeros after its EtherType.
    fn frame(&mut self, to: Mac, ether_type: [u8; 2], len: usize) -> &mut [u8] {
        self.starts.push(self.octets.len());
        self.octets.extend(&self.interface.header(to)[..ETHER_TYPE + self.interface.tag_len()]);
        self.octets.extend(ether_type);
        let start = self.octets.len();
        self.octets.resize(start + len, 0);
        &mut self.octets[start..]
    }

    fn arp(&mut self, to: Mac, operation: ArpOperation, own: Ipv4Addr, target: (Mac, Ipv4Addr)) {
        let message = ArpRepr::EthernetIpv4 {
            operation,
            source_hardware_addr: EthernetAddress(self.interface.mac),
            source_protocol_addr: own,
            target_hardware_addr: EthernetAddress(target.0),
            target_protocol_addr: target.1,
        };
        message.emit(&mut ArpPacket::new_unchecked(self.frame(to, ARP, message.buffer_len())));
    }

    fn advertise_v6(&mut self, own: Ipv6Addr, asker: Option<(Mac, Ipv6Addr)>) {
        let mut flags = NdiscNeighborFlags::ROUTER | NdiscNeighborFlags::OVERRIDE;
        flags.set(NdiscNeighborFlags::SOLICITED, asker.is_some());
        let (mac, to) = asker.unwrap_or((group_mac(ALL_NODES), ALL_NODES));
        let lladdr = Some(EthernetAddress(self.interface.mac).into());
        let message = NdiscRepr::NeighborAdvert { flags, target_addr: own, lladdr };
        self.neighbour_discovery(mac, [own, to], message);
    }

    fn neighbour_discovery(&mut self, to: Mac, ends: [Ipv6Addr; 2], message: NdiscRepr) {
        let payload = self.ipv6(to, ends, IpProtocol::Icmpv6, 255, message.buffer_len());
        let mut packet = Icmpv6Packet::new_unchecked(payload);
        message.emit(&mut packet);
        packet.fill_checksum(&ends[0], &ends[1]);
    }

    /// Starts an IPv6 packet, and gives its payload.
    fn ipv6(
        &mut self,
        to: Mac,
        [src_addr, dst_addr]: [Ipv6Addr; 2],
        next_header: IpProtocol,
        hop_limit: u8,
        payload_len: usize,
    ) -> &mut [u8] {
        let packet = self.frame(to, IPV6, IPV6_HEADER + payload_len);
        Ipv6Repr { src_addr, dst_addr, next_header, payload_len, hop_limit }
            .emit(&mut Ipv6Packet::new_unchecked(&mut *packet));
        &mut packet[IPV6_HEADER..]
    }

    fn icmp(&mut self, to: Mac, ends: [IpAddr; 2], parts: &[&[u8]]) {
        let payload_len = parts.iter().map(|part| part.len()).sum();
        match ends {
            [IpAddr::V4(src_addr), IpAddr::V4(dst_addr)] => {
                let (next_header, hop_limit) = (IpProtocol::Icmp, HOP_LIMIT);
                let header = Ipv4Repr { src_addr, dst_addr, next_header, payload_len, hop_limit };
                let mut packet =
                    Ipv4Packet::new_unchecked(self.frame(to, IPV4, IPV4_HEADER + payload_len));
                header.emit(&mut packet, &ChecksumCapabilities::default());
                concatenate(packet.payload_mut(), parts);
                Icmpv4Packet::new_unchecked(packet.payload_mut()).fill_checksum();
            }
            [IpAddr::V6(from), IpAddr::V6(peer)] => {
                let payload =
                    self.ipv6(to, [from, peer], IpProtocol::Icmpv6, HOP_LIMIT, payload_len);
                concatenate(payload, parts);
                Icmpv6Packet::new_unchecked(payload).fill_checksum(&from, &peer);
            }
            _ => {}
        }
    }
}

fn concatenate(out: &mut [u8], parts: &[&[u8]]) {
    for (to, from) in out.iter_mut().zip(parts.iter().copied().flatten()) {
        *to = *from;
    }
}

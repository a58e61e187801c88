//! The slow path's one decision: what a router does with a frame (RFC 1812, RFC 4443, RFC 4861).

use super::counters::RouterEvent::{self, Malformed, NotForUs, NotIp, Unroutable};
use super::fragment::options;
use super::interface::{ALL_NODES, ARP, ETHER_TYPE, ETHERNET, IPV4, IPV6, Interface, Mac, TAG};
use super::interface::{BROADCAST, VLAN, is_unicast};
use smoltcp::phy::Medium;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, Icmpv4Packet, Icmpv6Packet, Ipv4Packet, Ipv6Packet,
    NdiscNeighborFlags, NdiscRepr, RawHardwareAddress,
};
use std::net::{IpAddr, Ipv6Addr};

pub const ICMP: u8 = 1;
pub const ICMPV6: u8 = 58;
const UDP: u8 = 17;
const SOURCE_ROUTES: [u8; 2] = [131, 137];

/// The reason for an ICMP error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    HopLimit,
    TooBig { mtu: usize },
    HostUnreachable,
    PortUnreachable,
    ProtocolUnreachable,
    BeyondScope,
    SourceRoute,
}

/// What a host says of its own MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub address: IpAddr,
    pub mac: Option<Mac>,
    /// Whether it answers this router, which shows that the link works both ways.
    pub is_solicited: bool,
    /// Whether it may replace a MAC address that is known (RFC 4861 7.2.5).
    pub overrides: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Forward,
    Fragment,
    Drop(RouterEvent),
    Refuse(RouterEvent, Problem),
    /// An ARP or neighbour discovery message, which may ask for one of this router's addresses.
    Learn {
        claim: Claim,
        asks_for: Option<IpAddr>,
    },
    AnswerPing,
}

/// An IP packet whose lengths hold.
#[derive(Clone, Copy)]
pub struct Packet<'a> {
    pub octets: &'a [u8],
    pub source: IpAddr,
    pub destination: IpAddr,
    pub hop_limit: u8,
    /// The upper layer's, after any extension headers.
    pub protocol: u8,
    /// Empty in a fragment other than the first.
    pub payload: &'a [u8],
    is_fragment: bool,
    /// Where an IPv6 packet names `protocol`.
    pub protocol_at: usize,
}

impl<'a> Packet<'a> {
    /// Reads an untagged frame.
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let (header, octets) = frame.split_first_chunk::<ETHERNET>()?;
        match (*header.last_chunk()?, octets.first()? >> 4) {
            (IPV4, 4) => Self::parse_v4(octets),
            (IPV6, 6) => Self::parse_v6(octets),
            _ => None,
        }
    }

    fn parse_v4(octets: &'a [u8]) -> Option<Self> {
        let packet = Ipv4Packet::new_checked(octets).ok()?;
        (packet.header_len() >= 20 && packet.verify_checksum()).then(|| Self {
            octets: &octets[..packet.total_len().into()],
            source: packet.src_addr().into(),
            destination: packet.dst_addr().into(),
            hop_limit: packet.hop_limit(),
            protocol: packet.next_header().into(),
            payload: if packet.frag_offset() == 0 { packet.payload() } else { &[] },
            is_fragment: packet.more_frags() || packet.frag_offset() != 0,
            protocol_at: 0,
        })
    }

    fn parse_v6(octets: &'a [u8]) -> Option<Self> {
        const FRAGMENT: u8 = 44;
        let packet = Ipv6Packet::new_checked(octets).ok()?;
        let octets = &octets[..packet.total_len()];
        let (mut protocol_at, mut payload, mut is_fragment) = (6, packet.payload(), false);
        while let (kind @ (0 | 43 | FRAGMENT | 60), Some(&[_, units, high, low])) =
            (octets[protocol_at], payload.first_chunk())
        {
            protocol_at = octets.len() - payload.len();
            is_fragment |= kind == FRAGMENT;
            payload = match kind {
                FRAGMENT if u16::from_be_bytes([high, low]) >= 8 => &[],
                FRAGMENT => payload.get(8..)?,
                _ => payload.get(8 + 8 * usize::from(units)..)?,
            };
        }
        Some(Self {
            octets,
            source: packet.src_addr().into(),
            destination: packet.dst_addr().into(),
            hop_limit: packet.hop_limit(),
            protocol: octets[protocol_at],
            payload,
            is_fragment,
            protocol_at,
        })
    }

    fn is_icmp(&self) -> bool {
        self.protocol == if self.source.is_ipv4() { ICMP } else { ICMPV6 }
    }

    /// RFC 1812 4.3.2.7 and RFC 4443 2.4: no error is sent about an error, or a later fragment.
    pub fn deserves_an_error(&self) -> bool {
        match (self.payload.first(), self.source) {
            (None, IpAddr::V4(_)) if self.is_fragment => false,
            (Some(kind), IpAddr::V4(_)) if self.is_icmp() => ![3, 4, 5, 11, 12].contains(kind),
            (Some(&kind), IpAddr::V6(_)) if self.is_icmp() => kind >= 128 && kind != 137,
            _ => true,
        }
    }
}

/// Whether it can name one host (RFC 1812 5.3.7, RFC 4291 2.5).
fn is_host(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => !matches!(address.octets()[0], 0 | 127 | 224..),
        IpAddr::V6(v6) => !(v6.is_multicast() || v6.is_unspecified() || v6.is_loopback()),
    }
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

/// A frame's VLAN, where 0 is none, and the length of its tag.
pub fn vlan_of(frame: &[u8]) -> (u16, usize) {
    match frame.get(ETHER_TYPE..ETHER_TYPE + TAG) {
        Some(&[a, b, high, low]) if [a, b] == VLAN => {
            (u16::from_be_bytes([high, low]) & 0xfff, TAG)
        }
        _ => (0, 0),
    }
}

/// Decides on a frame from which the tag has been taken. `macs` are its destination and source.
pub fn inspect(here: &Interface, there: &Interface, macs: [Mac; 2], frame: &[u8]) -> Action {
    let is_to_us = macs[0] == here.mac;
    // A NIC's own switch may hand a broadcast back to the function that sent it.
    if macs[1] == here.mac || !is_to_us && macs[0] != BROADCAST && macs[0][..2] != [0x33; 2] {
        return Action::Drop(NotForUs);
    }
    let action = match frame.get(ETHER_TYPE..).and_then(<[u8]>::split_first_chunk) {
        _ if !is_unicast(macs[1]) => None,
        Some((&ARP, message)) => arp(here, is_to_us, message),
        Some((&(IPV4 | IPV6), _)) => {
            Packet::parse(frame).and_then(|packet| ip(here, there, is_to_us, &packet))
        }
        Some(_) => Some(Action::Drop(NotIp)),
        None => None,
    };
    action.unwrap_or(Action::Drop(Malformed))
}

/// RFC 826.
fn arp(here: &Interface, is_to_us: bool, message: &[u8]) -> Option<Action> {
    let ArpRepr::EthernetIpv4 {
        operation: operation @ (ArpOperation::Request | ArpOperation::Reply),
        source_hardware_addr: mac,
        source_protocol_addr: address,
        target_protocol_addr: target,
        ..
    } = ArpRepr::parse(&ArpPacket::new_checked(message).ok()?).ok()?
    else {
        return None;
    };
    // RFC 5227: a probe comes from no address.
    (is_unicast(mac.0) && (is_host(address.into()) || address.is_unspecified())).then_some(())?;
    let (is_request, names_us) = (operation == ArpOperation::Request, here.has(target.into()));
    let claim = Claim {
        address: address.into(),
        mac: Some(mac.0),
        is_solicited: !is_request && names_us && is_to_us,
        overrides: true,
    };
    Some(if names_us || address == target || here.has(claim.address) {
        Action::Learn { claim, asks_for: (is_request && names_us).then_some(target.into()) }
    } else {
        Action::Drop(NotForUs)
    })
}

fn ip(here: &Interface, there: &Interface, is_to_us: bool, packet: &Packet) -> Option<Action> {
    let &Packet { source, destination, .. } = packet;
    if here.subnet(source).is_none() {
        return Some(Action::Drop(if is_to_us { Unroutable } else { NotForUs }));
    }
    if let (IpAddr::V6(source), IpAddr::V6(destination), true, Some(135 | 136)) =
        (source, destination, packet.is_icmp(), packet.payload.first())
        && (here.has(destination.into())
            || destination == ALL_NODES
            || here.groups().any(|group| group == destination))
    {
        return neighbour_discovery(here, [source, destination], packet);
    }
    let is_broadcast = |address| here.is_broadcast(address) || there.is_broadcast(address);
    Some(if !is_to_us {
        Action::Drop(NotForUs)
    } else if [source, destination].into_iter().any(|end| !is_host(end) || is_broadcast(end)) {
        Action::Drop(Unroutable)
    } else if here.has(destination) || !is_link_local(destination) && there.has(destination) {
        local(packet)?
    } else if is_link_local(destination) || is_link_local(source) && source.is_ipv4() {
        Action::Drop(Unroutable)
    } else if is_link_local(source) {
        Action::Refuse(Unroutable, Problem::BeyondScope)
    } else {
        transit(packet, there.mtu)
    })
}

/// RFC 4861 7.1.
fn neighbour_discovery(here: &Interface, ends: [Ipv6Addr; 2], packet: &Packet) -> Option<Action> {
    let ([source, destination], message) = (ends, Icmpv6Packet::new_checked(packet.payload).ok()?);
    // RFC 6980: these messages are never fragmented.
    let is_valid = packet.hop_limit == 255
        && !packet.is_fragment
        && !source.is_multicast()
        && message.msg_code() == 0
        && message.verify_checksum(&source, &destination);
    let mac = |option: Option<RawHardwareAddress>| match option {
        None => Some(None),
        Some(raw) => {
            let mac = Mac::try_from(raw.parse(Medium::Ethernet).ok()?.as_bytes()).ok()?;
            is_unicast(mac).then_some(Some(mac))
        }
    };
    match NdiscRepr::parse(&message).ok().filter(|_| is_valid)? {
        NdiscRepr::NeighborSolicit { target_addr, .. } if !here.has(target_addr.into()) => {
            Some(Action::Drop(NotForUs))
        }
        NdiscRepr::NeighborSolicit { target_addr, lladdr }
            if !source.is_unspecified() || lladdr.is_none() && destination.is_multicast() =>
        {
            let (address, mac) = (source.into(), mac(lladdr)?);
            let claim = Claim { address, mac, is_solicited: false, overrides: true };
            Some(Action::Learn { claim, asks_for: Some(target_addr.into()) })
        }
        NdiscRepr::NeighborAdvert { flags, target_addr, lladdr } if is_host(target_addr.into()) => {
            let claim = Claim {
                address: target_addr.into(),
                mac: mac(lladdr)?,
                is_solicited: flags.contains(NdiscNeighborFlags::SOLICITED),
                overrides: flags.contains(NdiscNeighborFlags::OVERRIDE),
            };
            (!claim.is_solicited || !destination.is_multicast())
                .then_some(Action::Learn { claim, asks_for: None })
        }
        _ => None,
    }
}

/// A packet for one of the router's own addresses.
fn local(packet: &Packet) -> Option<Action> {
    if packet.is_fragment {
        return Some(Action::Drop(RouterEvent::Local));
    } else if !packet.is_icmp() {
        let problem = match packet.protocol {
            UDP => Problem::PortUnreachable,
            _ => Problem::ProtocolUnreachable,
        };
        return Some(Action::Refuse(RouterEvent::Local, problem));
    }
    let (is_intact, echo_request) = match (packet.source, packet.destination) {
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            let message = Icmpv6Packet::new_unchecked(packet.payload);
            (message.verify_checksum(&source, &destination), [128, 0])
        }
        _ => (Icmpv4Packet::new_unchecked(packet.payload).verify_checksum(), [8, 0]),
    };
    let header = packet.payload.first_chunk::<8>().filter(|_| is_intact)?;
    Some(if header[..2] == echo_request {
        Action::AnswerPing
    } else {
        Action::Drop(RouterEvent::Local)
    })
}

fn transit(packet: &Packet, mtu: usize) -> Action {
    let v4 = packet.source.is_ipv4().then(|| Ipv4Packet::new_unchecked(packet.octets));
    if v4.is_some() && options(packet.octets).any(|option| SOURCE_ROUTES.contains(&option[0])) {
        Action::Refuse(Unroutable, Problem::SourceRoute)
    } else if packet.hop_limit <= 1 {
        Action::Refuse(RouterEvent::HopLimit, Problem::HopLimit)
    } else if packet.octets.len() <= mtu {
        Action::Forward
    } else if v4.is_some_and(|header| !header.dont_frag()) {
        Action::Fragment
    } else {
        Action::Refuse(RouterEvent::TooBig, Problem::TooBig { mtu })
    }
}

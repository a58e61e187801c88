//! The router's addresses on one side, and the Ethernet header that it sends there.

use crate::config::RoutedSide;
use ipnet::IpNet;
use std::net::{IpAddr, Ipv6Addr};

pub type Mac = [u8; 6];

pub const BROADCAST: Mac = [0xff; 6];
pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// The length of an untagged Ethernet header, and where its EtherType is.
pub const ETHERNET: usize = 14;
pub const ETHER_TYPE: usize = 12;
pub const TAG: usize = 4;
pub const VLAN: [u8; 2] = [0x81, 0x00];
pub const IPV4: [u8; 2] = [0x08, 0x00];
pub const ARP: [u8; 2] = [0x08, 0x06];
pub const IPV6: [u8; 2] = [0x86, 0xdd];

/// The index of an address's family: 0 for IPv4 and 1 for IPv6.
pub fn family(address: IpAddr) -> usize {
    address.is_ipv6().into()
}

pub fn is_unicast(mac: Mac) -> bool {
    mac[0] & 1 == 0 && mac != [0; 6]
}

/// RFC 4291 2.7.1.
pub fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    let prefix = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    Ipv6Addr::from_bits(prefix.to_bits() | address.to_bits() & 0xff_ffff)
}

/// RFC 2464 7.
pub fn group_mac(group: Ipv6Addr) -> Mac {
    let [.., a, b, c, d] = group.octets();
    [0x33, 0x33, a, b, c, d]
}

/// The address and the gateway of one family.
#[derive(Clone, Copy, Debug)]
pub struct Subnet {
    pub own: IpNet,
    pub gateway: IpAddr,
}

#[derive(Clone, Debug)]
pub struct Interface {
    pub mac: Mac,
    pub vlan: Option<u16>,
    pub mtu: usize,
    /// By [`family`].
    pub subnets: [Option<Subnet>; 2],
}

impl Interface {
    pub fn new(config: &RoutedSide, mac: Mac, default_mtu: usize) -> Self {
        let subnets =
            config.families().map(|(own, gateway)| Some(Subnet { own: own?, gateway: gateway? }));
        Self { mac, vlan: config.vlan, mtu: config.mtu.unwrap_or(default_mtu), subnets }
    }

    /// The subnet of this address's family.
    pub fn subnet(&self, like: IpAddr) -> Option<Subnet> {
        self.subnets[family(like)]
    }

    /// RFC 4291 appendix A.
    pub fn link_local(&self) -> Ipv6Addr {
        let [a, b, c, d, e, f] = self.mac;
        Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        let link_local = self.subnets[1].map(|_| self.link_local().into());
        self.subnets.into_iter().flatten().map(|subnet| subnet.own.addr()).chain(link_local)
    }

    pub fn has(&self, address: IpAddr) -> bool {
        self.addresses().any(|own| own == address)
    }

    /// The solicited-node groups of its IPv6 addresses.
    pub fn groups(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.addresses().filter_map(|address| match address {
            IpAddr::V6(address) => Some(solicited_node(address)),
            IpAddr::V4(_) => None,
        })
    }

    pub fn is_on_link(&self, address: IpAddr) -> bool {
        matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
            || self.subnet(address).is_some_and(|subnet| subnet.own.contains(&address))
    }

    /// RFC 1812 5.3.5.2, and RFC 3021 for subnets too small to have one.
    pub fn is_broadcast(&self, address: IpAddr) -> bool {
        self.subnets[0].is_some_and(|Subnet { own, .. }| {
            own.prefix_len() < 31 && [own.broadcast(), own.network()].contains(&address)
        })
    }

    /// The 16 octets that precede the EtherType in a tagged frame; an untagged one has the first 12.
    pub fn header(&self, to: Mac) -> [u8; ETHER_TYPE + TAG] {
        let mut header = [0; _];
        header[..6].copy_from_slice(&to);
        header[6..ETHER_TYPE].copy_from_slice(&self.mac);
        header[ETHER_TYPE..][..2].copy_from_slice(&VLAN);
        header[ETHER_TYPE + 2..].copy_from_slice(&self.vlan.unwrap_or(0).to_be_bytes());
        header
    }

    pub fn tag_len(&self) -> usize {
        if self.vlan.is_some() { TAG } else { 0 }
    }
}

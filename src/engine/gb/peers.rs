//! `gb.peers`: the BSS addresses that are answered.

use crate::wire::ip::Address;
use ipnet::IpNet;
use std::{cmp::Reverse, net::IpAddr};

/// For IPv6 and for IPv4: the first and last address of each prefix, in order and none within another.
pub struct Peers([Vec<[u128; 2]>; 2]);

fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => Address::v4(address.octets()).0,
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Peers {
    pub fn new(prefixes: &[IpNet]) -> Self {
        Self([false, true].map(|is_ipv4| {
            let family = prefixes.iter().filter(|prefix| prefix.addr().is_ipv4() == is_ipv4);
            let mut ranges: Vec<_> =
                family.map(|prefix| [prefix.network(), prefix.broadcast()].map(number)).collect();
            ranges.sort_unstable_by_key(|&[first, last]| (first, Reverse(last)));
            ranges.dedup_by(|inner, outer| inner[1] <= outer[1]);
            ranges
        }))
    }

    /// With no prefix at all, every address is admitted.
    pub fn admits(&self, bss: Address) -> bool {
        let ranges = &self.0[usize::from(bss.to_ip().is_ipv4())];
        let after = ranges.partition_point(|&[first, _]| first <= bss.0);
        ranges[..after].last().is_some_and(|&[_, last]| bss.0 <= last)
            || self.0.iter().all(Vec::is_empty)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::Ipv4Addr;

    #[test]
    fn the_search_agrees_with_trying_every_prefix() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut address = || match random.u16(..4096) {
            number if random.bool() => {
                IpAddr::from(Ipv4Addr::from(0x0a00_0000 + u32::from(number)))
            }
            number => IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, number]),
        };
        let prefixes: Vec<_> = (0..200)
            .map(|number| {
                let address = address();
                let len = if address.is_ipv4() { 32 } else { 128 };
                IpNet::new(address, len - number % 7).unwrap()
            })
            .collect();

        let peers = Peers::new(&prefixes);
        for address in (0..5000).map(|_| address()) {
            let listed = prefixes.iter().any(|prefix| prefix.contains(&address));
            assert_eq!(peers.admits(Address(number(address))), listed, "{address}");
        }
    }
}

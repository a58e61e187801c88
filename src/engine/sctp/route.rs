//! The hashes by which a packet finds its association and its worker.

use crate::cache::{Hash, Seed};
use crate::wire::ip::{Address, Packet};
use crate::wire::sctp::Sctp;

/// All that tells one direction of one path of an association: addresses, VLANs, ports and tag.
#[inline(always)]
pub fn flow(packet: &Packet<'_>, sctp: &Sctp<'_>, seed: &Seed) -> u64 {
    let v6 = || {
        packet
            .addresses()
            .iter()
            .fold(0, |both, address| seed.hash_pair(both, seed.hash_wide(address.0).0).0)
    };
    flow_of(packet.v4_addresses().unwrap_or_else(v6), packet.vlans, sctp.ports_and_tag(), seed)
}

#[inline(always)]
pub fn flow_of(addresses: u64, vlans: u64, ports_and_tag: u64, seed: &Seed) -> u64 {
    seed.mix(addresses ^ seed.spread(vlans), ports_and_tag)
}

#[inline]
pub fn tag_hash(seed: &Seed, ports: [u16; 2], tag: u32) -> Hash {
    seed.hash(u64::from(ports[0]) << 48 | u64::from(ports[1]) << 32 | u64::from(tag))
}

/// As [`tag_hash`], for the first eight octets of a packet as they lie in memory.
#[inline(always)]
pub fn hash_of_ports_and_tag(seed: &Seed, ports_and_tag: u64) -> Hash {
    seed.hash(u64::from_be(ports_and_tag))
}

/// The worker for packets between these two addresses, in either direction.
#[inline]
pub fn worker_by_addresses(packet: &Packet<'_>, seed: &Seed, workers: usize) -> usize {
    let [source, destination] = packet.addresses();
    seed.hash_wide(source.0.wrapping_add(destination.0)).owner(workers)
}

/// The place of a packet whose flow is not yet known.
#[derive(Clone, Copy)]
pub struct Route {
    pub flow: u64,
    /// A hash of both addresses and ports, the same in both directions; and that with the VLANs.
    pub ends: u64,
    pub path: u64,
    /// Which of the two ends sent the packet.
    pub sender: usize,
    /// A hash of the ports and the verification tag.
    pub tag: Hash,
    pub addresses: [Address; 2],
    pub vlans: u64,
}

impl Route {
    pub fn of(packet: &Packet<'_>, sctp: &Sctp<'_>, seed: &Seed) -> Self {
        let addresses = packet.addresses();
        let [from, to] = [0, 1].map(|end| {
            seed.hash_pair(sctp.ports[end].into(), seed.hash_wide(addresses[end].0).0).0
        });
        let ends = from.wrapping_add(to);
        Self {
            flow: flow(packet, sctp, seed),
            ends,
            path: seed.hash_pair(ends, packet.vlans).0,
            sender: usize::from(from > to),
            tag: tag_hash(seed, sctp.ports, sctp.tag),
            addresses,
            vlans: packet.vlans,
        }
    }
}

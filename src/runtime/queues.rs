//! A worker's queues on the DPDK ports, and mbufs as the engine and the router see them.

use super::sightings::Sightings;
use super::worker::{BURST, Ports};
use crate::engine::Frame;
use crate::router::Buffer;
use crate::tunnel::{self, Content};
use capcache_dpdk::{Checksum, Lcore, Mbuf, Pool, RxQueue, TxQueue};
use std::ops::Range;
use std::sync::Arc;

pub struct Source {
    pub pool: Pool,
    /// Whether every port's verdict covers SCTP's CRC32c.
    pub checks_sctp: bool,
}

impl Frame for Mbuf {
    type Pool = Source;

    #[inline(always)]
    fn head(&self) -> &[u8] {
        self.data()
    }

    #[inline(always)]
    fn is_contiguous(&self) -> bool {
        Mbuf::is_contiguous(self)
    }

    fn copy_to(&self, out: &mut Vec<u8>) {
        Mbuf::copy_to(self, out);
    }

    #[inline(always)]
    fn rewrite(&mut self, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> bool {
        Mbuf::rewrite(self, write)
    }

    #[inline(always)]
    fn join<const N: usize>(source: &mut Source, parts: [&[u8]; N]) -> Option<Self> {
        let (mut frame, len) = (source.pool.alloc()?, parts.iter().map(|part| part.len()).sum());
        let fits = frame.rewrite(|mut room| {
            for part in parts.into_iter().filter(|part| !part.is_empty()) {
                room.split_off_mut(..part.len())?.copy_from_slice(part);
            }
            Some(len)
        });
        if fits { Some(frame) } else { source.pool.alloc_from(&parts.concat()) }
    }

    #[inline(always)]
    fn udp_is_verified(&self) -> bool {
        self.l4_checksum() == Checksum::Good && self.ip_checksum() != Checksum::Bad
    }

    #[inline(always)]
    fn sctp_is_verified(&self, source: &Source) -> bool {
        source.checks_sctp && self.l4_checksum() == Checksum::Good
    }
}

impl Buffer for Mbuf {
    type Pool = Pool;

    fn copy_of(pool: &Pool, octets: &[u8]) -> Option<Self> {
        pool.alloc_from(octets)
    }

    #[inline(always)]
    fn octets(&mut self) -> &mut [u8] {
        self.data_mut()
    }

    #[inline(always)]
    fn shrink_front_if(&mut self, count: usize, accept: impl FnOnce(&mut [u8]) -> bool) -> bool {
        self.trim_front_if(count, accept)
    }

    #[inline(always)]
    fn grow_front_if(&mut self, count: usize, accept: impl FnOnce(&mut [u8]) -> bool) -> bool {
        self.prepend_if(count, accept)
    }
}

/// Leaves the Ethernet frame or the packet that a mirror session or an overlay carries.
#[inline]
fn remove_tunnels(frame: &mut Mbuf) {
    const ETHER_TYPE: Range<usize> = 12..14;
    let outer = frame.data();
    match tunnel::unwrap(Content::Ethernet(outer), &[tunnel::SCTP, tunnel::UDP]) {
        Some(Content::Ethernet(inner)) => frame.shrink_front(outer.len() - inner.len()),
        Some(Content::Network(ether_type, packet)) => {
            frame.shrink_front(outer.len() - packet.len() - ETHER_TYPE.end);
            frame.data_mut()[ETHER_TYPE].copy_from_slice(&ether_type.to_be_bytes());
        }
        None => {}
    }
}

pub struct Queues {
    pub queues: [Option<(RxQueue, TxQueue)>; 2],
    pub sightings: Arc<[Sightings; 2]>,
    pub removes_tunnels: bool,
    pub _lcore: Lcore,
}

impl Ports for Queues {
    type Frame = Mbuf;

    #[inline]
    fn receive(&mut self, port: usize, frames: &mut Vec<Mbuf>) {
        if let Some((rx, _)) = &mut self.queues[port] {
            rx.receive_at_most(frames, BURST);
            frames.iter().for_each(Mbuf::prefetch);
            self.sightings[port].received(frames.iter().map(Mbuf::data));
            if self.removes_tunnels {
                frames.iter_mut().for_each(remove_tunnels);
            }
        }
    }

    #[inline]
    fn send(&mut self, port: usize, frames: &mut Vec<Mbuf>) {
        if let Some((_, tx)) = &mut self.queues[port] {
            self.sightings[port].sending();
            tx.send(frames);
        }
    }

    #[inline]
    fn free(&mut self, frames: &mut Vec<Mbuf>) {
        Mbuf::free_all(frames);
    }
}

//! Joins IP fragments from copies. The fragments themselves go on at once.

use crate::cache::Seed;
use crate::engine::frame::Side;
use crate::engine::reassembly::{Piece, Reassembly};
use crate::types::{SECOND, Stamp};
use crate::wire::ip::{Fragment, Packet};
use crate::wire::ip_writer;

/// RFC 791 suggests 15 s; signalling's fragments come together, and a short wait keeps ids apart.
const TIMEOUT: Stamp = 5 * SECOND;

pub struct Datagrams {
    pieces: Reassembly<()>,
    seed: Seed,
    pub dropped: u64,
}

impl Datagrams {
    pub fn new(budget: usize, seed: Seed) -> Self {
        Self { pieces: Reassembly::new(budget, u16::MAX.into(), TIMEOUT, seed), seed, dropped: 0 }
    }

    pub fn octets(&self) -> usize {
        self.pieces.octets()
    }

    /// True once a fragment completes its datagram, which is then in `whole` as a frame.
    pub fn add(
        &mut self,
        packet: &Packet<'_>,
        fragment: Fragment,
        side: Side,
        now: Stamp,
        whole: &mut Vec<u8>,
    ) -> bool {
        let names = packet
            .addresses()
            .into_iter()
            .flat_map(|address| [(address.0 >> 64) as u64, address.0 as u64]);
        let first = u64::from(fragment.id) << 16 | u64::from(packet.protocol) << 8 | side as u64;
        let flow =
            names.chain([packet.vlans]).fold(first, |hash, name| self.seed.hash_pair(hash, name).0);
        let span =
            [0, packet.payload.len() as u32].map(|offset| u32::from(fragment.offset) + offset);
        let piece = Piece {
            flow,
            span,
            begins: fragment.offset == 0,
            ends: !fragment.more,
            octets: packet.payload,
            label: (),
        };
        let payload = self.pieces.add(piece, now);
        self.dropped += self.pieces.drain_lost().len() as u64;
        let Some(payload) = payload else { return false };
        let fits = payload.len() <= ip_writer::Shape::of(packet).datagram_room();
        if fits {
            ip_writer::write_whole_headers(packet, payload.len(), whole);
            whole.extend_from_slice(&payload);
        }
        self.pieces.recycle(payload);
        fits
    }

    pub fn expire(&mut self, count: usize, now: Stamp) {
        self.pieces.expire(count, now);
        self.dropped += self.pieces.drain_lost().len() as u64;
    }
}

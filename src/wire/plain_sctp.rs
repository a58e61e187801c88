//! The usual SCTP frame: IPv4 with no options, not a fragment, behind one VLAN tag at most.

use super::checksum::Sum;
use super::ip::{SCTP, v4};
use super::octets::{likely, usually};
use super::sctp::{self, Data};
use crate::memory::CrcInstruction;

const HEADERS: usize = v4::HEADER + sctp::HEADER;

#[derive(Clone, Copy)]
pub struct PlainSctp<'a> {
    /// Those of IP and SCTP.
    headers: &'a [u8; HEADERS],
    /// As in [`super::ip::Packet`].
    pub vlans: u64,
    /// Its length is a multiple of four.
    pub chunks: &'a [u8],
}

impl<'a> PlainSctp<'a> {
    #[inline(always)]
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        // It has room for a tag, or else for a chunk's header.
        let start = likely(frame.first_chunk::<{ 18 + HEADERS }>())?;
        let field = |at: usize| u16::from_ne_bytes([start[at], start[at + 1]]);
        let (mut vlans, mut packet) = (0, &frame[14..]);
        if field(12) != v4::ETHER_TYPE.to_be() {
            usually(field(12) == 0x8100_u16.to_be() && field(16) == v4::ETHER_TYPE.to_be())?;
            (vlans, packet) = (u64::from(u16::from_be(field(14)) & 0xfff), &frame[18..]);
        }
        let headers = packet.first_chunk::<HEADERS>()?;
        // The version and header length, the low bits of the total length, and the fragment's place.
        const MASK: u64 = u64::from_le_bytes([0xff, 0, 0, 3, 0, 0, 0x3f, 0xff]);
        usually(u64::from_le_bytes(headers.as_chunks().0[0]) & MASK == 0x45)?;
        usually(headers[v4::PROTOCOL] == SCTP)?;
        let len = usize::from(u16::from_be_bytes(headers.as_chunks().0[1]));
        let chunks = likely(packet[HEADERS..].get(..len.wrapping_sub(HEADERS)))?;
        Some(Self { headers, vlans, chunks })
    }

    /// Takes a SACK with no gaps off the front, and gives its cumulative TSN and its window.
    #[inline(always)]
    pub fn take_sack(&mut self) -> Option<(u32, u32)> {
        let (sack, rest) = self.chunks.split_first_chunk::<16>()?;
        let word = |at: usize| u32::from_be_bytes(sack.as_chunks().0[at]);
        if word(0) != u32::from_be_bytes([sctp::chunk::SACK, 0, 0, 16]) {
            return None;
        }
        self.chunks = rest;
        Some((word(1), word(2)))
    }

    /// The one chunk that is left, if that is DATA.
    #[inline(always)]
    pub fn only_data(&self) -> Option<Data<'a>> {
        let header = likely(self.chunks.first_chunk::<{ Data::HEADER }>())?;
        usually(header[0] == sctp::chunk::DATA)?;
        let len = usize::from(u16::from_be_bytes(header.as_chunks().0[1]));
        usually(self.chunks.len().wrapping_sub(len) < 4)?;
        Some(Data::plain(header, likely(self.chunks.get(Data::HEADER..len))?))
    }

    #[inline(always)]
    fn word(&self, at: usize) -> u64 {
        u64::from_ne_bytes(self.headers[at..].as_chunks().0[0])
    }

    /// As [`super::ip::Packet::v4_addresses`].
    #[inline(always)]
    pub fn addresses(&self) -> u64 {
        self.word(v4::ADDRESSES.start)
    }

    /// As [`super::sctp::Sctp::ports_and_tag`].
    #[inline(always)]
    pub fn ports_and_tag(&self) -> u64 {
        self.word(v4::HEADER)
    }

    #[inline(always)]
    pub fn header_is_intact(&self) -> bool {
        let last = u32::from_le_bytes(self.headers[16..].as_chunks().0[0]);
        let word = |at: usize| u64::from_le(self.word(at));
        Sum(last.into()).with_word(word(0)).with_word(word(8)).is_valid()
    }

    #[inline(always)]
    pub fn crc_is_right(&self, crc: CrcInstruction) -> bool {
        let [.., a, b, c, d] = *self.headers;
        crc.sctp(u64::from_le(self.ports_and_tag()), self.chunks)
            == u32::from_le_bytes([a, b, c, d])
    }
}

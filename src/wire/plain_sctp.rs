//! The usual SCTP frame: IPv4 with no options, not a fragment, behind one VLAN tag at most.

use super::checksum::Sum;
use super::ip::{SCTP, v4};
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
        let start = frame.first_chunk::<{ 18 + HEADERS }>()?;
        let field = |at: usize| u16::from_ne_bytes([start[at], start[at + 1]]);
        let (vlans, packet) = if field(12) == v4::ETHER_TYPE.to_be() {
            (0, &frame[14..])
        } else if field(12) == 0x8100_u16.to_be() && field(16) == v4::ETHER_TYPE.to_be() {
            (u64::from(u16::from_be(field(14)) & 0xfff), &frame[18..])
        } else {
            return None;
        };
        let (headers, rest) = packet.split_first_chunk::<HEADERS>()?;
        // The version and header length, the low bits of the total length, and the fragment's place.
        const MASK: u64 = u64::from_le_bytes([0xff, 0, 0, 3, 0, 0, 0x3f, 0xff]);
        if u64::from_le_bytes(headers.as_chunks().0[0]) & MASK != 0x45
            || headers[v4::PROTOCOL] != SCTP
        {
            return None;
        }
        let len = usize::from(u16::from_be_bytes([headers[2], headers[3]]));
        Some(Self { headers, vlans, chunks: rest.get(..len.wrapping_sub(HEADERS))? })
    }

    /// Takes a SACK with no gaps off the front, and gives its cumulative TSN and its window.
    #[inline(always)]
    pub fn take_sack(&mut self) -> Option<[u32; 2]> {
        let (sack, rest) = self.chunks.split_first_chunk::<16>()?;
        let &[header, acknowledged, window, _] = sack.as_chunks().0 else { return None };
        (header == [sctp::chunk::SACK, 0, 0, 16]).then(|| {
            self.chunks = rest;
            [acknowledged, window].map(u32::from_be_bytes)
        })
    }

    /// The one chunk that is left, if that is DATA.
    #[inline(always)]
    pub fn only_data(&self) -> Option<Data<'a>> {
        let (header, rest) = self.chunks.split_first_chunk::<16>()?;
        let len =
            usize::from(u16::from_be_bytes([header[2], header[3]])).wrapping_sub(header.len());
        if header[0] != sctp::chunk::DATA || len > rest.len() || rest.len() - len > 3 {
            return None;
        }
        let word = |at: usize| u32::from_be_bytes(header.as_chunks().0[at]);
        let (begins, ends) = (header[1] & 2 != 0, header[1] & 1 != 0);
        Some(Data {
            tsn: word(1),
            stream: (word(2) >> 16) as u16,
            protocol: word(3),
            begins,
            ends,
            interleaved: false,
            header,
            payload: &rest[..len],
        })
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
        let [first, .., last] = *self.headers[..v4::HEADER].as_chunks::<4>().0 else {
            return false;
        };
        let ends = u64::from(u32::from_le_bytes(first)) + u64::from(u32::from_le_bytes(last));
        let middle = |at: usize| u64::from_le(self.word(at));
        Sum(ends + (middle(4) >> 32) + (middle(4) & 0xffff_ffff) + (middle(12) & 0xffff_ffff))
            .is_valid()
    }

    #[inline(always)]
    pub fn crc_is_right(&self, crc: CrcInstruction) -> bool {
        let [.., a, b, c, d] = *self.headers;
        crc.sctp(u64::from_le(self.ports_and_tag()), self.chunks)
            == u32::from_le_bytes([a, b, c, d])
    }
}

//! SCTP packets and chunks (RFC 9260; I-DATA from RFC 8260).

use super::Octets;
use super::ip::Address;
use crate::memory::{CrcOfRun, crc32c_update, sctp_checksum};
use std::ops::Range;

pub const HEADER: usize = 12;
const CHECKSUM: Range<usize> = 8..12;
const CHUNK_LENGTH: Range<usize> = 2..4;

pub mod chunk {
    pub const DATA: u8 = 0;
    pub const INIT: u8 = 1;
    pub const INIT_ACK: u8 = 2;
    pub const SACK: u8 = 3;
    pub const ABORT: u8 = 6;
    pub const COOKIE_ECHO: u8 = 10;
    pub const COOKIE_ACK: u8 = 11;
    pub const SHUTDOWN_COMPLETE: u8 = 14;
    pub const AUTH: u8 = 15;
    pub const I_DATA: u8 = 64;
}

#[derive(Clone, Copy, Debug)]
pub struct Sctp<'a> {
    /// The source and the destination.
    pub ports: [u16; 2],
    pub tag: u32,
    pub whole: &'a [u8],
}

impl<'a> Sctp<'a> {
    #[inline(always)]
    pub fn parse(whole: &'a [u8]) -> Option<Self> {
        let mut header = Octets(whole.first_chunk::<HEADER>()?);
        Some(Self { ports: [header.u16()?, header.u16()?], tag: header.u32()?, whole })
    }

    #[inline(always)]
    pub fn is_intact(&self) -> bool {
        self.whole[CHECKSUM].first_chunk().map(|&field| u32::from_le_bytes(field))
            == Some(checksum(self.whole))
    }

    /// The first eight octets, as they lie in memory.
    #[inline(always)]
    pub fn ports_and_tag(&self) -> u64 {
        u64::from_ne_bytes(self.whole.as_chunks().0[0])
    }

    #[inline(always)]
    pub fn chunks(&self) -> Chunks<'a> {
        Chunks(&self.whole[HEADER..])
    }
}

/// A chunk's length with its padding.
#[inline(always)]
pub fn padded(len: usize) -> usize {
    (len + 3) & !3
}

/// Sets the checksum of a whole packet.
#[inline(always)]
pub fn seal(packet: &mut [u8]) {
    let checksum = checksum(packet);
    packet[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
}

#[inline(always)]
fn checksum(packet: &[u8]) -> u32 {
    sctp_checksum(packet.as_chunks().0[0], &packet[HEADER..])
}

/// The chunks of a packet, as far as they can be read.
#[derive(Clone, Debug)]
pub struct Chunks<'a>(&'a [u8]);

impl Chunks<'_> {
    /// The octets that have not been read.
    pub fn remaining(&self) -> usize {
        self.0.len()
    }
}

impl<'a> Iterator for Chunks<'a> {
    type Item = Chunk<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Chunk<'a>> {
        let &[kind, flags, high, low] = self.0.first_chunk()?;
        let len = usize::from(u16::from_be_bytes([high, low]));
        let whole = self.0.get(..len).filter(|_| len >= 4)?;
        self.0 = self.0.get(padded(len)..).unwrap_or_default();
        Some(Chunk { kind, flags, whole })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Chunk<'a> {
    pub kind: u8,
    flags: u8,
    /// With its header, without its padding.
    pub whole: &'a [u8],
}

/// A user message, or a piece of one. A field is read only when it is asked for.
#[derive(Clone, Copy, Debug)]
pub struct Data<'a> {
    /// All that DATA and I-DATA have in common.
    start: &'a [u8; Data::HEADER],
    /// The payload protocol identifier; or for a later piece of an I-DATA message, its FSN.
    identifier: &'a [u8; 4],
    pub payload: &'a [u8],
}

impl<'a> Data<'a> {
    /// Of a DATA chunk; an I-DATA chunk's has four octets more.
    pub const HEADER: usize = 16;

    #[inline(always)]
    pub(super) fn plain(start: &'a [u8; Data::HEADER], payload: &'a [u8]) -> Self {
        Self { start, identifier: &start.as_chunks().0[3], payload }
    }

    #[inline(always)]
    fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes(self.start.as_chunks().0[at])
    }

    #[inline(always)]
    pub fn tsn(&self) -> u32 {
        self.word(1)
    }

    #[inline(always)]
    pub fn stream(&self) -> u16 {
        u16::from_be_bytes(self.start.as_chunks().0[4])
    }

    #[inline(always)]
    pub fn protocol(&self) -> u32 {
        u32::from_be_bytes(*self.identifier)
    }

    #[inline(always)]
    pub fn begins(&self) -> bool {
        self.start[1] & 2 != 0
    }

    #[inline(always)]
    pub fn ends(&self) -> bool {
        self.start[1] & 1 != 0
    }

    #[inline(always)]
    pub fn is_whole(&self) -> bool {
        self.start[1] & 3 == 3
    }

    /// Whether its pieces need not have consecutive TSNs.
    #[inline(always)]
    pub fn is_interleaved(&self) -> bool {
        self.start[0] != chunk::DATA
    }

    /// Whether it is a later piece of an I-DATA message, which does not name its protocol.
    #[inline]
    pub fn continues_interleaved(&self) -> bool {
        self.is_interleaved() && !self.begins()
    }

    /// RFC 8260 2.1: the U bit and the MID, which name an I-DATA message, and the piece's FSN.
    #[inline]
    pub fn interleaving(&self) -> Option<(u64, u32)> {
        let message = u64::from(self.start[1] & 4) << 32 | u64::from(self.word(3));
        self.is_interleaved().then(|| (message, if self.begins() { 0 } else { self.protocol() }))
    }

    /// Where its header and its payload start in the frame that it lies in.
    #[inline(always)]
    pub fn offsets_in(&self, frame: &[u8]) -> [usize; 2] {
        [self.start.as_ptr(), self.payload.as_ptr()]
            .map(|at| at.addr().wrapping_sub(frame.as_ptr().addr()))
    }
}

impl<'a> Chunk<'a> {
    #[inline(always)]
    pub fn is_data(&self) -> bool {
        matches!(self.kind, chunk::DATA | chunk::I_DATA)
    }

    /// None unless this is a DATA or I-DATA chunk with its whole header.
    #[inline(always)]
    pub fn data(&self) -> Option<Data<'a>> {
        self.is_data().then_some(())?;
        let len = Data::HEADER + if self.kind == chunk::I_DATA { 4 } else { 0 };
        let (header, payload) = self.whole.split_at_checked(len)?;
        Some(Data { start: header.first_chunk()?, identifier: header.last_chunk()?, payload })
    }

    /// The Initiate Tag of an INIT or INIT ACK, or the Cumulative TSN Ack of a SACK.
    #[inline]
    pub fn first_word(&self) -> Option<u32> {
        Octets(&self.whole[4..]).u32()
    }

    /// The Advertised Receiver Window Credit of an INIT, an INIT ACK or a SACK.
    #[inline]
    pub fn window(&self) -> Option<u32> {
        Octets(self.whole.get(8..)?).u32()
    }

    /// RFC 9260 3.3.2.1: the addresses that an INIT or INIT ACK lists.
    pub fn addresses(&self) -> impl Iterator<Item = Address> + use<'a> {
        // A parameter has the shape of a chunk, with a type of two octets.
        let parameters = Chunks(self.whole.get(20..).unwrap_or_default());
        parameters.filter_map(|parameter| match parameter.whole {
            [0, 5, _, _, address @ ..] => address.try_into().ok().map(Address::v4),
            [0, 6, _, _, address @ ..] => {
                address.try_into().ok().map(u128::from_be_bytes).map(Address)
            }
            _ => None,
        })
    }

    /// Whether an ABORT or SHUTDOWN COMPLETE carries its sender's own tag.
    pub fn tag_is_reflected(&self) -> bool {
        self.flags & 1 != 0
    }
}

/// Gives the chunk that runs from `start` to the end of `out` its length and its padding. It also
/// holds `left_out` octets that are not in `out`.
#[inline(always)]
pub fn finish_chunk(out: &mut Vec<u8>, start: usize, left_out: usize) {
    let len = out.len() - start + left_out;
    out[start..][CHUNK_LENGTH].copy_from_slice(&(len as u16).to_be_bytes());
    let end = out.len() + len.wrapping_neg() % 4;
    out.extend_from_slice(&[0; 3]);
    out.truncate(end);
}

/// The length, with its padding, of the chunk that `octets` start with.
#[inline(always)]
pub fn padded_chunk_len(octets: &[u8]) -> Option<usize> {
    let len = Octets(octets.get(CHUNK_LENGTH)?).u16()?;
    Some(padded(len.into()))
}

/// Sets the checksum of a packet whose octets are `head`, a run that `middle` stands for, and `tail`.
#[inline(always)]
pub fn seal_around(head: &mut [u8], middle: CrcOfRun, tail: &[u8]) {
    let register = middle.after(!checksum(head));
    let checksum = !crc32c_update(register, tail);
    head[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
}

//! Makes the frames of a packet in which DATA chunks have grown.
//!
//! Each chunk keeps its TSN, stream and sequence number. A packet that outgrows the MTU is
//! unbundled, and a chunk that is too large alone is IP-fragmented. Its capability is copied once,
//! from the store into the frames, and its CRC is not worked out again.

use crate::cache::Blob;
use crate::engine::frame::{Frame, Output, Side};
use crate::memory::{CrcOfRun, crc32c_update};
use crate::types::Reason;
use crate::wire::ap::Rewrite;
use crate::wire::ip::{Fragment, Packet};
use crate::wire::ip_writer;
use crate::wire::sctp::{self, Sctp, chunk};

/// A whole message's DATA chunk, where it lies in its frame.
#[derive(Clone, Copy)]
pub struct ChunkLocation<'a> {
    pub frame: &'a [u8],
    /// The length of its header.
    pub header: u8,
    /// How much of the packet is left at its start, and after it.
    pub left: [u16; 2],
}

impl<'a> ChunkLocation<'a> {
    /// Only a chunk that grows needs all of its headers.
    #[inline(always)]
    pub fn parse(&self) -> Option<ParsedChunk<'a>> {
        let packet = Packet::parse(self.frame)?;
        let (sctp, len) = (Sctp::parse(packet.payload)?, packet.payload.len());
        let span = [len - usize::from(self.left[0]), len - usize::from(self.left[1])];
        Some(ParsedChunk { packet, sctp, header: self.header.into(), span })
    }
}

pub struct ParsedChunk<'a> {
    packet: Packet<'a>,
    sctp: Sctp<'a>,
    /// The length of its header.
    header: usize,
    /// The offsets of the chunk and of what follows it.
    span: [usize; 2],
}

/// A capability that belongs in the new packet, and was left out of its buffer.
struct Gap {
    at: usize,
    capability: Blob,
}

pub struct PacketRewriter {
    mtu: usize,
    /// The new SCTP packet so far; empty while no chunk has grown.
    grown: Vec<u8>,
    gaps: Vec<Gap>,
    /// How much of the old packet it stands for.
    consumed: usize,
    may_fragment: bool,
    headers: Vec<u8>,
    fragment_id: Option<u32>,
    pub fragments_made: u64,
}

impl PacketRewriter {
    pub fn new(mtu: usize) -> Self {
        Self {
            mtu,
            grown: Vec::new(),
            gaps: Vec::new(),
            consumed: 0,
            may_fragment: false,
            headers: Vec::new(),
            fragment_id: None,
            fragments_made: 0,
        }
    }

    /// Whether the chunk may grow to a payload of `len`, and if so whether it then takes fragments.
    #[inline]
    pub fn admits(
        &self,
        chunk: &ParsedChunk<'_>,
        len: usize,
        may_fragment: bool,
    ) -> Result<bool, Reason> {
        let (own, packet) = (chunk.header + len, &chunk.packet);
        let mut longest = own;
        if chunk.span != [sctp::HEADER, chunk.sctp.whole.len()] {
            let mut chunks = chunk.sctp.chunks();
            for other in &mut chunks {
                if other.kind == chunk::AUTH {
                    return Err(Reason::SctpAuth);
                }
                longest = longest.max(other.whole.len());
            }
            if chunks.remaining() != 0 {
                return Err(Reason::Malformed);
            }
        }
        let fits = |len: usize, room| sctp::HEADER + len.next_multiple_of(4) <= room;
        if fits(longest, packet.room(self.mtu)) {
            Ok(false)
        } else if may_fragment
            && packet.fragment_room(self.mtu) >= 64
            && fits(longest, packet.datagram_room())
        {
            Ok(true)
        } else {
            Err(Reason::WouldNotFit)
        }
    }

    /// Puts the new message in place of the chunk's. `capability` is its one string, if it has one.
    #[inline]
    pub fn grow(
        &mut self,
        chunk: &ParsedChunk<'_>,
        rewrite: &Rewrite<'_>,
        capability: Option<&Blob>,
        may_fragment: bool,
    ) {
        let start = self.grown.len() + chunk.span[0] - self.consumed;
        self.grown
            .extend_from_slice(&chunk.sctp.whole[self.consumed..chunk.span[0] + chunk.header]);
        let travels_alone =
            sctp::HEADER + chunk.header + rewrite.octets() > chunk.packet.room(self.mtu);
        let left_out = capability.filter(|capability| {
            travels_alone
                && rewrite.can_leave_string_out()
                && capability.len() >= CrcOfRun::SHORTEST
        });
        let gap = rewrite.write(left_out.is_some(), &mut self.grown).zip(left_out);
        sctp::finish_chunk(
            &mut self.grown,
            start,
            gap.map_or(0, |(_, capability)| capability.len()),
        );
        self.gaps.extend(gap.map(|(at, capability)| Gap { at, capability: capability.clone() }));
        (self.consumed, self.may_fragment) = (chunk.span[1], may_fragment);
    }

    #[inline(always)]
    pub fn has_grown(&self) -> bool {
        self.consumed != 0
    }

    /// Sends the new frames on. False, with none sent, if the pool runs out.
    #[inline(never)]
    pub fn emit<F: Frame>(&mut self, frame: &[u8], side: Side, out: &mut Output<F>) -> bool {
        let Some(packet) = &Packet::parse(frame) else { return false };
        let (mut grown, mut gaps) =
            (std::mem::take(&mut self.grown), std::mem::take(&mut self.gaps));
        let rest = &packet.payload[std::mem::take(&mut self.consumed)..];
        if !rest.is_empty() {
            grown.extend_from_slice(rest);
        }
        let (room, before) = (packet.room(self.mtu), out.onward(side).len());
        let sent = if gaps.is_empty() && grown.len() <= room {
            sctp::seal(&mut grown);
            self.send(packet, [&grown, &[], &[]], side, out)
        } else {
            self.send_unbundled(packet, &mut grown, &gaps, side, out)
        };
        if !sent {
            out.onward(side).truncate(before);
        }
        grown.clear();
        gaps.clear();
        (self.grown, self.gaps) = (grown, gaps);
        sent
    }

    /// Each later packet's header is written over the end of the one before, which has been sent.
    fn send_unbundled<F: Frame>(
        &mut self,
        packet: &Packet<'_>,
        grown: &mut Vec<u8>,
        mut gaps: &[Gap],
        side: Side,
        out: &mut Output<F>,
    ) -> bool {
        let left_out: usize = gaps.iter().map(|gap| gap.capability.len()).sum();
        grown.resize((grown.len() + left_out).next_multiple_of(4) - left_out, 0);
        let Some(&header) = grown.first_chunk::<{ sctp::HEADER }>() else { return false };
        let (room, mut start) = (packet.room(self.mtu), 0);
        while let Some(first) = grown.get(start + sctp::HEADER..).and_then(sctp::padded_chunk_len) {
            grown[start..][..sctp::HEADER].copy_from_slice(&header);
            let mut end = start + sctp::HEADER + first;
            let sent = if let Some(Gap { at, capability }) =
                gaps.split_first().filter(|(gap, _)| gap.at < end).map(|(gap, _)| gap)
            {
                (gaps, end) = (&gaps[1..], end - capability.len());
                let (head, tail) = grown[start..end].split_at_mut(at - start);
                sctp::seal_around(head, capability.crc(), tail);
                self.send(packet, [head, capability, tail], side, out)
            } else {
                while let Some(next) = grown
                    .get(end..)
                    .and_then(sctp::padded_chunk_len)
                    .filter(|next| end + next - start <= room)
                {
                    end += next;
                }
                sctp::seal(&mut grown[start..end]);
                self.send(packet, [&grown[start..end], &[], &[]], side, out)
            };
            if !sent {
                return false;
            }
            start = end - sctp::HEADER;
        }
        true
    }

    /// Sends one SCTP packet, which comes in three parts.
    #[inline(always)]
    fn send<F: Frame>(
        &mut self,
        packet: &Packet<'_>,
        mut parts: [&[u8]; 3],
        side: Side,
        out: &mut Output<F>,
    ) -> bool {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let is_whole = len <= packet.room(self.mtu);
        let step = if is_whole { len } else { packet.fragment_room(self.mtu) };
        // RFC 9260 6.9: the sender's path MTU cannot allow for the growth, so routers may split it.
        let is_divisible =
            !is_whole || self.may_fragment && !packet.is_v6 && len > packet.payload.len();
        // The first id comes from the packet: a fixed one would join fragments from before a restart.
        let first = || crc32c_update(0, &parts[0][..sctp::HEADER]);
        let id = self.fragment_id.unwrap_or_else(first).wrapping_add(u32::from(is_divisible));
        self.fragment_id = Some(id);

        self.headers.clear();
        ip_writer::copy_headers(packet, is_divisible, &mut self.headers);
        let mut offset = 0;
        while offset < len {
            let count = step.min(len - offset);
            let fragment = is_divisible.then_some(Fragment {
                id,
                offset: offset as u16,
                more: offset + count < len,
            });
            ip_writer::fit_headers(packet, count, fragment, &mut self.headers);
            let mut wanted = count;
            let [a, b, c] = parts.each_mut().map(|part| {
                let piece;
                (piece, *part) = part.split_at(wanted.min(part.len()));
                wanted -= piece.len();
                piece
            });
            let Some(frame) = F::join(&mut out.pool, [&self.headers, a, b, c]) else {
                return false;
            };
            out.onward(side).push(frame);
            self.fragments_made += u64::from(!is_whole);
            offset += count;
        }
        true
    }
}

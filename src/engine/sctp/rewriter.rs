//! Makes the frames of a packet in which DATA chunks have grown.
//!
//! Each chunk keeps its TSN, stream and sequence number. A packet that outgrows the MTU is
//! unbundled, and a chunk that is too large alone is IP-fragmented. Its capability is copied once,
//! from the store into the frames, and its CRC is not worked out again.

use super::packet_sender::PacketSender;
use crate::cache::Blob;
use crate::engine::frame::{Frame, Outlet};
use crate::memory::CrcOfRun;
use crate::types::Reason;
use crate::wire::ap::Rewrite;
use crate::wire::ip_writer::Shape;
use crate::wire::sctp::{self, Data, Sctp, chunk, padded};

/// A DATA or I-DATA chunk, where it lies in its frame.
pub struct ParsedChunk<'a> {
    shape: Shape,
    /// Up to the packet's end.
    frame: &'a [u8],
    /// The length of its header.
    header: usize,
    /// The offsets of the chunk and of what follows it.
    span: [usize; 2],
}

impl<'a> ParsedChunk<'a> {
    /// Only a chunk that grows needs its packet's headers.
    #[inline(always)]
    pub fn new(data: Data<'_>, frame: &'a [u8]) -> Option<Self> {
        let (shape, [start, payload]) = (Shape::of_sctp(frame)?, data.offsets_in(frame));
        let frame = frame.get(..shape.headers() + shape.payload())?;
        let span = [start, frame.len().min(payload + padded(data.payload.len()))];
        Some(Self { shape, frame, header: payload - start, span })
    }

    /// The length of the longest other chunk that may matter, if all may be sent in packets of their own.
    #[inline(always)]
    fn longest_other(&self) -> Result<usize, Reason> {
        let before = &self.frame[self.shape.headers() + sctp::HEADER..self.span[0]];
        let is_sack = || before.len() == 16 && before.starts_with(&[chunk::SACK, 0, 0, 16]);
        if self.span[1] == self.frame.len() && (before.is_empty() || is_sack()) {
            return Ok(0);
        }
        longest_chunk(&self.frame[self.shape.headers()..])
    }
}

#[inline(never)]
fn longest_chunk(packet: &[u8]) -> Result<usize, Reason> {
    let (mut chunks, mut longest) = (Sctp::parse(packet).ok_or(Reason::Malformed)?.chunks(), 0);
    for other in &mut chunks {
        if other.kind == chunk::AUTH {
            return Err(Reason::SctpAuth);
        }
        longest = longest.max(other.whole.len());
    }
    if chunks.remaining() == 0 { Ok(longest) } else { Err(Reason::Malformed) }
}

/// A capability that belongs in the new packet, and was left out of its buffer.
struct Gap {
    at: usize,
    capability: Blob,
}

pub struct PacketRewriter {
    /// The new frame so far; empty while no chunk has grown.
    grown: Vec<u8>,
    gaps: Vec<Gap>,
    /// How much of the old frame it stands for.
    consumed: usize,
    pub sender: PacketSender,
}

impl PacketRewriter {
    pub fn new(mtu: usize) -> Self {
        Self { grown: Vec::new(), gaps: Vec::new(), consumed: 0, sender: PacketSender::new(mtu) }
    }

    /// Whether the chunk may grow to a payload of `len`, and if so whether it then takes fragments.
    #[inline(always)]
    pub fn admits(
        &self,
        chunk: &ParsedChunk<'_>,
        len: usize,
        may_fragment: bool,
    ) -> Result<bool, Reason> {
        let (shape, mtu) = (&chunk.shape, self.sender.mtu);
        let longest = sctp::HEADER + padded(chunk.longest_other()?.max(chunk.header + len));
        if longest <= shape.room(mtu) {
            Ok(false)
        } else if may_fragment && shape.fragment_room(mtu) >= 64 && longest <= shape.datagram_room()
        {
            Ok(true)
        } else {
            Err(Reason::WouldNotFit)
        }
    }

    /// Puts the new message in place of the chunk's. If it has a string, that is `capability`.
    #[inline(always)]
    pub fn grow(
        &mut self,
        chunk: &ParsedChunk<'_>,
        rewrite: &Rewrite<'_>,
        capability: &Blob,
        may_fragment: bool,
    ) {
        (self.sender.shape, self.sender.may_fragment) = (chunk.shape, may_fragment);
        let start = self.grown.len() + chunk.span[0] - self.consumed;
        self.grown.extend_from_slice(&chunk.frame[self.consumed..chunk.span[0] + chunk.header]);
        self.consumed = chunk.span[1];
        let travels_alone =
            sctp::HEADER + chunk.header + rewrite.octets() > chunk.shape.room(self.sender.mtu);
        let leaves_out = travels_alone
            && rewrite.can_leave_string_out()
            && capability.len() >= CrcOfRun::SHORTEST;
        let left_out = rewrite.write(leaves_out, &mut self.grown).map_or(0, |at| {
            self.gaps.push(Gap { at, capability: capability.clone() });
            capability.len()
        });
        sctp::finish_chunk(&mut self.grown, start, left_out);
    }

    #[inline(always)]
    pub fn has_grown(&self) -> bool {
        self.consumed != 0
    }

    /// Sends the new frames on. False, with none sent, if the pool runs out.
    #[inline(never)]
    pub fn emit<F: Frame>(&mut self, frame: &[u8], outlet: &mut Outlet<'_, F>) -> bool {
        let shape = self.sender.shape;
        let rest = &frame[std::mem::take(&mut self.consumed)..shape.headers() + shape.payload()];
        if !rest.is_empty() {
            self.grown.extend_from_slice(rest);
        }
        let (packet, before) = (&mut self.grown[shape.headers()..], outlet.frames.len());
        let sent = if self.gaps.is_empty() && packet.len() <= shape.room(self.sender.mtu) {
            sctp::seal(packet);
            self.sender.send(&mut self.grown, outlet)
        } else {
            self.send_unbundled(&frame[..shape.headers() + sctp::HEADER], outlet)
        };
        if sent.is_none() {
            outlet.frames.truncate(before);
        }
        self.grown.clear();
        self.gaps.clear();
        sent.is_some()
    }

    /// Each later packet's `headers` are written over the end of the one before, which has been sent.
    #[inline(always)]
    fn send_unbundled<F: Frame>(
        &mut self,
        headers: &[u8],
        outlet: &mut Outlet<'_, F>,
    ) -> Option<()> {
        let Self { grown, gaps, sender, .. } = self;
        let left_out: usize = gaps.iter().map(|gap| gap.capability.len()).sum();
        let len = headers.len() + padded(grown.len() - headers.len() + left_out) - left_out;
        if len > grown.len() {
            grown.resize(len, 0);
        }
        let (outer, room) = (sender.shape.headers(), sender.shape.room(sender.mtu));
        let (mut gaps, mut start) = (&gaps[..], 0);
        while let Some(first) = grown.get(start + headers.len()..).and_then(sctp::padded_chunk_len)
        {
            if start > 0 {
                grown[start..][..headers.len()].copy_from_slice(headers);
            }
            let mut end = start + headers.len() + first;
            if let Some((Gap { at, capability }, later)) =
                gaps.split_first().filter(|(gap, _)| gap.at < end)
            {
                (gaps, end) = (later, end - capability.len());
                let (head, tail) = grown[start + outer..end].split_at_mut(at - start - outer);
                sctp::seal_around(head, capability.crc(), tail);
                sender.send_fragments(&headers[..outer], [head, capability, tail], outlet)?;
            } else {
                while let Some(next) = grown
                    .get(end..)
                    .and_then(sctp::padded_chunk_len)
                    .filter(|next| end + next - start - outer <= room)
                {
                    end += next;
                }
                sctp::seal(&mut grown[start + outer..end]);
                sender.send(&mut grown[start..end], outlet)?;
            }
            start = end - headers.len();
        }
        Some(())
    }
}

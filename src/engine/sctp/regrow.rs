//! Makes the frames of a packet in which DATA chunks have grown.
//!
//! Each chunk keeps its TSN, stream and sequence number. A packet that outgrows the MTU is
//! unbundled, and a chunk that is too large alone is IP-fragmented.

use crate::engine::{Frame, Output, Side};
use crate::types::Reason;
use crate::wire::ap::{Addition, Pdu, Protocol, Role};
use crate::wire::ip::{Fragment, Packet};
use crate::wire::sctp::{self, Data, Sctp, chunk};

pub struct Regrower {
    mtu: usize,
    /// The new SCTP packet so far; empty while no chunk has grown.
    grown: Vec<u8>,
    /// How much of the old packet it stands for.
    consumed: usize,
    may_fragment: bool,
    headers: Vec<u8>,
    fragment_id: Option<u32>,
    pub fragments_made: u64,
}

/// A whole message's DATA chunk, where it lies in its packet.
pub struct Site<'a> {
    pub packet: &'a Packet<'a>,
    pub sctp: &'a Sctp<'a>,
    pub data: &'a Data<'a>,
    /// The offsets of the chunk and of what follows it.
    pub span: [usize; 2],
    pub may_fragment: bool,
}

impl Regrower {
    /// Workers start their fragment ids far apart.
    pub fn new(mtu: usize) -> Self {
        Self {
            mtu,
            grown: Vec::new(),
            consumed: 0,
            may_fragment: false,
            headers: Vec::new(),
            fragment_id: None,
            fragments_made: 0,
        }
    }

    /// Whether the chunk may grow to a payload of `len`.
    pub fn admits(&self, site: &Site<'_>, len: usize) -> Result<(), Reason> {
        let (mut chunks, mut longest) = (site.sctp.chunks(), site.data.header.len() + len);
        for chunk in &mut chunks {
            if chunk.kind == chunk::AUTH {
                return Err(Reason::SctpAuth);
            }
            longest = longest.max(chunk.whole.len());
        }
        let fragments = site.may_fragment && site.packet.fragment_room(self.mtu) >= 64;
        let room = if fragments { site.packet.datagram_room() } else { site.packet.room(self.mtu) };
        match chunks.remaining() {
            0 if sctp::HEADER + longest.next_multiple_of(4) <= room => Ok(()),
            0 => Err(Reason::WouldNotFit),
            _ => Err(Reason::Malformed),
        }
    }

    /// Puts the enriched message in place of the site's.
    pub fn grow(
        &mut self,
        site: &Site<'_>,
        pdu: &Pdu<'_>,
        protocol: &Protocol,
        role: Role,
        addition: &Addition<'_>,
    ) -> Result<(), Reason> {
        let before = self.grown.len();
        self.grown.extend_from_slice(&site.sctp.whole[self.consumed..site.span[0]]);
        let start = self.grown.len();
        self.grown.extend_from_slice(site.data.header);
        if pdu.write_with(protocol, role, addition, &mut self.grown).is_none() {
            self.grown.truncate(before);
            return Err(Reason::WouldNotFit);
        }
        sctp::finish_chunk(&mut self.grown, start);
        (self.consumed, self.may_fragment) = (site.span[1], site.may_fragment);
        Ok(())
    }

    #[inline]
    pub fn has_grown(&self) -> bool {
        !self.grown.is_empty()
    }

    /// Sends the new frames on. False, with none sent, if the pool runs out.
    pub fn emit<F: Frame>(
        &mut self,
        packet: &Packet<'_>,
        old: &Sctp<'_>,
        side: Side,
        out: &mut Output<F>,
    ) -> bool {
        let mut grown = std::mem::take(&mut self.grown);
        grown.extend_from_slice(&old.whole[std::mem::take(&mut self.consumed)..]);
        let (room, before) = (packet.room(self.mtu), out.onward(side).len());
        if grown.len() > room {
            grown.resize(grown.len().next_multiple_of(4), 0);
        }
        // Each later packet's header is written over the end of the one before, which has been sent.
        let (mut start, mut sent) = (0, true);
        while sent && start + sctp::HEADER < grown.len() {
            let rest = &mut grown[start..];
            rest[..sctp::HEADER].copy_from_slice(&old.whole[..sctp::HEADER]);
            let len = first_bundle(rest, room);
            sent = self.send(packet, &mut rest[..len], side, out);
            start += len - sctp::HEADER;
        }
        if !sent {
            out.onward(side).truncate(before);
        }
        grown.clear();
        self.grown = grown;
        sent
    }

    fn send<F: Frame>(
        &mut self,
        packet: &Packet<'_>,
        sctp: &mut [u8],
        side: Side,
        out: &mut Output<F>,
    ) -> bool {
        sctp::seal(sctp);
        let whole = sctp.len() <= packet.room(self.mtu);
        let step = if whole { sctp.len() } else { packet.fragment_room(self.mtu) };
        // RFC 9260 6.9: the sender's path MTU cannot allow for the growth, so routers may split it.
        let divisible =
            !whole || self.may_fragment && !packet.is_v6 && sctp.len() > packet.payload.len();
        // The first id comes from the packet: a fixed one would join fragments from before a restart.
        let first = || crate::memory::crc32c_update(0, &sctp[..12]);
        let id = self.fragment_id.unwrap_or_else(first).wrapping_add(u32::from(divisible));
        self.fragment_id = Some(id);
        sctp.chunks(step).enumerate().all(|(index, piece)| {
            let fragment = divisible.then_some(Fragment {
                id,
                offset: (index * step) as u16,
                more: (index + 1) * step < sctp.len(),
            });
            self.fragments_made += u64::from(!whole);
            self.headers.clear();
            packet.write_headers(piece.len(), fragment, &mut self.headers);
            F::make(&mut out.pool, &self.headers, piece)
                .map(|frame| out.onward(side).push(frame))
                .is_some()
        })
    }
}

/// The length of the packet that is to leave first: as many chunks as fit the room, and at least one.
fn first_bundle(packet: &[u8], room: usize) -> usize {
    let mut len = None;
    if let Some(mut chunks) =
        Sctp::parse(packet).filter(|_| packet.len() > room).map(|sctp| sctp.chunks())
    {
        while chunks.next().is_some() {
            let end = packet.len() - chunks.remaining();
            if end > room && len.is_some() {
                break;
            }
            len = Some(end);
        }
    }
    len.unwrap_or(packet.len())
}

//! Sends an SCTP packet in one frame, or in IP fragments.

use crate::engine::frame::{Frame, Outlet};
use crate::memory::{concatenate, crc32c_update};
use crate::wire::ip::Fragment;
use crate::wire::ip_writer::{FragmentHeader, Shape};
use crate::wire::sctp;

#[derive(Default)]
pub struct PacketSender {
    pub mtu: usize,
    /// That of the packet which the new ones stand for.
    pub shape: Shape,
    pub may_fragment: bool,
    pub fragments_made: u64,
    headers: Vec<u8>,
    last_id: Option<u32>,
}

impl PacketSender {
    pub fn new(mtu: usize) -> Self {
        Self { mtu, ..Self::default() }
    }

    /// The first comes from the packet: a fixed one would join fragments from before a restart.
    #[inline(always)]
    fn next_id(&mut self, packet: &[u8]) -> u32 {
        let last = match self.last_id {
            Some(last) => last,
            None => {
                std::hint::cold_path();
                crc32c_update(0, &packet[..sctp::HEADER])
            }
        };
        *self.last_id.insert(last.wrapping_add(1))
    }

    /// Sends a packet that stands behind a copy of the old one's headers.
    #[inline(always)]
    pub fn send<F: Frame>(&mut self, frame: &mut [u8], outlet: &mut Outlet<'_, F>) -> Option<()> {
        let (headers, packet) = frame.split_at_mut(self.shape.headers());
        if packet.len() > self.shape.room(self.mtu) {
            return self.send_fragments(headers, [&[], packet, &[]], outlet);
        }
        // RFC 9260 6.9: the sender's path MTU cannot allow for the growth, so routers may split it.
        let is_divisible =
            self.may_fragment && !self.shape.is_v6 && packet.len() > self.shape.payload();
        let whole = if is_divisible {
            Some(Fragment { id: self.next_id(packet), offset: 0, more: false })
        } else {
            None
        };
        self.shape.fit(packet.len(), whole, headers);
        outlet.send([frame])
    }

    /// Sends a packet that exceeds the MTU, and comes in three parts.
    #[inline(never)]
    pub fn send_fragments<F: Frame>(
        &mut self,
        headers: &[u8],
        parts: [&[u8]; 3],
        outlet: &mut Outlet<'_, F>,
    ) -> Option<()> {
        let id = self.next_id(if parts[0].is_empty() { parts[1] } else { parts[0] });
        let (shape, step, before) =
            (self.shape, self.shape.fragment_room(self.mtu), outlet.frames.len());
        concatenate([headers], &mut self.headers);
        if let Some(header) = headers.last_chunk().filter(|_| shape.is_plain_v4()) {
            let header = FragmentHeader::new(header, id);
            cut(
                &mut self.headers,
                parts,
                step,
                outlet,
                #[inline(always)]
                |headers, len, offset, more| {
                    if let Some(own) = headers.last_chunk_mut() {
                        header.fit(len, offset, more, own);
                    }
                },
            )?;
        } else {
            shape.allow_fragments(&mut self.headers);
            cut(&mut self.headers, parts, step, outlet, |headers, len, offset, more| {
                shape.fit(len, Some(Fragment { id, offset: offset as u16, more }), headers)
            })?;
        }
        self.fragments_made += (outlet.frames.len() - before) as u64;
        Some(())
    }
}

/// `fit` readies the headers for a length, an offset, and whether more follows.
#[inline(always)]
fn cut<F: Frame>(
    headers: &mut [u8],
    [mut head, mut middle, mut tail]: [&[u8]; 3],
    step: usize,
    outlet: &mut Outlet<'_, F>,
    fit: impl Fn(&mut [u8], usize, usize, bool),
) -> Option<()> {
    let (len, mut offset) = (head.len() + middle.len() + tail.len(), 0);
    while offset < len {
        if head.is_empty() {
            while middle.len() > step {
                fit(headers, step, offset, true);
                outlet.send([headers, take(&mut middle, step)])?;
                offset += step;
            }
            (head, middle, tail) = (middle, tail, &[]);
        }
        let count = step.min(len - offset);
        fit(headers, count, offset, offset + count < len);
        let first = take(&mut head, count);
        let second = take(&mut middle, count - first.len());
        match count - first.len() - second.len() {
            0 => outlet.send([headers, first, second])?,
            left => outlet.send([headers, first, second, take(&mut tail, left)])?,
        }
        offset += count;
    }
    Some(())
}

#[inline(always)]
fn take<'a>(octets: &mut &'a [u8], most: usize) -> &'a [u8] {
    let taken;
    (taken, *octets) = octets.split_at(most.min(octets.len()));
    taken
}

//! Frames that are made once and sent round and round.
//!
//! A forwarder needs no valid sequence numbers, and is faster than traffic can be made.

use super::{Side, Sink, Tally, Traffic, Wire, ip};

const BURST: usize = 32;

/// First a [`Wire`] that keeps what passes, and then [`Traffic`] with one frame to a transaction.
#[derive(Default)]
pub struct Repeat {
    frames: Vec<(Side, u32, Vec<u8>)>,
    next: usize,
}

impl Repeat {
    /// Forgets the frames so far.
    pub fn clear(&mut self) {
        *self = Self::default();
    }
}

impl Sink for Repeat {
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        self.frames.push((side, flow, frame.to_vec()));
    }
}

impl Wire for Repeat {
    fn flush(&mut self) {}

    fn receive(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        let new = &self.frames[std::mem::replace(&mut self.next, self.frames.len())..];
        new.iter().map(|(side, _, frame)| each(side.other(), frame)).count()
    }
}

impl Traffic for Repeat {
    #[inline]
    fn send(&mut self, count: usize, sink: &mut impl Sink, tally: &mut Tally) -> usize {
        if self.next == self.frames.len() {
            self.next = 0;
        }
        let count = count.min(BURST).min(self.frames.len() - self.next);
        for (side, flow, frame) in &self.frames[self.next..self.next + count] {
            tally.start(None);
            tally.send(sink, *side, *flow, frame);
        }
        self.next += count;
        count
    }

    #[inline(always)]
    fn receive(&mut self, side: Side, frame: &[u8], tally: &mut Tally) {
        // Without four octets of its MAC addresses, a frame with a VLAN tag has the usual offsets.
        let frame = if ip::u16_at(frame, 12) == 0x8100 { &frame[4..] } else { frame };
        if !ip::is_ours(frame) {
            tally.foreign += 1;
            return;
        }
        if ip::sender(frame) == side || ip::unpadded(frame).is_none() {
            tally.wrong(frame);
        }
        tally.complete(None);
    }
}

//! Keeps the generator's own work off the clock, so that it cannot be what limits a rate.
//!
//! Making and checking a frame of the busy hour costs about as much as the appliance spends on it.

use super::ip::{self, u16_at};
use super::wire::{Side, Sink, Wire, WireTime};
use std::time::{Duration, Instant};

/// The frames pushed to each side between two looks at what has come back.
const BURST: usize = 64;
const SIDES: [Side; 2] = [Side::Ran, Side::Core];

/// Frames, side by side in memory.
#[derive(Default)]
struct Batch {
    octets: Vec<u8>,
    /// Each one's flow and end.
    frames: Vec<(u32, usize)>,
}

impl Batch {
    #[inline(always)]
    fn push(&mut self, flow: u32, frame: &[u8]) {
        self.octets.extend_from_slice(frame);
        self.frames.push((flow, self.octets.len()));
    }

    #[inline(always)]
    fn get(&self, index: usize) -> Option<(u32, &[u8])> {
        let &(flow, end) = self.frames.get(index)?;
        let start = index.checked_sub(1).map_or(0, |last| self.frames[last].1);
        Some((flow, &self.octets[start..end]))
    }

    fn clear(&mut self) {
        self.octets.clear();
        self.frames.clear();
    }
}

/// Gathers frames of SCTP, sends them as fast as the wire takes them, and hands over what came back
/// once all have. Only the time from the first one's leaving to the last one's return counts.
pub struct Staged<'a, W> {
    wire: &'a mut W,
    outgoing: [Batch; 2],
    incoming: [Batch; 2],
    /// The frames that were pushed and have not come back, of those that [`comes_back_once`].
    awaited: usize,
    time: WireTime,
    timeout: Duration,
}

/// False for a lone SACK and an IP fragment before the last, of which enrichment makes more.
#[inline(always)]
fn comes_back_once(frame: &[u8]) -> bool {
    const LONE_SACK: usize = ip::TRANSPORT + 12 + 16;
    match u16_at(frame, ip::FRAGMENT) & 0x3fff {
        0 => frame.len() != LONE_SACK || frame[LONE_SACK - 16] != 3,
        fragment => fragment & 0x2000 == 0,
    }
}

impl<'a, W: Wire> Staged<'a, W> {
    /// `timeout` is the silence after which a batch is given up.
    pub fn new(wire: &'a mut W, timeout: Duration) -> Self {
        let (outgoing, incoming, time) = Default::default();
        Self { wire, outgoing, incoming, awaited: 0, time, timeout }
    }

    fn play(&mut self) {
        let (mut next, start) = ([0; 2], Instant::now());
        let (mut now, mut last_progress) = (start, start);
        loop {
            let (mut refused, mut all_sent) = (false, true);
            for ((batch, next), side) in self.outgoing.iter().zip(&mut next).zip(SIDES) {
                for _ in 0..BURST {
                    let Some((flow, frame)) = batch.get(*next) else { break };
                    if !self.wire.try_push(side, flow, frame) {
                        refused = true;
                        break;
                    }
                    *next += 1;
                }
                all_sent &= *next == batch.frames.len();
            }
            self.wire.flush();
            let received = self.wire.receive(|side, frame| {
                self.awaited -= usize::from(self.awaited > 0 && comes_back_once(frame));
                self.incoming[side as usize].push(0, frame);
            });

            let then = std::mem::replace(&mut now, Instant::now());
            // With a full ring, or with nothing to read, the generator is waiting for the appliance.
            if refused || self.wire.unread() == 0 && all_sent {
                self.time.backlogged += now - then;
            }
            if received > 0 {
                last_progress = now;
            }
            if all_sent && self.awaited == 0 || now - last_progress > self.timeout {
                break;
            }
        }
        self.time.busy += now - start;
        self.outgoing.iter_mut().for_each(Batch::clear);
        self.awaited = 0;
    }
}

impl<W> Sink for Staged<'_, W> {
    #[inline]
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        self.awaited += usize::from(comes_back_once(frame));
        self.outgoing[side as usize].push(flow, frame);
    }
}

impl<W: Wire> Wire for Staged<'_, W> {
    fn flush(&mut self) {}

    fn receive(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        self.play();
        let mut count = 0;
        for (batch, side) in self.incoming.iter_mut().zip(SIDES) {
            (0..).map_while(|index| batch.get(index)).for_each(|(_, frame)| each(side, frame));
            count += batch.frames.len();
            batch.clear();
        }
        count
    }

    fn take_time(&mut self) -> Option<WireTime> {
        Some(std::mem::take(&mut self.time))
    }
}

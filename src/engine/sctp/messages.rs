//! Joins the DATA chunks of a message. Those that come in order take a short way.

use super::association::Half;
use crate::cache::Seed;
use crate::engine::reassembly::{Piece, Reassembly};
use crate::types::{SECOND, Stamp, System};
use crate::wire::sctp::Data;

/// Room for four capabilities of the largest size.
pub const MAX_MESSAGE: usize = 272 << 10;
/// RFC 9260 16: RTO.Max.
const TIMEOUT: Stamp = 60 * SECOND;
/// The short way is for so many messages at a time, of up to this length, for this long.
const IN_ORDER: usize = 64;
const IN_ORDER_OCTETS: usize = 16 << 10;
const IN_ORDER_TIME: Stamp = SECOND / 10;

/// Whose a message is.
#[derive(Clone, Copy)]
pub struct Label {
    pub place: u32,
    pub system: System,
}

/// The first chunks of a message.
struct Start {
    flow: u64,
    span: [u32; 2],
    since: Stamp,
    label: Label,
}

#[derive(Default)]
struct InOrder {
    start: Option<Start>,
    octets: Vec<u8>,
}

pub struct Messages {
    in_order: Box<[InOrder; IN_ORDER]>,
    /// A bit for each that has a start.
    busy: u64,
    others: Reassembly<Label>,
    seed: Seed,
}

impl Messages {
    pub fn new(budget: usize, seed: Seed) -> Self {
        let in_order = Box::new(std::array::from_fn(|_| InOrder::default()));
        Self {
            in_order,
            busy: 0,
            others: Reassembly::new(budget, MAX_MESSAGE, TIMEOUT, seed),
            seed,
        }
    }

    pub fn octets(&self) -> usize {
        self.others.octets()
            + self.in_order.iter().map(|message| message.octets.len()).sum::<usize>()
    }

    /// Gives the message once this chunk completes it. Hand its buffer back with [`Self::recycle`].
    #[inline(always)]
    pub fn add(
        &mut self,
        data: Data<'_>,
        half: Half,
        serial: u32,
        system: System,
        now: Stamp,
    ) -> Option<Vec<u8>> {
        let flow = u64::from(serial) << 17 | u64::from(data.stream()) << 1 | half.own() as u64;
        let (label, number) = (Label { place: half.place(), system }, half.0 as usize % IN_ORDER);

        // Other pieces may be this message's, so the short way is open only while there are none.
        let own = &mut self.in_order[number];
        match &mut own.start {
            _ if data.is_interleaved() => {}
            Some(start)
                if (start.flow, start.span[1]) == (flow, data.tsn())
                    && !data.begins()
                    && own.octets.len() + data.payload.len() <= IN_ORDER_OCTETS =>
            {
                start.span[1] = data.tsn().wrapping_add(1);
                own.octets.extend_from_slice(data.payload);
                if !data.ends() {
                    return None;
                }
                (own.start, self.busy) = (None, self.busy & !(1 << number));
                return Some(std::mem::replace(&mut own.octets, self.others.spare()));
            }
            None if data.begins() && !self.others.has_flow(flow) => {
                let span = [data.tsn(), data.tsn().wrapping_add(1)];
                own.start = Some(Start { flow, span, since: now, label });
                self.busy |= 1 << number;
                own.octets.extend_from_slice(data.payload);
                return None;
            }
            _ => {}
        }
        std::hint::cold_path();
        let (flow, place) = match data.interleaving() {
            Some((message, piece)) => (self.seed.hash_pair(flow, message).0, piece),
            None => (flow, data.tsn()),
        };
        let (span, begins, ends) = ([place, place.wrapping_add(1)], data.begins(), data.ends());
        self.add_to_others(
            number,
            Piece { flow, span, begins, ends, octets: data.payload, label },
            now,
        )
    }

    #[inline(never)]
    fn add_to_others(
        &mut self,
        number: usize,
        piece: Piece<'_, Label>,
        now: Stamp,
    ) -> Option<Vec<u8>> {
        if self.in_order[number].start.as_ref().is_some_and(|start| start.flow == piece.flow) {
            self.spill(number);
        }
        self.others.add(piece, now)
    }

    fn spill(&mut self, number: usize) {
        let InOrder { start, octets } = &mut self.in_order[number];
        if let Some(Start { flow, span, since, label }) = start.take() {
            self.others.add(Piece { flow, span, begins: true, ends: false, octets, label }, since);
        }
        octets.clear();
        self.busy &= !(1 << number);
    }

    #[inline]
    pub fn recycle(&mut self, buffer: Vec<u8>) {
        self.others.recycle(buffer);
    }

    pub fn expire(&mut self, count: usize, now: Stamp) {
        let mut busy = self.busy;
        while busy != 0 {
            let number = busy.trailing_zeros() as usize;
            if self.in_order[number]
                .start
                .as_ref()
                .is_some_and(|start| now >= start.since + IN_ORDER_TIME)
            {
                self.spill(number);
            }
            busy &= busy - 1;
        }
        self.others.expire(count, now);
    }

    #[inline(always)]
    pub fn has_lost(&self) -> bool {
        self.others.has_lost()
    }

    /// The messages that were given up. Take them after each call that adds or expires.
    #[inline]
    pub fn drain_lost(&mut self) -> impl ExactSizeIterator<Item = Label> {
        self.others.drain_lost()
    }
}

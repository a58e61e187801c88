//! Joins the pieces of IP datagrams and of SCTP messages, within limits on octets, pieces and time.
//!
//! Neighbouring pieces merge into runs as they come, in any order. Pieces that overlap never meet.

use super::slab::Slab;
use crate::cache::{Index, Seed};
use crate::types::Stamp;

const MAX_RUNS: usize = 16_384;
const MAX_PIECES: u32 = 1024;
const SPARE_BUFFERS: usize = 32;
const FLOW_PLACES: usize = 4096;

pub struct Piece<'a, L> {
    /// Equal for the pieces of one whole, and of its neighbours if they share a numbering.
    pub flow: u64,
    /// The piece's place, and that of the one after it: offsets, or TSNs.
    pub span: [u32; 2],
    pub begins: bool,
    pub ends: bool,
    pub octets: &'a [u8],
    /// Given back if the whole is lost.
    pub label: L,
}

struct Run<L> {
    flow: u64,
    /// The keys of its two ends, where it can still grow.
    head: Option<u64>,
    tail: Option<u64>,
    octets: Vec<u8>,
    pieces: u32,
    since: Stamp,
    label: L,
}

pub struct Reassembly<L> {
    runs: Slab<Run<L>>,
    heads: Index<u32>,
    tails: Index<u32>,
    seed: Seed,
    spare: Vec<Vec<u8>>,
    octets: usize,
    budget: usize,
    max_len: usize,
    timeout: Stamp,
    lost: Vec<L>,
    /// How many runs there are of the flows that share a place here.
    by_flow: Box<[u16; FLOW_PLACES]>,
}

impl<L: Copy> Reassembly<L> {
    pub fn new(budget: usize, max_len: usize, timeout: Stamp, seed: Seed) -> Self {
        let spare = Vec::with_capacity(SPARE_BUFFERS);
        Self {
            runs: Slab::new(MAX_RUNS),
            heads: Index::new(seed),
            tails: Index::new(seed),
            seed,
            spare,
            octets: 0,
            budget: budget.max(2 * max_len),
            max_len,
            timeout,
            lost: Vec::with_capacity(MAX_RUNS),
            by_flow: Box::new([0; _]),
        }
    }

    pub fn octets(&self) -> usize {
        self.octets
    }

    /// Gives the whole once this piece completes it. Hand its buffer back with [`Self::recycle`].
    pub fn add(&mut self, piece: Piece<'_, L>, now: Stamp) -> Option<Vec<u8>> {
        let [start, end] = piece.span.map(|place| self.seed.hash_pair(piece.flow, place.into()).0);
        let (head, tail) = ((!piece.begins).then_some(start), (!piece.ends).then_some(end));
        let (repeats_head, repeats_tail) = (
            head.and_then(|head| self.heads.get(head)),
            tail.and_then(|tail| self.tails.get(tail)),
        );
        if [repeats_head, repeats_tail].into_iter().flatten().any(|run| self.is_live(run, now)) {
            return None;
        }
        [repeats_head, repeats_tail].into_iter().flatten().for_each(|run| self.give_up(run));
        let before =
            head.and_then(|head| self.tails.get(head)).filter(|&run| self.is_live(run, now));
        let mut run = before.and_then(|run| self.take(run)).unwrap_or_else(|| Run {
            flow: piece.flow,
            head,
            tail,
            octets: self.spare(),
            pieces: 0,
            since: now,
            label: piece.label,
        });
        run.octets.extend_from_slice(piece.octets);
        (run.tail, run.pieces) = (tail, run.pieces + 1);
        if let Some(after) = tail
            .and_then(|tail| self.heads.get(tail))
            .filter(|&run| self.is_live(run, now))
            .and_then(|run| self.take(run))
        {
            run.octets.extend_from_slice(&after.octets);
            (run.tail, run.pieces) = (after.tail, run.pieces + after.pieces);
            self.recycle(after.octets);
        }
        if run.octets.len() > self.max_len || run.pieces > MAX_PIECES {
            self.lost.push(run.label);
            self.recycle(run.octets);
        } else if run.head.is_none() && run.tail.is_none() {
            return Some(run.octets);
        } else {
            self.keep(run);
        }
        None
    }

    #[inline(always)]
    pub fn has_lost(&self) -> bool {
        !self.lost.is_empty()
    }

    /// The labels of the runs that were given up. Take them after each call that adds or expires.
    pub fn drain_lost(&mut self) -> impl ExactSizeIterator<Item = L> {
        self.lost.drain(..)
    }

    /// Whether a run of the flow may be waiting.
    #[inline]
    pub fn has_flow(&self, flow: u64) -> bool {
        self.runs.len() > 0 && self.by_flow[self.flow_place(flow)] > 0
    }

    fn flow_place(&self, flow: u64) -> usize {
        self.seed.hash(flow).place(FLOW_PLACES)
    }

    /// An empty buffer.
    #[inline]
    pub fn spare(&mut self) -> Vec<u8> {
        self.spare.pop().unwrap_or_default()
    }

    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        if self.spare.len() < SPARE_BUFFERS && buffer.capacity() <= 1 << 17 {
            buffer.clear();
            self.spare.push(buffer);
        }
    }

    pub fn expire(&mut self, count: usize, now: Stamp) {
        for run in self.runs.round(count) {
            if !self.is_live(run, now) {
                self.give_up(run);
            }
        }
    }

    fn is_live(&self, run: u32, now: Stamp) -> bool {
        self.runs.get(run).is_some_and(|run| now < run.since + self.timeout)
    }

    /// The oldest make room, so a flood harms only what waits long.
    fn keep(&mut self, run: Run<L>) {
        self.octets += run.octets.capacity();
        while (self.runs.is_full() || self.octets > self.budget)
            && let Some(oldest) = self.runs.least(|run| run.since)
        {
            self.give_up(oldest);
        }
        let (head, tail) = (run.head, run.tail);
        self.by_flow[self.flow_place(run.flow)] += 1;
        let number = self.runs.insert(run);
        head.map(|head| self.heads.insert(head, number));
        tail.map(|tail| self.tails.insert(tail, number));
    }

    fn take(&mut self, number: u32) -> Option<Run<L>> {
        let run = self.runs.remove(number)?;
        run.head.inspect(|&head| self.heads.remove(head, number));
        run.tail.inspect(|&tail| self.tails.remove(tail, number));
        self.octets -= run.octets.capacity();
        self.by_flow[self.flow_place(run.flow)] -= 1;
        Some(run)
    }

    fn give_up(&mut self, number: u32) {
        if let Some(run) = self.take(number) {
            self.lost.push(run.label);
            self.recycle(run.octets);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn piece(flow: u64, tsn: u32, count: u32, first: u32, octets: &[u8]) -> Piece<'_, ()> {
        let place = tsn.wrapping_sub(first);
        Piece {
            flow,
            span: [tsn, tsn.wrapping_add(1)],
            begins: place == 0,
            ends: place == count - 1,
            octets,
            label: (),
        }
    }

    #[test]
    fn pieces_join_in_any_order_and_across_the_wrap() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut reassembly = Reassembly::new(1 << 20, 1 << 10, 10, Seed::fixed(0));
        for _ in 0..200 {
            let (first, mut order) = (u32::MAX - 3, [0, 1, 2, 3, 4, 5, 6]);
            random.shuffle(&mut order);
            let wholes: Vec<_> = order
                .iter()
                .filter_map(|&n| {
                    reassembly.add(piece(1, first.wrapping_add(n.into()), 7, first, &[n]), 0)
                })
                .collect();
            assert_eq!((wholes, reassembly.octets()), (vec![vec![0, 1, 2, 3, 4, 5, 6]], 0));
        }
    }

    #[test]
    fn a_flood_stays_within_the_budget_and_lets_a_whole_through() {
        let mut reassembly = Reassembly::new(1 << 20, 1 << 16, Stamp::MAX / 2, Seed::fixed(0));
        for flow in 0..20_000 {
            assert_eq!(reassembly.add(piece(flow, 0, 2, 0, &[0; 1400]), flow), None);
            assert!(reassembly.octets() <= 1 << 20);
        }
        assert!(reassembly.add(piece(19_990, 1, 2, 0, &[1]), 20_000).is_some());
    }
}

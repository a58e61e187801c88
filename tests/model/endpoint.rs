//! One end of an SCTP association (RFC 9260 6 and 7), on simulated time, with one ordered stream.

use capcache::types::{SECOND, Stamp};
use std::collections::{BTreeMap, VecDeque};

const MTU: usize = 1500 - 20 - 12;
const DATA_HEADER: usize = 16;
const LARGEST_CHUNK: usize = 1400;
const RTO_MIN: Stamp = SECOND;
const RTO_MAX: Stamp = 60 * SECOND;
const SACK_DELAY: Stamp = SECOND / 5;
const ASSOCIATION_MAX_RETRANS: u32 = 10;
const BEGINNING: u8 = 2;
const ENDING: u8 = 1;

#[derive(Clone, Debug)]
struct Data {
    flags: u8,
    sequence: u16,
    octets: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    InFlight { misses: u8 },
    Lost,
    Arrived,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub timeouts: u32,
    pub retransmissions: u32,
    /// Chunks that the receive buffer had no room for.
    pub overruns: u32,
}

/// TSNs are kept as 64 bits, and wrap only on the wire.
pub struct Endpoint {
    ppid: u32,
    pub counts: Counts,
    /// Each timeout moves on to the next path.
    pub path: usize,

    queue: VecDeque<Data>,
    next_sequence: u16,
    next_tsn: u64,
    acknowledged: u64,
    outstanding: BTreeMap<u64, (Data, Fate)>,
    peer_window: usize,
    congestion_window: usize,
    rto: Stamp,
    timer: Option<Stamp>,
    errors: u32,

    buffer: usize,
    cumulative: u64,
    /// What has arrived and has not been read.
    held: BTreeMap<u64, Data>,
    expected_sequence: u16,
    sack_due: Option<Stamp>,
}

fn word(octets: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(octets[at..at + 4].try_into().unwrap())
}

fn half(octets: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([octets[at], octets[at + 1]])
}

fn nearest(known: u64, tsn: u32) -> u64 {
    known.wrapping_add_signed(i64::from(tsn.wrapping_sub(known as u32) as i32))
}

pub fn chunk(kind: u8, flags: u8, value: &[u8]) -> Vec<u8> {
    let mut chunk = [&[kind, flags][..], &(4 + value.len() as u16).to_be_bytes(), value].concat();
    chunk.resize(chunk.len().next_multiple_of(4), 0);
    chunk
}

impl Endpoint {
    /// Both ends have this buffer and this first TSN.
    pub fn new(ppid: u32, buffer: usize, first_tsn: u32) -> Self {
        let first = 1 << 32 | u64::from(first_tsn);
        Self {
            ppid,
            counts: Counts::default(),
            path: 0,
            queue: VecDeque::new(),
            next_sequence: 0,
            next_tsn: first,
            acknowledged: first - 1,
            outstanding: BTreeMap::new(),
            peer_window: buffer,
            congestion_window: 4380,
            rto: RTO_MIN,
            timer: None,
            errors: 0,
            buffer,
            cumulative: first - 1,
            held: BTreeMap::new(),
            expected_sequence: 0,
            sack_due: None,
        }
    }

    pub fn write(&mut self, message: &[u8]) {
        let last = (message.len() - 1) / LARGEST_CHUNK;
        for (index, octets) in message.chunks(LARGEST_CHUNK).enumerate() {
            let flags = u8::from(index == 0) * BEGINNING + u8::from(index == last) * ENDING;
            self.queue.push_back(Data {
                flags,
                sequence: self.next_sequence,
                octets: octets.into(),
            });
        }
        self.next_sequence += 1;
    }

    pub fn read(&mut self, now: Stamp) -> Option<Vec<u8>> {
        let ends = |(_, data): &(&u64, &Data)| data.flags & ENDING != 0;
        let end = *self.held.range(..=self.cumulative).find(ends)?.0;
        let was_narrow = self.window() < self.buffer / 2;
        let rest = self.held.split_off(&(end + 1));
        let pieces: Vec<Data> = std::mem::replace(&mut self.held, rest).into_values().collect();
        assert!(pieces[0].flags & BEGINNING != 0);
        assert!(pieces.iter().all(|piece| piece.sequence == self.expected_sequence));
        self.expected_sequence += 1;
        if was_narrow {
            self.sack_due = Some(now);
        }
        Some(pieces.into_iter().flat_map(|piece| piece.octets).collect())
    }

    pub fn has_aborted(&self) -> bool {
        self.errors > ASSOCIATION_MAX_RETRANS
    }

    pub fn next_timer(&self) -> Option<Stamp> {
        self.timer.into_iter().chain(self.sack_due).min()
    }

    fn window(&self) -> usize {
        self.buffer.saturating_sub(self.held.values().map(|data| data.octets.len()).sum())
    }

    fn flight(&self) -> usize {
        let flying =
            self.outstanding.values().filter(|(_, fate)| matches!(fate, Fate::InFlight { .. }));
        flying.map(|(data, _)| data.octets.len()).sum()
    }

    /// Takes the chunks of one packet.
    pub fn receive(&mut self, mut chunks: &[u8], now: Stamp) {
        let mut has_data = false;
        while !chunks.is_empty() {
            let len = usize::from(half(chunks, 2));
            let chunk = &chunks.split_off(..len.next_multiple_of(4)).unwrap()[..len];
            match chunk[0] {
                0 => {
                    has_data = true;
                    self.receive_data(chunk, now);
                }
                3 => self.receive_sack(chunk, now),
                other => panic!("a chunk of type {other}"),
            }
        }
        if has_data {
            // 6.2: every second packet is acknowledged at once.
            self.sack_due = Some(if self.sack_due.is_some() { now } else { now + SACK_DELAY });
        }
    }

    fn receive_data(&mut self, chunk: &[u8], now: Stamp) {
        assert_eq!((half(chunk, 8), word(chunk, 12)), (1, self.ppid));
        let (tsn, octets) = (nearest(self.cumulative, word(chunk, 4)), &chunk[DATA_HEADER..]);
        let is_highest = self.held.last_key_value().is_none_or(|(&last, _)| tsn > last);
        if tsn != self.cumulative + 1 || !is_highest {
            self.sack_due = Some(now);
        }
        if tsn <= self.cumulative || self.held.contains_key(&tsn) {
            return;
        }
        if octets.len() > self.buffer || self.window() == 0 && is_highest {
            self.counts.overruns += 1;
            self.sack_due = Some(now);
            return;
        }
        let data = Data { flags: chunk[1], sequence: half(chunk, 10), octets: octets.into() };
        self.held.insert(tsn, data);
        while self.held.contains_key(&(self.cumulative + 1)) {
            self.cumulative += 1;
        }
    }

    fn receive_sack(&mut self, chunk: &[u8], now: Stamp) {
        let cumulative = nearest(self.acknowledged, word(chunk, 4));
        assert!(cumulative < self.next_tsn);
        if cumulative < self.acknowledged {
            return;
        }
        if cumulative > self.acknowledged {
            self.outstanding = self.outstanding.split_off(&(cumulative + 1));
            (self.acknowledged, self.errors, self.rto) = (cumulative, 0, RTO_MIN);
            self.timer = (!self.outstanding.is_empty()).then_some(now + self.rto);
            self.congestion_window += MTU;
        }
        let mut highest = cumulative;
        for gap in chunk[16..].chunks(4).take(half(chunk, 12).into()) {
            highest = cumulative + u64::from(half(gap, 2));
            let block = self.outstanding.range_mut(cumulative + u64::from(half(gap, 0))..=highest);
            block.for_each(|(_, (_, fate))| *fate = Fate::Arrived);
        }
        // 7.2.4: the third miss indication retransmits.
        for (_, (_, fate)) in self.outstanding.range_mut(..highest) {
            *fate = match *fate {
                Fate::InFlight { misses: 2 } => Fate::Lost,
                Fate::InFlight { misses: misses @ ..2 } => Fate::InFlight { misses: misses + 1 },
                other => other,
            };
        }
        self.peer_window = (word(chunk, 8) as usize).saturating_sub(self.flight());
    }

    fn sack(&self) -> Vec<u8> {
        let mut gaps: Vec<[u16; 2]> = Vec::new();
        for (tsn, _) in self.held.range(self.cumulative + 1..) {
            let offset = (tsn - self.cumulative) as u16;
            match gaps.last_mut() {
                Some([_, end]) if *end + 1 == offset => *end = offset,
                _ => gaps.push([offset; 2]),
            }
        }
        let fixed = [self.cumulative as u32, self.window() as u32, (gaps.len() as u32) << 16];
        let mut value: Vec<u8> = fixed.into_iter().flat_map(u32::to_be_bytes).collect();
        value.extend(gaps.into_iter().flatten().flat_map(u16::to_be_bytes));
        chunk(3, 0, &value)
    }

    /// 6.3.3.
    fn time_out(&mut self) {
        self.counts.timeouts += 1;
        (self.errors, self.path) = (self.errors + 1, self.path + 1);
        (self.rto, self.timer) = (RTO_MAX.min(2 * self.rto), None);
        self.congestion_window = MTU;
        for (_, fate) in self.outstanding.values_mut().filter(|(_, fate)| *fate != Fate::Arrived) {
            *fate = Fate::Lost;
        }
    }

    /// The next DATA chunk that the windows allow (6.1), if it fits in `room`.
    fn next_data(&mut self, room: usize) -> Option<Vec<u8>> {
        let flight = self.flight();
        let lost = self.outstanding.iter().find(|(_, (_, fate))| *fate == Fate::Lost);
        let (tsn, data) = match lost {
            Some((&tsn, (data, _))) => (tsn, data.clone()),
            None => (self.next_tsn, self.queue.front()?.clone()),
        };
        let (is_new, len) = (tsn == self.next_tsn, data.octets.len());
        let closed = is_new && len > self.peer_window && !self.outstanding.is_empty();
        if closed || flight >= self.congestion_window || DATA_HEADER + len + 3 > room {
            return None;
        }
        if is_new {
            self.queue.pop_front();
            self.next_tsn += 1;
            self.peer_window = self.peer_window.saturating_sub(len);
        } else {
            self.counts.retransmissions += 1;
        }
        let header = [tsn as u32, 1 << 16 | u32::from(data.sequence), self.ppid];
        let value = [header.map(u32::to_be_bytes).as_flattened(), &data.octets].concat();
        let chunk = chunk(0, data.flags, &value);
        // A chunk is fast-retransmitted only once.
        let misses = if is_new { 0 } else { u8::MAX };
        self.outstanding.insert(tsn, (data, Fate::InFlight { misses }));
        Some(chunk)
    }

    /// The chunks of the next packet that is due.
    pub fn transmit(&mut self, now: Stamp) -> Option<Vec<u8>> {
        if self.timer.is_some_and(|timer| timer <= now) {
            self.time_out();
        }
        let sack = self.sack_due.map(|_| self.sack()).unwrap_or_default();
        let mut data = Vec::new();
        while let Some(chunk) = self.next_data(MTU - data.len()) {
            data.extend(chunk);
        }
        if !data.is_empty() {
            self.timer.get_or_insert(now + self.rto);
        }
        let is_due = self.sack_due.is_some_and(|due| due <= now) || !data.is_empty();
        if is_due && sack.len() + data.len() <= MTU {
            self.sack_due = None;
            data.splice(..0, sack);
        }
        (!data.is_empty()).then_some(data)
    }
}

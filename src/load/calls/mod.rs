//! S1 and N2 call flows over many SCTP associations.
//!
//! Each association has its own share of the subscribers and one call at a time. A side takes its
//! turn only once the other's frames have come out of the appliance, as a real node would.

mod association;
mod flows;
mod messages;
mod template;

pub use super::traffic::System;

use super::ip::{self, u16_at, u32_at};
use super::population::version;
use super::traffic::{CHECKSUM_SAMPLE, Share};
use super::{Population, Script, Side, Sink, Tally, Traffic};
use association::{Association, Sender, Stage};
use flows::{Flow, Flows};
use messages::Messages;
use std::collections::VecDeque;
use template::{Field, Values, crc_is_right, digest};

/// The largest capability with which a context setup still fits one IP datagram.
pub const MAX_CAPABILITY: usize = 65_000;
pub const MAX_ASSOCIATIONS: u16 = 65_000;
const BURST: usize = 32;
const SCTP_HEADER: usize = 12;
const SACK_CHUNK: usize = 16;
const MORE_FRAGMENTS: u16 = 0x2000;
const FRAGMENT_OFFSET: u16 = 0x1fff;

/// The S1 and N2 traffic of a population.
pub struct Calls {
    population: Population,
    /// Associations take these in turn.
    systems: Vec<Flows>,
    associations: Vec<Association>,
    idle: VecDeque<u16>,
    ready: Vec<u16>,
    /// With none, the associations are being set up.
    script: Option<Script>,
    share: Share,
    random: fastrand::Rng,
    values: Values,
    stage: Vec<u8>,
    spare_buffers: Vec<Vec<u8>>,
    received: u64,
    /// Whether every frame's checksums are verified, and not a sample's.
    pub thorough: bool,
}

impl Calls {
    /// Traffic whose first [`Calls::associations`] transactions set the associations up.
    ///
    /// Then call [`Calls::follow`]. `seed` also gives the tags and TSNs, so use a new one for each
    /// run against the same appliance. `systems` is not empty.
    pub fn new(population: Population, systems: &[System], associations: u16, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let count = u32::from(associations).min(population.count);
        let association = |number: u32| Association {
            senders: [(); 2].map(|()| Sender {
                tag: random.u32(1..),
                next_tsn: random.u32(..),
                next_sequence: 0,
            }),
            system: (number as usize % systems.len()) as u8,
            flow: Flow::Setup,
            turn: 0,
            from: Side::Ran,
            enrichable: false,
            awaited: 0,
            digests: 0,
            subscriber: 0,
            msin: [0; 5],
            stamp: [0; 4],
            call: 0,
            subscribers: (population.count - number).div_ceil(count),
            registrations: 0,
            fragments: Vec::new(),
        };
        Self {
            population,
            systems: systems
                .iter()
                .map(|&system| Flows::new(&Messages::new(system, &population)))
                .collect(),
            associations: (0..count).map(association).collect(),
            idle: (0..count as u16).collect(),
            ready: Vec::new(),
            script: None,
            share: Share::default(),
            random,
            values: Values::new(),
            stage: Vec::new(),
            spare_buffers: Vec::new(),
            received: 0,
            thorough: false,
        }
    }

    pub fn associations(&self) -> u64 {
        self.associations.len() as u64
    }

    /// Sets what the next transactions do. None may be under way.
    pub fn follow(&mut self, script: Script) {
        (self.script, self.share) = (Some(script), Share::of(script));
        self.associations.iter_mut().for_each(|association| association.registrations = 0);
        self.idle = (0..self.associations.len() as u16).collect();
    }

    #[inline(always)]
    fn start(&mut self, number: u16) {
        let stride = self.associations.len() as u32;
        let association = &mut self.associations[usize::from(number)];
        association.turn = 0;
        let Some(script) = self.script else { return };
        let position = if self.share.next() {
            association.flow = Flow::Register;
            association.registrations += 1;
            ((association.registrations - 1) % u64::from(association.subscribers)) as u32
        } else {
            association.flow = Flow::Service;
            self.random.u32(..association.subscribers)
        };
        let updates = if let Script::Teach = script { 0 } else { association.registrations };
        association.subscriber = self.population.first + position * stride + u32::from(number);
        let version = version(position, association.subscribers, updates);
        association.stamp = self.population.stamp(association.subscriber, version);
        association.msin = Population::msin(association.subscriber);
        association.call = association.call.wrapping_add(1);
    }

    /// Sends the next turn of each association.
    ///
    /// It goes over them three times, so that no step reads what was stored only just before.
    #[inline]
    fn take_turns(&mut self, numbers: &[u16], sink: &mut impl Sink, tally: &mut Tally) {
        let (systems, values) = (&self.systems, &mut self.values);
        let turn_of = |association: &Association| {
            &systems[usize::from(association.system)].of(association.flow)
                [usize::from(association.turn)]
        };
        let mut stage = Stage::new(&mut self.stage);
        for &number in numbers {
            let association = &mut self.associations[usize::from(number)];
            association.write_turn(number, turn_of(association), values, &mut stage);
        }
        let mut stage = Stage::new(&mut self.stage);
        for &number in numbers {
            let association = &mut self.associations[usize::from(number)];
            let packets = turn_of(association).packets.iter();
            association.digests = packets
                .fold(0, |digests, packet| digests ^ packet.template.seal(stage.next(packet)));
        }
        let mut stage = Stage::new(&mut self.stage);
        for &number in numbers {
            let turn = turn_of(&self.associations[usize::from(number)]);
            for packet in &turn.packets {
                // Halved, so that the two systems do not each keep to their own queues.
                tally.send(sink, turn.from, u32::from(number) / 2, stage.next(packet));
            }
        }
    }

    #[inline(always)]
    fn end_turn(&mut self, number: u16, tally: &mut Tally) {
        let association = &mut self.associations[usize::from(number)];
        let system = usize::from(association.system);
        association.awaited = 0;
        association.turn += 1;
        if usize::from(association.turn) < self.systems[system].of(association.flow).len() {
            return self.ready.push(number);
        }
        tally.taught += u64::from(association.flow == Flow::Register);
        tally.complete(Some(number.into()));
        match self.script {
            None => {}
            Some(Script::Teach)
                if association.registrations == u64::from(association.subscribers) => {}
            Some(_) => self.idle.push_back(number),
        }
    }

    /// Takes a frame that came in the place of a context setup: a piece of the enriched packet.
    fn receive_enriched(&mut self, number: u16, frame: &[u8], sampled: bool, tally: &mut Tally) {
        let association = &mut self.associations[usize::from(number)];
        let fragment = u16_at(frame, ip::FRAGMENT);
        let mut buffer = std::mem::take(&mut association.fragments);
        let mut packet = &frame[ip::TRANSPORT..];
        let mut right = usize::from(fragment & FRAGMENT_OFFSET) * 8 == buffer.len();
        if fragment & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0 {
            if buffer.capacity() == 0 {
                buffer = self.spare_buffers.pop().unwrap_or_default();
            }
            buffer.extend_from_slice(packet);
            if fragment & MORE_FRAGMENTS != 0 && right {
                association.fragments = buffer;
                return;
            }
            packet = &buffer;
        }
        let [ran, core] = association.senders;
        right &= u32_at(packet, 4) == ran.tag && (!sampled || crc_is_right(packet));
        let mut chunks = packet.get(SCTP_HEADER..).unwrap_or_default();
        if let Some((sack @ [3, ..], rest)) = chunks.split_at_checked(SACK_CHUNK) {
            right &= u32_at(sack, 4) == ran.next_tsn.wrapping_sub(1);
            chunks = rest;
        }
        // The SACK may have been unbundled, and then the DATA chunk is still to come.
        if !chunks.is_empty() {
            association.describe_call(number, &mut self.values);
            self.values.set(Field::Tsn, core.next_tsn.wrapping_sub(1).to_be_bytes());
            self.values
                .set(Field::StreamSequence, core.next_sequence.wrapping_sub(1).to_be_bytes());
            let flows = &mut self.systems[usize::from(association.system)];
            right &= flows.enriched.matches(&self.values, &mut flows.scratch, chunks);
            tally.answered += u64::from(right);
            self.end_turn(number, tally);
        }
        if !right {
            tally.wrong(packet);
        }
        if buffer.capacity() > 0 {
            buffer.clear();
            self.spare_buffers.push(buffer);
        }
    }
}

impl Traffic for Calls {
    #[inline]
    fn send(&mut self, count: usize, sink: &mut impl Sink, tally: &mut Tally) -> usize {
        let count = count.min(self.idle.len());
        for _ in 0..count {
            let Some(number) = self.idle.pop_front() else {
                break;
            };
            self.start(number);
            tally.start(Some(number.into()));
            self.ready.push(number);
        }
        let mut ready = std::mem::take(&mut self.ready);
        ready.chunks(BURST).for_each(|numbers| self.take_turns(numbers, sink, tally));
        ready.clear();
        self.ready = ready;
        count
    }

    #[inline(always)]
    fn receive(&mut self, side: Side, padded: &[u8], tally: &mut Tally) {
        if !ip::is_ours(padded) {
            tally.foreign += 1;
            return;
        }
        self.received += 1;
        let sampled = self.thorough || self.received.is_multiple_of(CHECKSUM_SAMPLE);
        let from = ip::sender(padded);
        let number = u16_at(padded, ip::ran_address_at(from) + 2).wrapping_sub(1);
        let expects = |association: &&mut Association| {
            association.awaited > 0 && association.from == from && side != from
        };
        let association = self.associations.get_mut(usize::from(number)).filter(expects);
        let (Some(association), Some(frame)) = (association, ip::unpadded(padded)) else {
            return tally.wrong(padded);
        };
        if sampled && !ip::header_is_intact(frame) {
            tally.wrong(frame);
        }
        if association.enrichable && digest(frame) != association.digests {
            return self.receive_enriched(number, frame, sampled, tally);
        }
        association.digests ^= digest(frame);
        association.awaited -= 1;
        let last = association.awaited == 0;
        if last && association.digests != 0 || sampled && !crc_is_right(&frame[ip::TRANSPORT..]) {
            tally.wrong(frame);
        }
        if last {
            tally.unanswered += u64::from(association.enrichable);
            self.end_turn(number, tally);
        }
    }

    fn waiting(&self) -> usize {
        self.ready.len()
    }

    fn frames_in_flight(&self) -> usize {
        self.systems.iter().map(Flows::longest_turn).max().unwrap_or(1)
    }
}

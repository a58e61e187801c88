//! Sorts each frame: to Gb, to SCTP, to another worker, or straight on.

use super::datagrams::Datagrams;
use super::held::{Held, HeldFrame, Passage};
use super::shared::Shared;
use crate::cache::{Cause, Origin};
use crate::config::Config;
use crate::engine::counters::Counter;
use crate::engine::event::Detail;
use crate::engine::frame::{Frame, Output, Side, flat};
use crate::engine::gb::{self, Gb, Request};
use crate::engine::mail::Steered;
use crate::engine::sctp::{
    self, Half, LONGEST_RUN, Layers, PlainRun, Transport, worker_by_addresses,
};
use crate::engine::store::Records;
use crate::engine::ue::UeLinks;
use crate::memory::move_front;
use crate::types::{Reason, Stamp};
use crate::wire::bssgp::Pdu;
use crate::wire::ip::{self, Fragment, Packet};
use crate::wire::plain_request::{may_be_udp, plain_udp_ports};
use crate::wire::plain_sctp::PlainSctp;
use crate::wire::{sctp::Sctp, udp::Datagram};
use std::vec::Drain;

/// What becomes of a frame.
enum Disposition {
    Forward,
    /// Forward it at once: it is of no flow that a Gb request could be of.
    Bypass,
    Answer(Request),
    Steer(usize),
    /// It waits for another worker, at this association.
    Hold(u32),
    /// New frames have gone on in its place.
    Replaced,
}

pub struct Dispatcher<F> {
    pub records: Records,
    pub gb: Gb<F>,
    pub transport: Transport,
    pub ue: UeLinks,
    pub datagrams: Datagrams,
    pub held: Held<F>,
    /// SCTP frames for each other worker.
    pub steered: Box<[Vec<Steered<F>>]>,
    pub trusts_checksums: bool,
    pub is_replay: bool,
    /// The number of the last frame.
    pub number: u64,
    /// How long a question and its reply may each lie in the ring of a worker that sleeps.
    sleep: Stamp,
    plain: PlainRun<F>,
    /// Frames from another worker, of one side.
    run: Vec<F>,
    buffers: [Vec<u8>; 2],
}

impl<F: Frame> Dispatcher<F> {
    pub fn new(config: &Config, shared: &Shared, records: Records) -> Self {
        let (me, workers, seed) =
            (records.outboxes.me, records.outboxes.workers(), records.outboxes.seed);
        Self {
            gb: Gb::new(config, workers, seed, shared.gb_topology.clone()),
            transport: Transport::new(
                config,
                me,
                workers,
                seed,
                shared.steering.clone(),
                shared.radio_nodes.clone(),
            ),
            ue: UeLinks::new(
                config.connections().div_ceil(workers),
                shared.statistics.clone(),
                &records,
            ),
            datagrams: Datagrams::new((config.limits.reassembly_memory_mb << 19) / workers, seed),
            held: Held::new(),
            steered: (0..workers).map(|_| Vec::new()).collect(),
            trusts_checksums: false,
            is_replay: false,
            number: 0,
            sleep: Stamp::from(config.dpdk.idle_sleep_us) * 1000,
            plain: PlainRun::default(),
            run: Vec::with_capacity(1024),
            buffers: Default::default(),
            records,
        }
    }

    #[inline(always)]
    pub fn count(&mut self, counter: Counter) {
        self.records.outboxes.reporter.counters[counter] += 1;
    }

    /// Takes in a burst from one side. Runs of like frames take a short way.
    #[inline]
    pub fn receive(&mut self, side: Side, frames: &mut Vec<F>, out: &mut Output<F>) {
        let is_unwatched = !self.records.outboxes.reporter.is_watched();
        if is_unwatched {
            let count = self.gb.take_first_plain(side, frames, &mut self.records, out);
            self.number = self.number.wrapping_add(count as u64);
        }
        let mut frames = frames.drain(..);
        while let [next, ..] = frames.as_slice() {
            if is_unwatched && may_be_udp(next.head()) {
                if plain_udp_ports(next.head()).is_some_and(|ports| !self.gb.carries_ns(ports)) {
                    self.pass_plain_others(&mut frames, side, out);
                    continue;
                }
                if let count @ 1.. = self.gb.take_plain(side, &mut frames, &mut self.records, out) {
                    self.number = self.number.wrapping_add(count as u64);
                    continue;
                }
            }
            if is_unwatched
                && PlainSctp::parse(frames.as_slice()[0].head()).is_some()
                && !self.take_plain_sctp(&mut frames, side, false, out)
            {
                continue;
            }
            let Some(frame) = frames.next() else { break };
            self.number = self.number.wrapping_add(1);
            let from =
                Passage { side, number: self.number, is_steered: false, is_reassembled: false };
            self.take(frame, from, out);
        }
    }

    /// Takes in the frames that another worker has passed on.
    #[inline(never)]
    pub fn receive_steered(&mut self, steered: &mut Vec<Steered<F>>, out: &mut Output<F>) {
        let reporter = &self.records.outboxes.reporter;
        let needs_numbers = reporter.is_watched() || reporter.observations.is_some();
        let (mut steered, mut run) = (steered.drain(..).peekable(), std::mem::take(&mut self.run));
        while let Some(Steered { frame, side, number, reassembled }) = steered.next() {
            let from = Passage { side, number, is_steered: true, is_reassembled: reassembled };
            if needs_numbers || reassembled {
                self.take(frame, from, out);
                continue;
            }
            run.push(frame);
            while let Some(next) = steered.next_if(|next| next.side == side && !next.reassembled) {
                run.push(next.frame);
            }
            let mut frames = run.drain(..);
            while frames.len() > 0 {
                self.take_plain_sctp(&mut frames, side, true, out);
                if let Some(frame) = frames.next() {
                    self.take(frame, from, out);
                }
            }
        }
        self.run = run;
    }

    /// Takes the usual SCTP frames at the front. True if one follows that looks so too, but must go the general way.
    #[inline(never)]
    fn take_plain_sctp(
        &mut self,
        frames: &mut Drain<'_, F>,
        side: Side,
        is_steered: bool,
        out: &mut Output<F>,
    ) -> bool {
        let Self { plain, transport, ue: application, records, number, steered, .. } = self;
        let room = (records.outboxes.limit / 8).saturating_sub(LONGEST_RUN);
        let may_steer = !is_steered && steered.iter().all(|frames| frames.len() < room);
        let layers = Layers {
            transport,
            application,
            records,
            trusts_checksums: self.trusts_checksums,
            may_steer,
        };
        let (first, mut passed_on) = (sctp::Origin { side, number: number.wrapping_add(1) }, 0);
        let count = plain.take(
            frames,
            first,
            layers,
            out,
            |worker, frame, sctp::Origin { side, number }| {
                steered[worker].push(Steered { frame, side, number, reassembled: false });
                passed_on += 1;
            },
        );
        records.outboxes.reporter.counters[Counter::Steered] += passed_on;
        *number = number.wrapping_add(if is_steered { 0 } else { count as u64 });
        count < LONGEST_RUN
            && frames.as_slice().first().is_some_and(|next| PlainSctp::parse(next.head()).is_some())
    }

    /// If the frame has grown, sends new ones in its place. False if it must go on as it is.
    #[inline(always)]
    fn send_grown(&mut self, frame: &[u8], side: Side, out: &mut Output<F>) -> bool {
        if !self.transport.has_grown() {
            return false;
        }
        let is_sent = self.transport.emit(frame, &mut out.outlet(side));
        self.records.outboxes.reporter.counters[Counter::NoBuffer] += u64::from(!is_sent);
        is_sent
    }

    /// Forwards the run of plain UDP frames at the front that are not Gb, in one move.
    #[inline(never)]
    fn pass_plain_others(&mut self, frames: &mut Drain<'_, F>, side: Side, out: &mut Output<F>) {
        let is_other = |frame: &&F| {
            plain_udp_ports(frame.head()).is_some_and(|ports| !self.gb.carries_ns(ports))
        };
        let count = frames.as_slice().iter().take_while(is_other).count();
        self.number = self.number.wrapping_add(count as u64);
        move_front(frames, count, self.onward(side, out));
    }

    #[inline(always)]
    fn onward<'a>(&'a mut self, side: Side, out: &'a mut Output<F>) -> &'a mut Vec<F> {
        if side == Side::Core { &mut out.to_ran } else { self.gb.passing(out) }
    }

    #[inline(always)]
    pub fn take(&mut self, frame: F, from: Passage, out: &mut Output<F>) {
        let disposition = match Packet::parse(frame.head()) {
            Some(packet) if packet.protocol == ip::SCTP && packet.fragment.is_none() => {
                self.read_sctp(frame.head(), &packet, frame.sctp_is_verified(&out.pool), from, out)
            }
            Some(packet) => self.read_other(&packet, frame.udp_is_verified(), from, out),
            None => self.read_chained(&frame, from, out),
        };
        self.dispose(frame, disposition, from, out);
    }

    #[inline(always)]
    fn dispose(&mut self, frame: F, disposition: Disposition, from: Passage, out: &mut Output<F>) {
        match disposition {
            Disposition::Bypass if !from.is_reassembled => out.onward(from.side).push(frame),
            Disposition::Steer(worker) => self.steer(worker, frame, from),
            Disposition::Hold(place) => self.hold(frame, place, from, out),
            Disposition::Forward if !from.is_reassembled => self.onward(from.side, out).push(frame),
            Disposition::Answer(request) if !from.is_reassembled => self.gb.stage(frame, request),
            _ => out.spent.push(frame),
        }
    }

    fn steer(
        &mut self,
        worker: usize,
        frame: F,
        Passage { side, number, is_reassembled, .. }: Passage,
    ) {
        self.count(Counter::Steered);
        self.steered[worker].push(Steered { frame, side, number, reassembled: is_reassembled });
    }

    /// A frame whose first segment holds no whole IP packet.
    #[inline(never)]
    fn read_chained(&mut self, frame: &F, from: Passage, out: &mut Output<F>) -> Disposition {
        if frame.is_contiguous() {
            return self.pass(from, Reason::NotOfInterest);
        }
        let (mut buffer, verified) = (
            std::mem::take(&mut self.buffers[0]),
            [frame.udp_is_verified(), frame.sctp_is_verified(&out.pool)],
        );
        let disposition = self.read(flat(frame, &mut buffer), verified, from, out);
        self.buffers[0] = buffer;
        disposition
    }

    /// `verified` is the port's word on the UDP and on the SCTP checksum.
    #[inline(never)]
    fn read(
        &mut self,
        frame: &[u8],
        verified: [bool; 2],
        from: Passage,
        out: &mut Output<F>,
    ) -> Disposition {
        match Packet::parse(frame) {
            Some(packet) if packet.protocol == ip::SCTP && packet.fragment.is_none() => {
                self.read_sctp(frame, &packet, verified[1], from, out)
            }
            Some(packet) => self.read_other(&packet, verified[0], from, out),
            None => self.pass(from, Reason::NotOfInterest),
        }
    }

    #[inline(never)]
    fn read_other(
        &mut self,
        packet: &Packet<'_>,
        is_verified: bool,
        from: Passage,
        out: &mut Output<F>,
    ) -> Disposition {
        match packet.fragment {
            Some(fragment)
                if !from.is_reassembled
                    && (packet.may_carry(ip::SCTP) || packet.may_carry(ip::UDP)) =>
            {
                self.read_fragment(packet, fragment, from, out)
            }
            None if packet.protocol == ip::UDP => self.read_udp(packet, is_verified, from),
            _ => self.pass(from, Reason::NotOfInterest),
        }
    }

    fn pass(&mut self, from: Passage, reason: Reason) -> Disposition {
        if reason == Reason::BadChecksum {
            self.count(Counter::BadChecksums);
        }
        if self.records.outboxes.reporter.detail == Detail::Trace {
            let cause = Cause {
                frame: from.number,
                ..Cause::without_frame(Origin::Wire, self.records.now)
            };
            self.records.outboxes.reporter.passed_frame(&cause, reason);
        }
        Disposition::Forward
    }

    #[inline(always)]
    fn read_udp(&mut self, packet: &Packet<'_>, is_verified: bool, from: Passage) -> Disposition {
        let datagram =
            Datagram::parse(packet).filter(|datagram| self.gb.carries_ns(datagram.ports));
        if let Some(datagram) =
            datagram.filter(|_| self.records.outboxes.reporter.observations.is_some())
        {
            gb::observe_reply(&mut self.records, packet, datagram.payload(), from.number);
        }
        let datagram = datagram.filter(|datagram| Pdu::is_of_interest(datagram.payload()));
        let Some(datagram) = datagram else { return self.pass(from, Reason::NotOfInterest) };
        let arrival = gb::Arrival {
            packet,
            datagram: &datagram,
            is_intact: self.trusts_checksums
                || is_verified
                || packet.header_is_intact() && datagram.is_intact(packet),
            side: from.side,
            number: from.number,
            reassembled: from.is_reassembled,
        };
        self.gb.read(&arrival, &mut self.records).map_or(Disposition::Forward, Disposition::Answer)
    }

    /// Whether there is room for another frame toward a worker.
    fn has_room_for(&mut self, worker: usize) -> bool {
        let has_room = self.steered[worker].len() < self.records.outboxes.limit / 8;
        self.records.outboxes.reporter.counters[Counter::RingFull] += u64::from(!has_room);
        has_room
    }

    #[inline(always)]
    fn is_intact(&self, packet: &Packet<'_>, sctp: &Sctp<'_>, is_verified: bool) -> bool {
        self.trusts_checksums || packet.header_is_intact() && (is_verified || sctp.is_intact())
    }

    #[inline(never)]
    fn read_sctp(
        &mut self,
        frame: &[u8],
        packet: &Packet<'_>,
        is_verified: bool,
        from: Passage,
        out: &mut Output<F>,
    ) -> Disposition {
        let Some(sctp) = Sctp::parse(packet.payload) else {
            return self.pass(from, Reason::Malformed);
        };
        let arrival = &sctp::Arrival {
            frame,
            packet,
            sctp,
            side: from.side,
            number: from.number,
            reassembled: from.is_reassembled,
        };
        let (mut half, workers) = (self.transport.find(arrival), self.records.outboxes.workers());
        let holder = (workers > 1
            && !from.is_steered
            && !half.is_some_and(|half| self.transport.is_settled(half)))
        .then(|| self.transport.holder(packet, &sctp, workers));
        let elsewhere = holder.filter(|&holder| holder != self.records.outboxes.me);
        if let Some(worker) = elsewhere.filter(|&worker| self.has_room_for(worker)) {
            return Disposition::Steer(worker);
        }
        if !self.is_intact(packet, &sctp, is_verified) {
            self.pass(from, Reason::BadChecksum);
            return Disposition::Bypass;
        }
        if elsewhere.is_some() {
            self.transport.read_deletions(arrival, &mut self.ue, &mut self.records);
            return Disposition::Bypass;
        }
        if half.is_none() {
            half = self.transport.search(arrival);
        }
        if let Some(half) = half.filter(|&half| workers > 1 && self.must_wait(arrival, half)) {
            return Disposition::Hold(half.place());
        }
        self.read_association(arrival, half, from, out)
    }

    #[inline(never)]
    fn must_wait(&mut self, arrival: &sctp::Arrival<'_>, half: Half) -> bool {
        let is_behind =
            self.transport.association(half.place()).is_some_and(|association| association.is_held);
        // A frame that waits behind another asks for its records meanwhile.
        let is_ready = self.transport.is_ready(arrival, half, &mut self.ue, &mut self.records);
        is_behind || !is_ready && self.records.policy.enrich.wait_us != 0 && !arrival.reassembled
    }

    #[inline(always)]
    fn read_association(
        &mut self,
        arrival: &sctp::Arrival<'_>,
        half: Option<Half>,
        from: Passage,
        out: &mut Output<F>,
    ) -> Disposition {
        let mark = self.records.outboxes.reporter.decisions;
        self.transport.read(arrival, half, &mut self.ue, &mut self.records);
        if self.records.outboxes.reporter.is_watched()
            && self.records.outboxes.reporter.decisions == mark
        {
            self.pass(from, Reason::NotOfInterest);
        }
        let is_replaced = self.send_grown(arrival.frame, from.side, out);
        if is_replaced { Disposition::Replaced } else { Disposition::Bypass }
    }

    #[inline(never)]
    fn hold(&mut self, frame: F, place: u32, from: Passage, out: &mut Output<F>) {
        let deadline = self.records.now
            + Stamp::from(self.records.policy.enrich.wait_us) * 1000
            + 2 * self.sleep;
        self.held.frames.push_back(HeldFrame { frame, from, place, deadline });
        self.set_held(place, true);
        if self.held.is_full() {
            self.release_held(Stamp::MAX, out);
        }
    }

    fn set_held(&mut self, place: u32, is_held: bool) {
        if let Some(association) = self.transport.association(place) {
            association.is_held = is_held;
        }
    }

    /// Reads and sends on the frames that need wait no longer, or whose deadline is not after `now`.
    #[inline(never)]
    pub fn release_held(&mut self, now: Stamp, out: &mut Output<F>) {
        self.held.has_news = false;
        (0..self.held.frames.len()).for_each(|at| self.set_held(self.held.frames[at].place, false));
        let mut buffer = std::mem::take(&mut self.buffers[0]);
        for _ in 0..self.held.frames.len() {
            let Some(held) = self.held.frames.pop_front() else { break };
            let is_behind = self
                .transport
                .association(held.place)
                .is_some_and(|association| association.is_held);
            match (!is_behind)
                .then(|| {
                    self.read_held(
                        flat(&held.frame, &mut buffer),
                        held.from,
                        now >= held.deadline,
                        out,
                    )
                })
                .flatten()
            {
                Some(Disposition::Bypass) if !held.from.is_reassembled => {
                    out.onward(held.from.side).push(held.frame)
                }
                Some(_) => out.spent.push(held.frame),
                None => {
                    self.set_held(held.place, true);
                    self.held.frames.push_back(held);
                }
            }
        }
        self.buffers[0] = buffer;
    }

    /// None if it is to wait on.
    fn read_held(
        &mut self,
        frame: &[u8],
        from: Passage,
        is_overdue: bool,
        out: &mut Output<F>,
    ) -> Option<Disposition> {
        let Some((packet, sctp)) =
            Packet::parse(frame).and_then(|packet| Some((packet, Sctp::parse(packet.payload)?)))
        else {
            return Some(Disposition::Bypass);
        };
        let arrival = &sctp::Arrival {
            frame,
            packet: &packet,
            sctp,
            side: from.side,
            number: from.number,
            reassembled: from.is_reassembled,
        };
        let half = self.transport.find(arrival).or_else(|| self.transport.search(arrival));
        if half.is_some_and(|half| {
            !self.transport.is_ready(arrival, half, &mut self.ue, &mut self.records)
        }) {
            is_overdue.then(|| self.count(Counter::HoldTimeouts))?;
        }
        Some(self.read_association(arrival, half, from, out))
    }

    /// A fragment goes on at once. Its datagram is only learned from.
    fn read_fragment(
        &mut self,
        packet: &Packet<'_>,
        fragment: Fragment,
        from: Passage,
        out: &mut Output<F>,
    ) -> Disposition {
        let (is_sctp, outboxes) = (packet.protocol == ip::SCTP, &self.records.outboxes);
        let holder = if is_sctp && !from.is_steered {
            worker_by_addresses(packet, &outboxes.seed, outboxes.workers())
        } else {
            outboxes.me
        };
        if holder != outboxes.me && self.has_room_for(holder) {
            return Disposition::Steer(holder);
        }
        let mut whole = std::mem::take(&mut self.buffers[1]);
        if !(self.trusts_checksums || packet.header_is_intact()) {
            self.pass(from, Reason::BadChecksum);
        } else if self.datagrams.add(packet, fragment, from.side, self.records.now, &mut whole) {
            let from = Passage { is_steered: false, is_reassembled: true, ..from };
            if let disposition @ (Disposition::Steer(_) | Disposition::Hold(_)) =
                self.read(&whole, [false; 2], from, out)
            {
                match F::make(&mut out.pool, &whole, &[]) {
                    Some(frame) => self.dispose(frame, disposition, from, out),
                    None => self.count(Counter::NoBuffer),
                }
            }
        } else {
            self.pass(from, Reason::Fragmented);
        }
        self.buffers[1] = whole;
        if is_sctp { Disposition::Bypass } else { Disposition::Forward }
    }
}

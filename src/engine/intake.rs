//! Sorts each frame: to Gb, to SCTP, to another worker, or straight on.

use super::frame::flat;
use super::gb::{self, Request};
use super::post::Steered;
use super::reassembly::Piece;
use super::sctp::{self, Lead, worker_by_addresses};
use super::{Counter, Detail, Engine, Frame, Output, Side};
use crate::cache::{Cause, Origin};
use crate::types::Reason;
use crate::wire::bssgp::Pdu;
use crate::wire::ip::{self, Fragment, Packet};
use crate::wire::{sctp::Sctp, udp::Datagram};

/// What becomes of a frame.
enum Fate {
    Forward,
    /// Forward it at once: it is of no flow that a Gb request could be of.
    Bypass,
    Answer(Request),
    Steer(usize),
    /// New frames have gone on in its place.
    Replaced,
}

/// How a frame came to this worker.
#[derive(Clone, Copy)]
pub(super) struct Passage {
    pub side: Side,
    pub number: u64,
    pub steered: bool,
    pub reassembled: bool,
}

impl<F: Frame> Engine<F> {
    #[inline(always)]
    pub(super) fn onward<'a>(&'a mut self, side: Side, out: &'a mut Output<F>) -> &'a mut Vec<F> {
        if side == Side::Core { &mut out.to_ran } else { self.gb.passing(out) }
    }

    #[inline(always)]
    pub(super) fn take_led(
        &mut self,
        frame: F,
        lead: Option<&Lead>,
        from: Passage,
        out: &mut Output<F>,
    ) {
        match lead {
            Some(lead) => self.take_sctp(frame, lead, from, out),
            None => self.take(frame, from, out),
        }
    }

    /// As [`Self::take`], for a frame whose first segment holds a whole SCTP packet.
    #[inline(never)]
    fn take_sctp(&mut self, frame: F, lead: &Lead, from: Passage, out: &mut Output<F>) {
        let verified = frame.sctp_is_verified(&out.pool);
        let fate = match &Packet::parse(frame.head()) {
            Some(packet) => self.read_sctp(packet, Some(lead), verified, from, out),
            None => Fate::Bypass,
        };
        self.dispose(frame, fate, from, out);
    }

    #[inline(never)]
    fn take(&mut self, frame: F, from: Passage, out: &mut Output<F>) {
        let mut buffer = std::mem::take(&mut self.buffers[0]);
        let verified = [frame.udp_is_verified(), frame.sctp_is_verified(&out.pool)];
        let fate = self.read(flat(&frame, &mut buffer), verified, from, out);
        self.buffers[0] = buffer;
        self.dispose(frame, fate, from, out);
    }

    #[inline(always)]
    fn dispose(&mut self, frame: F, fate: Fate, from: Passage, out: &mut Output<F>) {
        match fate {
            Fate::Steer(worker) => self.steer(worker, frame, from),
            Fate::Replaced => out.spent.push(frame),
            _ if from.reassembled => out.spent.push(frame),
            Fate::Forward => self.onward(from.side, out).push(frame),
            Fate::Bypass => out.onward(from.side).push(frame),
            Fate::Answer(request) => self.gb.stage(frame, request, &self.records),
        }
    }

    fn steer(
        &mut self,
        worker: usize,
        frame: F,
        Passage { side, number, reassembled, .. }: Passage,
    ) {
        self.count(Counter::Steered, 1);
        self.steered[worker].push(Steered { frame, side, number, reassembled });
    }

    /// `verified` is the port's word on the UDP and on the SCTP checksum.
    fn read(
        &mut self,
        frame: &[u8],
        verified: [bool; 2],
        from: Passage,
        out: &mut Output<F>,
    ) -> Fate {
        let Some(packet) = Packet::parse(frame) else {
            return self.pass(from, Reason::NotOfInterest);
        };
        match (packet.fragment, packet.protocol) {
            (Some(fragment), _)
                if !from.reassembled
                    && (packet.may_carry(ip::SCTP) || packet.may_carry(ip::UDP)) =>
            {
                self.read_fragment(&packet, fragment, from, out)
            }
            (None, ip::UDP) => self.read_udp(&packet, verified[0], from),
            (None, ip::SCTP) => self.read_sctp(&packet, None, verified[1], from, out),
            _ => self.pass(from, Reason::NotOfInterest),
        }
    }

    fn pass(&mut self, from: Passage, reason: Reason) -> Fate {
        self.count(Counter::BadChecksums, usize::from(reason == Reason::BadChecksum));
        if self.records.post.reporter.detail == Detail::Trace {
            let cause = Cause {
                frame: from.number,
                ..Cause::without_frame(Origin::Wire, self.records.now)
            };
            self.records.post.reporter.passed_frame(&cause, reason);
        }
        Fate::Forward
    }

    fn read_udp(&mut self, packet: &Packet<'_>, verified: bool, from: Passage) -> Fate {
        let datagram = Datagram::parse(packet).filter(|datagram| {
            self.gb.carries_ns(datagram.ports) && Pdu::is_of_interest(datagram.payload())
        });
        let Some(datagram) = datagram else {
            return self.pass(from, Reason::NotOfInterest);
        };
        if !(self.trusts_checksums
            || verified
            || packet.header_is_intact() && datagram.is_intact(packet))
        {
            return self.pass(from, Reason::BadChecksum);
        }
        let arrival = gb::Arrival {
            packet,
            ns: datagram.payload(),
            side: from.side,
            number: from.number,
            reassembled: from.reassembled,
        };
        self.gb.read(&arrival, &mut self.records).map_or(Fate::Forward, Fate::Answer)
    }

    /// The worker that a frame must go to, if that is another and has room. The error: it has none.
    fn elsewhere(
        &mut self,
        from: Passage,
        holder: impl FnOnce(&Self, usize) -> usize,
    ) -> Result<Option<usize>, ()> {
        let post = &self.records.post;
        let holder = (post.workers() > 1 && !from.steered).then(|| holder(self, post.workers()));
        match holder.filter(|&holder| holder != post.me) {
            Some(holder) if self.steered[holder].len() >= post.limit / 8 => {
                self.count(Counter::RingFull, 1);
                Err(())
            }
            holder => Ok(holder),
        }
    }

    #[inline(always)]
    fn read_sctp(
        &mut self,
        packet: &Packet<'_>,
        lead: Option<&Lead>,
        verified: bool,
        from: Passage,
        out: &mut Output<F>,
    ) -> Fate {
        let Some(sctp) = Sctp::parse(packet.payload) else {
            return self.pass(from, Reason::Malformed);
        };
        let elsewhere =
            self.elsewhere(from, |engine, workers| engine.transport.holder(packet, &sctp, workers));
        if let Ok(Some(worker)) = elsewhere {
            return Fate::Steer(worker);
        }
        if !(self.trusts_checksums || packet.header_is_intact() && (verified || sctp.is_intact())) {
            self.pass(from, Reason::BadChecksum);
            return Fate::Bypass;
        }
        let arrival = sctp::Arrival {
            packet,
            sctp,
            lead,
            side: from.side,
            number: from.number,
            reassembled: from.reassembled,
        };
        let mark = self.records.post.reporter.decisions;
        match elsewhere {
            Ok(_) => self.transport.read(&arrival, &self.scopes, &mut self.records),
            Err(()) => self.transport.read_deletions(&arrival, &self.scopes, &mut self.records),
        }
        if self.records.post.reporter.is_watched() && self.records.post.reporter.decisions == mark {
            self.pass(from, Reason::NotOfInterest);
        }
        if !self.transport.regrower.has_grown() {
            Fate::Bypass
        } else if self.transport.regrower.emit(packet, &sctp, from.side, out) {
            Fate::Replaced
        } else {
            self.count(Counter::NoBuffer, 1);
            Fate::Bypass
        }
    }

    /// A fragment goes on at once. Its datagram is joined from copies, and only learned from.
    fn read_fragment(
        &mut self,
        packet: &Packet<'_>,
        fragment: Fragment,
        from: Passage,
        out: &mut Output<F>,
    ) -> Fate {
        let seed = self.records.post.seed;
        let fate = if packet.protocol == ip::SCTP { Fate::Bypass } else { Fate::Forward };
        if packet.protocol == ip::SCTP
            && let Ok(Some(worker)) =
                self.elsewhere(from, |_, workers| worker_by_addresses(packet, &seed, workers))
        {
            return Fate::Steer(worker);
        }
        if !(self.trusts_checksums || packet.header_is_intact()) {
            self.pass(from, Reason::BadChecksum);
            return fate;
        }
        let names = packet
            .addresses()
            .into_iter()
            .flat_map(|address| [(address.0 >> 64) as u64, address.0 as u64]);
        let flow = names.chain([packet.vlans]).fold(
            u64::from(fragment.id) << 16 | u64::from(packet.protocol) << 8 | from.side as u64,
            |hash, name| seed.hash_pair(hash, name).0,
        );
        let span =
            [0, packet.payload.len() as u32].map(|offset| u32::from(fragment.offset) + offset);
        let piece = Piece {
            flow,
            span,
            begins: fragment.offset == 0,
            ends: !fragment.more,
            octets: packet.payload,
            label: (),
        };
        let whole = self.datagrams.add(piece, self.records.now);
        self.count_lost_datagrams();
        let Some(payload) = whole else {
            self.pass(from, Reason::Fragmented);
            return fate;
        };
        if payload.len() <= packet.datagram_room() {
            let mut whole = std::mem::take(&mut self.buffers[1]);
            whole.clear();
            packet.write_headers(payload.len(), None, &mut whole);
            whole.extend_from_slice(&payload);
            let from = Passage { steered: false, reassembled: true, ..from };
            if let Fate::Steer(worker) = self.read(&whole, [false; 2], from, out) {
                match F::make(&mut out.pool, &whole, &[]) {
                    Some(frame) => self.steer(worker, frame, from),
                    None => self.count(Counter::NoBuffer, 1),
                }
            }
            self.buffers[1] = whole;
        }
        self.datagrams.recycle(payload);
        fate
    }
}

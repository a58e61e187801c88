//! The receiver's half of RA-CAPABILITY-UPDATE: requests wait here for the burst's end, or their owner.
//!
//! A miss goes on to the SGSN in its flow's order, so the frames behind a request wait with it.

use super::audit;
use super::lookup::{Judge, WAITING_LIMIT, radio};
use crate::cache::{Cause, Hash, Origin, Peer, Probe, Shard};
use crate::config::Miss;
use crate::engine::counters::Counter;
use crate::engine::event::Outcome;
use crate::engine::frame::{Frame, Output, flat};
use crate::engine::mail::gb::{Answer, Query, Verdict};
use crate::engine::reporter::About;
use crate::engine::store::Records;
use crate::memory::{Line, widest};
use crate::types::{CAPABILITY_ROOM, Imsi, Key, Kind, Node, Prepared, Reason, Stamp, System};
use crate::wire::bssgp::{self, Ack, Pdu, PduType};
use crate::wire::ip::Packet;
use crate::wire::plain_request::{PlainRequest, answer_in_place};
use crate::wire::udp::Datagram;
use std::{collections::VecDeque, mem::take};

/// How long a request waits for another worker.
const WAITING_TIMEOUT: Stamp = 200_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    probe: Probe,
    /// The frame's, for events. 0 for a plain request, which nobody watched arrive.
    number: u64,
    /// Among the staged frames.
    place: u32,
    tag: u8,
    /// The offset of a plain request's IP header; 0 for any other form.
    ip: u8,
    is_answered: bool,
}

impl Request {
    #[inline(always)]
    pub fn plain(key: Key, sgsn: Node, hash: Hash, request: &PlainRequest<'_>, place: u32) -> Self {
        Self { place, ip: request.ip, ..Self::general(key, sgsn, hash, request.tag(), 0) }
    }

    #[inline(always)]
    pub fn general(key: Key, sgsn: Node, hash: Hash, tag: u8, number: u64) -> Self {
        Self {
            probe: Probe::new(key, hash, sgsn),
            number,
            place: 0,
            tag,
            ip: 0,
            is_answered: false,
        }
    }

    #[inline(always)]
    pub fn hash(&self) -> Hash {
        self.probe.hash
    }

    #[inline(always)]
    fn key(&self) -> Key {
        self.probe.key()
    }

    #[inline(always)]
    fn query(&self, ticket: u32, overheard: bool) -> Query {
        let key = self.key();
        Query {
            tlli: key.id() as u32,
            node: key.node,
            sgsn: self.probe.fallback,
            ticket,
            tag: self.tag,
            overheard,
        }
    }
}

struct Waiting<F> {
    /// None once it has been answered.
    frame: Option<F>,
    /// None if the frame only keeps its place.
    request: Option<Request>,
    since: Stamp,
}

pub struct Requests<F> {
    /// The burst's frames from the RAN since its first request.
    staged: Vec<F>,
    /// The requests among them for this worker's keys, and those for other workers'.
    own: Vec<Request>,
    foreign: Vec<Request>,
    /// Frames since the oldest request that another worker is looking up.
    waiting: VecDeque<Waiting<F>>,
    first_ticket: u32,
    /// Whether the SGSN also sees the requests that are answered, as in a capture.
    pub overheard: bool,
    buffers: [Vec<u8>; 3],
}

impl<F: Frame> Requests<F> {
    pub fn new(overheard: bool) -> Self {
        Self {
            staged: Vec::with_capacity(256),
            own: Vec::with_capacity(256),
            foreign: Vec::with_capacity(256),
            waiting: VecDeque::with_capacity(WAITING_LIMIT),
            first_ticket: 0,
            overheard,
            buffers: Default::default(),
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.staged.len() + self.waiting.len()
    }

    pub fn stage(&mut self, frame: F, request: Request, records: &Records) {
        self.enter(request, 0, records);
        self.staged.push(frame);
    }

    /// Enters the request of a frame that is to be [`Self::staged`], after `before` others.
    #[inline(always)]
    pub fn enter(&mut self, request: Request, before: usize, records: &Records) {
        let (place, outboxes) = ((self.staged.len() + before) as u32, &records.outboxes);
        let requests = if outboxes.workers() == 1 {
            &mut self.own
        } else {
            let is_own = request.hash().owner(outboxes.workers()) == outboxes.me;
            std::hint::select_unpredictable(is_own, &mut self.own, &mut self.foreign)
        };
        requests.push(Request { place, ..request });
    }

    /// For entering many: the place of the frame after `before` others, and the lists of this
    /// worker's requests and of the others'.
    #[inline(always)]
    pub fn lists(&mut self, before: usize) -> (u32, [&mut Vec<Request>; 2]) {
        ((self.staged.len() + before) as u32, [&mut self.own, &mut self.foreign])
    }

    /// Where the frames of entered requests go.
    #[inline(always)]
    pub fn staged(&mut self) -> &mut Vec<F> {
        &mut self.staged
    }

    /// Where a frame from the RAN goes on, behind any request before it.
    #[inline(always)]
    pub fn passing<'a>(&'a mut self, out: &'a mut Output<F>) -> &'a mut Vec<F> {
        if self.len() == 0 { &mut out.to_core } else { &mut self.staged }
    }

    /// Answers the staged requests, and sends the frames on in the order in which they came.
    pub fn advance(&mut self, judge: &mut Judge<'_>, records: &mut Records, out: &mut Output<F>) {
        let (mut staged, mut own, mut foreign) =
            (take(&mut self.staged), take(&mut self.own), take(&mut self.foreign));
        let hits = widest(
            #[inline(always)]
            |_| answer_plainly(&records.shard, &mut own, &mut staged),
        );
        if hits == staged.len() as u64 {
            out.to_ran.append(&mut staged);
        }
        let (mut next_own, mut next_foreign) = (own.iter().peekable(), foreign.iter().peekable());
        for (frame, place) in staged.drain(..).zip(0..) {
            let is_here = |request: &&Request| request.place == place;
            if let Some(request) = next_own.next_if(is_here) {
                if request.is_answered {
                    out.to_ran.push(frame);
                } else {
                    self.look_up(frame, request, judge, records, out);
                }
            } else if let Some(&request) = next_foreign.next_if(is_here) {
                self.ask_owner(frame, request, records, out);
            } else {
                self.forward(frame, records, out);
            }
        }

        own.clear();
        foreign.clear();
        (self.staged, self.own, self.foreign) = (staged, own, foreign);
        records.outboxes.reporter.counters.count(System::Gprs, Outcome::Answered, None, hits);
        if !self.waiting.is_empty() {
            self.release(records.now.saturating_sub(WAITING_TIMEOUT), WAITING_LIMIT, records, out);
        }
    }

    #[inline(never)]
    fn look_up(
        &mut self,
        frame: F,
        request: &Request,
        judge: &mut Judge<'_>,
        records: &mut Records,
        out: &mut Output<F>,
    ) {
        let (verdict, found) = judge.judge(&request.query(0, self.overheard), records);
        if let Some(frame) = self.reply(frame, request, verdict, radio(&found), records, out) {
            self.forward(frame, records, out);
        }
    }

    #[inline]
    fn forward(&mut self, frame: F, records: &mut Records, out: &mut Output<F>) {
        if self.waiting.is_empty() {
            out.to_core.push(frame)
        } else {
            self.wait(frame, None, records, out)
        }
    }

    #[inline]
    fn wait(
        &mut self,
        frame: F,
        request: Option<Request>,
        records: &mut Records,
        out: &mut Output<F>,
    ) {
        if self.waiting.len() >= WAITING_LIMIT {
            self.release(0, WAITING_LIMIT - 1, records, out);
        }
        self.waiting.push_back(Waiting { frame: Some(frame), request, since: records.now });
    }

    #[inline]
    fn ask_owner(
        &mut self,
        frame: F,
        request: Request,
        records: &mut Records,
        out: &mut Output<F>,
    ) {
        let outboxes = &mut records.outboxes;
        let queries =
            &mut outboxes.by_worker[request.hash().owner(outboxes.by_worker.len())].queries;
        if queries.len() < outboxes.limit {
            queries.push(
                request.query(
                    self.first_ticket.wrapping_add(self.waiting.len() as u32),
                    self.overheard,
                ),
            );
            self.wait(frame, Some(request), records, out);
        } else {
            report_overload(records, &request, None, Counter::RingFull);
            self.forward(frame, records, out);
        }
    }

    /// Takes an owner's answers. `octets` holds their capabilities.
    pub fn take_answers(
        &mut self,
        answers: &mut Vec<Answer>,
        octets: &mut Vec<u8>,
        records: &mut Records,
        out: &mut Output<F>,
    ) {
        Line::each(answers).chain(Line::each(octets)).for_each(Line::load);
        octets.extend_from_slice(&[0; CAPABILITY_ROOM]);
        let (mut at, mut hits) = (0, 0);
        for Answer { ticket, verdict, len, sum } in answers.drain(..) {
            let rest = &octets[at..];
            at += usize::from(len);
            let place = ticket.wrapping_sub(self.first_ticket) as usize;
            let Some((request, mut frame)) = self
                .waiting
                .get_mut(place)
                .and_then(|waiting| Some((waiting.request.take()?, waiting.frame.take()?)))
            else {
                continue;
            };
            let capability = &rest[..len.into()];
            let prepared = rest.first_chunk().filter(|room| {
                request.ip != 0 && verdict.miss.is_none() && capability.len() <= room.len()
            });
            let plain = verdict.imsi.zip(prepared.map(|octets| Prepared { octets, len, sum }));
            if plain.is_some_and(|(imsi, capability)| {
                frame.rewrite(|room| answer_in_place(room, request.ip, imsi, capability))
            }) {
                out.to_ran.push(frame);
                hits += 1;
            } else {
                self.waiting[place].frame =
                    self.reply(frame, &request, verdict, capability, records, out);
            }
        }
        octets.clear();
        records.outboxes.reporter.counters.count(System::Gprs, Outcome::Answered, None, hits);
        self.release(0, WAITING_LIMIT, records, out);
    }

    /// Forwards every frame that still waits.
    pub fn give_up(&mut self, judge: &mut Judge<'_>, records: &mut Records, out: &mut Output<F>) {
        self.advance(judge, records, out);
        self.release(0, 0, records, out);
    }

    /// Lets frames go from the front, up to a request that may still be answered.
    fn release(&mut self, overdue: Stamp, most: usize, records: &mut Records, out: &mut Output<F>) {
        loop {
            let crowded = self.waiting.len() > most;
            let Some(waiting) = self.waiting.pop_front_if(|waiting| {
                waiting.request.is_none() || waiting.since < overdue || crowded
            }) else {
                return;
            };
            self.first_ticket = self.first_ticket.wrapping_add(1);
            if let Some(request) = waiting.request {
                report_overload(records, &request, None, Counter::HoldTimeouts);
            }
            out.to_core.extend(waiting.frame);
        }
    }

    /// Answers a request of any form. Gives the frame back if it is to go on to the SGSN.
    fn reply(
        &mut self,
        mut frame: F,
        request: &Request,
        verdict: Verdict,
        capability: &[u8],
        records: &mut Records,
        out: &mut Output<F>,
    ) -> Option<F> {
        if records.outboxes.reporter.observations.is_some()
            && let Some(packet) = Packet::parse(flat(&frame, &mut self.buffers[0]))
        {
            audit::request(records, &packet, request.number, verdict.imsi, verdict.miss);
        }
        if !records.inline {
            report(
                records,
                request,
                Outcome::Skipped,
                Verdict { miss: Some(Reason::Disabled), ..verdict },
                &[],
            );
            return Some(frame);
        }
        if verdict.miss.is_some() && records.policy.gb.miss == Miss::Forward {
            report(records, request, Outcome::Skipped, verdict, &[]);
            return Some(frame);
        }
        let cause = verdict.cause();
        // TS 48.018 7.2 gives the IMSI with "OK" alone; the note to table 10.7 also with cause 2.
        let imsi = verdict.imsi.filter(|_| {
            cause == bssgp::Cause::Ok
                || cause == bssgp::Cause::NoCapability && records.policy.gb.imsi_with_no_capability
        });
        let [whole, ns, reply] = &mut self.buffers;
        ns.clear();
        reply.clear();
        let written = Packet::parse(flat(&frame, whole)).and_then(|packet| {
            let datagram = Datagram::parse(&packet)?;
            let Pdu { bvci, tlli, .. } = Pdu::parse(datagram.payload())?;
            Ack {
                bvci,
                tlli,
                tag: request.tag,
                imsi,
                cause,
                capability: verdict.miss.is_none().then_some(capability),
            }
            .write(ns);
            datagram.write_reply(&packet, ns, reply);
            Some(())
        });
        if written.is_some()
            && frame.rewrite(|room| {
                room.get_mut(..reply.len())
                    .map(|room| room.copy_from_slice(reply))
                    .map(|()| reply.len())
            })
        {
            out.to_ran.push(frame);
        } else if let Some(made) = written.and_then(|()| F::make(&mut out.pool, reply, &[])) {
            out.to_ran.push(made);
            out.spent.push(frame);
        } else {
            report_overload(records, request, verdict.imsi, Counter::NoBuffer);
            return Some(frame);
        }
        report(records, request, Outcome::Answered, verdict, capability);
        None
    }
}

/// Answers in place each request that needs no more than that, and gives their number.
#[inline(always)]
fn answer_plainly<F: Frame>(shard: &Shard, requests: &mut [Request], frames: &mut [F]) -> u64 {
    let mut hits = 0;
    shard.probe_each(
        requests,
        |request| &request.probe,
        #[inline(always)]
        |request, imsi, capability| {
            let (frame, ip) = (&mut frames[request.place as usize], request.ip);
            if ip != 0
                && frame.rewrite(
                    #[inline(always)]
                    |room| answer_in_place(room, ip, imsi, capability),
                )
            {
                request.is_answered = true;
                hits += 1;
            }
        },
    );
    hits
}

/// The request goes on to the SGSN because of the limit that `counter` names.
fn report_overload(records: &mut Records, request: &Request, imsi: Option<Imsi>, counter: Counter) {
    records.outboxes.reporter.counters[counter] += 1;
    report(records, request, Outcome::Skipped, Verdict { imsi, miss: Some(Reason::Overload) }, &[]);
}

fn report(
    records: &mut Records,
    request: &Request,
    outcome: Outcome,
    verdict: Verdict,
    capability: &[u8],
) {
    let message = PduType::Update { tag: request.tag }.name();
    let cause = Cause {
        stamp: records.now,
        origin: Origin::Wire,
        peer: Peer::CONTROL,
        frame: request.number,
        message,
    };
    let about = About {
        system: System::Gprs,
        phone: Default::default(),
        cause: &cause,
        imsi: verdict.imsi,
        temporary: Some(request.key()),
    };
    records.outboxes.reporter.report(
        about,
        outcome,
        verdict.miss,
        verdict.miss.is_none().then_some((Kind::Gprs, Some(capability))),
    );
}

//! The receiver's half of RA-CAPABILITY-UPDATE: requests wait here for the burst's end, or their owner.
//!
//! A miss goes on to the SGSN in its flow's order, so the frames behind a request wait with it.

use super::audit;
use super::lookup::{Judge, radio};
use super::request::{Request, RequestList};
use super::waiting::{WAITING_LIMIT, Waiting};
use crate::cache::{Cause, Origin, Peer, Shard};
use crate::config::Miss;
use crate::engine::counters::Counter;
use crate::engine::event::Outcome;
use crate::engine::frame::{Frame, Output, flat};
use crate::engine::mail::gb::{Answer, Verdict};
use crate::engine::reporter::About;
use crate::engine::store::Records;
use crate::memory::{Line, widest};
use crate::types::{CAPABILITY_ROOM, Imsi, Kind, Prepared, Reason, Stamp, System};
use crate::wire::bssgp::{self, Ack, Pdu, PduType};
use crate::wire::ip::Packet;
use crate::wire::plain_request::answer_in_place;
use crate::wire::udp::Datagram;
use std::{hint::select_unpredictable, mem::take};

/// How long a request waits for another worker.
const WAITING_TIMEOUT: Stamp = 200_000_000;

pub struct Requests<F> {
    /// The burst's frames from the RAN since its first request.
    staged: Vec<F>,
    /// The requests among them. At the burst's end, those for other workers' keys go to `foreign`.
    entered: RequestList,
    foreign: RequestList,
    /// Where the staged frames gather that are not answered at once.
    rest: Vec<F>,
    waiting: Waiting<F>,
    /// Whether the SGSN also sees the requests that are answered, as in a capture.
    pub overheard: bool,
    buffers: [Vec<u8>; 3],
}

impl<F: Frame> Requests<F> {
    pub fn new(overheard: bool) -> Self {
        Self {
            staged: Vec::with_capacity(256),
            entered: RequestList::with_room(256),
            foreign: RequestList::with_room(256),
            rest: Vec::with_capacity(256),
            waiting: Waiting::new(),
            overheard,
            buffers: Default::default(),
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.staged.len() + self.waiting.len()
    }

    pub fn stage(&mut self, frame: F, request: Request) {
        self.entered.push(Request { place: self.staged.len() as u32, ..request });
        self.staged.push(frame);
    }

    /// For the requests of frames that are to be [`Self::staged`]: the first one's place, and their list.
    #[inline(always)]
    pub fn list(&mut self) -> (u32, &mut RequestList) {
        (self.staged.len() as u32, &mut self.entered)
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
        if !self.staged.is_empty() {
            self.take_staged(judge, records, out);
        }
        if !self.waiting.is_empty() {
            self.release(records.now.saturating_sub(WAITING_TIMEOUT), WAITING_LIMIT, records, out);
        }
    }

    fn take_staged(&mut self, judge: &mut Judge<'_>, records: &mut Records, out: &mut Output<F>) {
        let outboxes = &mut records.outboxes;
        if outboxes.workers() > 1 {
            self.entered.split_off_foreign(outboxes.me, outboxes.workers(), &mut self.foreign);
        }
        let own = self.entered.requests();
        let hits = answer_plainly(&records.shard, own, &mut self.staged);
        outboxes.reporter.counters.count(System::Gprs, Outcome::Answered, None, hits as u64);
        if hits == self.staged.len() {
            out.to_ran.append(&mut self.staged);
        } else {
            if hits == own.len() {
                self.send_answers(out);
            }
            self.take_rest(judge, records, out);
        }

        self.entered.clear();
        self.foreign.clear();
    }

    /// Where every request for an own key is answered: sends those frames, with no branch on a frame's kind.
    #[inline(never)]
    fn send_answers(&mut self, out: &mut Output<F>) {
        let (answered, mut next) = (&*self.entered.requests(), 0);
        for (place, frame) in self.staged.drain(..).enumerate() {
            let is_answer = answered.get(next).is_some_and(|request| request.place == place as u32);
            next += usize::from(is_answer);
            select_unpredictable(is_answer, &mut out.to_ran, &mut self.rest).push(frame);
        }
        std::mem::swap(&mut self.staged, &mut self.rest);
        self.entered.clear();
    }

    /// Takes the frames that are still staged, one by one.
    #[inline(never)]
    fn take_rest(&mut self, judge: &mut Judge<'_>, records: &mut Records, out: &mut Output<F>) {
        if self.entered.requests().is_empty()
            && self.foreign.requests().is_empty()
            && self.waiting.is_empty()
        {
            return out.to_core.append(&mut self.staged);
        }
        let (mut staged, mut entered, mut others) =
            (take(&mut self.staged), take(&mut self.entered), take(&mut self.foreign));
        let (mut own, mut foreign) = (&*entered.requests(), &*others.requests());
        // Among the frames that are no own requests.
        let mut other_place = 0;
        for (frame, place) in staged.drain(..).zip(0..) {
            if let [request, rest @ ..] = own
                && request.place == place
            {
                own = rest;
                if request.is_answered {
                    out.to_ran.push(frame);
                } else {
                    self.look_up(frame, request, judge, records, out);
                }
                continue;
            }
            if let [request, rest @ ..] = foreign
                && request.place == other_place
            {
                foreign = rest;
                self.ask_owner(frame, request, records, out);
            } else {
                self.forward(frame, records, out);
            }
            other_place += 1;
        }
        (self.staged, self.entered, self.foreign) = (staged, entered, others);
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

    #[inline(always)]
    fn forward(&mut self, frame: F, records: &mut Records, out: &mut Output<F>) {
        if self.waiting.is_empty() {
            out.to_core.push(frame)
        } else {
            self.make_room(records, out);
            self.waiting.push(frame, None, records.now);
        }
    }

    #[inline(always)]
    fn make_room(&mut self, records: &mut Records, out: &mut Output<F>) {
        if self.waiting.len() >= WAITING_LIMIT {
            self.release(0, WAITING_LIMIT - 1, records, out);
        }
    }

    #[inline(always)]
    fn ask_owner(
        &mut self,
        frame: F,
        request: &Request,
        records: &mut Records,
        out: &mut Output<F>,
    ) {
        self.make_room(records, out);
        let outboxes = &mut records.outboxes;
        let queries =
            &mut outboxes.by_worker[request.probe.hash.owner(outboxes.by_worker.len())].queries;
        if queries.len() < outboxes.limit {
            let ticket = self.waiting.push(frame, Some(*request), records.now);
            queries.push(request.query(ticket, self.overheard));
        } else {
            report_overload(records, request, None, Counter::RingFull);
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
        let (mut rest, mut capabilities) = (&answers[..], &octets[..]);
        let mut hits = 0;
        loop {
            let (waiting, to_ran) = (&mut self.waiting, &mut out.to_ran);
            let (count, len) = widest(
                #[inline(always)]
                move |_| take_plain_answers(rest, capabilities, waiting, to_ran),
            );
            hits += count as u64;
            let [answer, later @ ..] = &rest[count..] else { break };
            let (capability, others) = capabilities[len..].split_at(answer.len.into());
            self.take_answer(answer, capability, records, out);
            (rest, capabilities) = (later, others);
        }
        answers.clear();
        octets.clear();
        records.outboxes.reporter.counters.count(System::Gprs, Outcome::Answered, None, hits);
        self.waiting.release(&mut out.to_core);
    }

    fn take_answer(
        &mut self,
        answer: &Answer,
        capability: &[u8],
        records: &mut Records,
        out: &mut Output<F>,
    ) {
        let Some(slot) = self.waiting.get(answer.ticket) else { return };
        let Some(request) = slot.request.take() else { return };
        let Some(frame) = slot.frame.take() else { return };
        let unanswered = self.reply(frame, &request, answer.verdict, capability, records, out);
        if let Some(slot) = self.waiting.get(answer.ticket) {
            slot.frame = unanswered;
        }
    }

    /// Forwards every frame that still waits.
    pub fn give_up(&mut self, judge: &mut Judge<'_>, records: &mut Records, out: &mut Output<F>) {
        self.advance(judge, records, out);
        self.release(0, 0, records, out);
    }

    /// Lets frames go from the front, up to a request that may still be answered.
    #[inline(never)]
    fn release(&mut self, overdue: Stamp, most: usize, records: &mut Records, out: &mut Output<F>) {
        loop {
            self.waiting.release(&mut out.to_core);
            let is_crowded = self.waiting.len() > most;
            let first = self.waiting.first().filter(|first| first.since < overdue || is_crowded);
            let Some(request) = first.and_then(|first| first.request.take()) else { return };
            report_overload(records, &request, None, Counter::HoldTimeouts);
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
#[inline(never)]
fn answer_plainly<F: Frame>(shard: &Shard, requests: &mut [Request], frames: &mut [F]) -> usize {
    widest(
        #[inline(always)]
        move |wide| {
            let mut hits = 0;
            shard.probe_each(
                wide,
                requests,
                |request| &request.probe,
                #[inline(always)]
                |request, imsi, capability| {
                    if answer(&mut frames[request.place as usize], request, imsi, capability) {
                        request.is_answered = true;
                        hits += 1;
                    }
                },
            );
            hits
        },
    )
}

/// Answers in place as long as an owner's answers need no more than that. Gives their number, and
/// the octets of their capabilities.
#[inline(always)]
fn take_plain_answers<F: Frame>(
    answers: &[Answer],
    capabilities: &[u8],
    waiting: &mut Waiting<F>,
    to_ran: &mut Vec<F>,
) -> (usize, usize) {
    let mut at = 0;
    for (count, Answer { ticket, verdict, len, sum }) in answers.iter().enumerate() {
        if let Verdict { imsi: Some(imsi), miss: None } = *verdict
            && usize::from(*len) <= CAPABILITY_ROOM
            && let Some(octets) = capabilities[at..].first_chunk()
            && let Some(slot) = waiting.get(*ticket)
            && let (Some(frame), Some(request)) = (&mut slot.frame, &slot.request)
            && answer(frame, request, imsi, Prepared { octets, len, sum })
        {
            slot.request = None;
            if let Some(frame) = slot.frame.take() {
                to_ran.push(frame);
            }
            at += usize::from(*len);
        } else {
            return (count, at);
        }
    }
    (answers.len(), at)
}

/// Answers a plain request in its own frame. False, with that unchanged, if it cannot.
#[inline(always)]
fn answer(frame: &mut impl Frame, request: &Request, imsi: Imsi, capability: Prepared<'_>) -> bool {
    request.ip != 0
        && frame.rewrite(
            #[inline(always)]
            |room| answer_in_place(room, request.ip, imsi, capability),
        )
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
        temporary: Some(request.probe.key()),
    };
    records.outboxes.reporter.report(
        about,
        outcome,
        verdict.miss,
        verdict.miss.is_none().then_some((Kind::Gprs, Some(capability))),
    );
}

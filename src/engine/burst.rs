//! Goes through a burst: runs of like frames take a short way, and the rest go in one by one.

use super::intake::Passage;
use super::post::Steered;
use super::{Engine, Frame, Output, Side};
use crate::wire::ip::{self, Packet};
use crate::wire::plain_request::plain_udp_ports;
use crate::wire::udp::Datagram;
use std::vec::Drain;

#[inline(always)]
fn is_sctp(frame: &[u8]) -> bool {
    Packet::parse(frame).is_some_and(|packet| packet.protocol == ip::SCTP)
}

impl<F: Frame> Engine<F> {
    /// Takes in a burst from one side, and leaves `frames` empty.
    #[inline]
    pub fn receive(&mut self, side: Side, frames: &mut Vec<F>, out: &mut Output<F>) {
        let unwatched = !self.records.post.reporter.is_watched();
        let answers_plainly = side == Side::Ran && unwatched && !self.is_replay;
        // The leads start with the frame that was next when `led_from` frames were left.
        let (mut leads, mut led_from) = (std::mem::take(&mut self.leads), frames.len());
        leads.clear();
        let mut frames = frames.drain(..);
        while let [next, rest @ ..] = frames.as_slice() {
            let mut lead = leads.get(led_from - frames.len());
            if !matches!(lead, Some(Some(_))) {
                if unwatched && self.is_plain_other(next) {
                    self.pass_plain_others(&mut frames, side, out);
                    continue;
                }
                if unwatched && self.is_of_no_interest(next.head()) && next.is_contiguous() {
                    self.number = self.number.wrapping_add(1);
                    self.onward(side, out).extend(frames.next());
                    continue;
                }
                if lead.is_none() && !rest.is_empty() && is_sctp(next.head()) {
                    let heads = frames.as_slice().iter().map(F::head);
                    self.transport.preload(heads, &self.records, &mut leads);
                    (lead, led_from) = (leads.first(), frames.len());
                } else if answers_plainly
                    && let count @ 1.. =
                        self.gb.take_plain_requests(&mut frames, self.number, &self.records)
                {
                    self.number = self.number.wrapping_add(count as u64);
                    continue;
                }
            }
            let Some(frame) = frames.next() else { break };
            self.number = self.number.wrapping_add(1);
            let from = Passage { side, number: self.number, steered: false, reassembled: false };
            self.take_led(frame, lead.and_then(Option::as_ref), from, out);
        }
        self.leads = leads;
    }

    /// Takes in the frames that another worker has sent, and leaves `frames` empty.
    pub(super) fn take_steered(&mut self, frames: &mut Vec<Steered<F>>, out: &mut Output<F>) {
        let (mut leads, mut frames) = (std::mem::take(&mut self.leads), frames.drain(..));
        while frames.len() > 0 {
            let heads = frames.as_slice().iter().map(|steered| steered.frame.head());
            self.transport.preload(heads, &self.records, &mut leads);
            for (lead, Steered { frame, side, number, reassembled }) in
                leads.iter().zip(&mut frames)
            {
                let from = Passage { side, number, steered: true, reassembled };
                self.take_led(frame, lead.as_ref(), from, out);
            }
        }
        self.leads = leads;
    }

    /// Whether it is plain UDP, and not Gb.
    #[inline(always)]
    fn is_plain_other(&self, frame: &F) -> bool {
        plain_udp_ports(frame.head()).is_some_and(|ports| !self.gb.carries_ns(ports))
    }

    /// Forwards the run of such frames at the front in one move.
    #[inline(never)]
    fn pass_plain_others(&mut self, frames: &mut Drain<'_, F>, side: Side, out: &mut Output<F>) {
        let count = frames.as_slice().iter().take_while(|frame| self.is_plain_other(frame)).count();
        self.number = self.number.wrapping_add(count as u64);
        self.onward(side, out).extend(frames.take(count));
    }

    #[inline(always)]
    fn is_of_no_interest(&self, frame: &[u8]) -> bool {
        Packet::parse(frame).is_none_or(|packet| match packet.protocol {
            _ if packet.fragment.is_some() => false,
            ip::UDP => {
                Datagram::parse(&packet).is_none_or(|datagram| !self.gb.carries_ns(datagram.ports))
            }
            protocol => protocol != ip::SCTP,
        })
    }
}

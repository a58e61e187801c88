//! The short way in for a run of Gb requests of the usual form.

use super::ports::Ports;
use super::reader::{answers_every_bss, refusal};
use super::requests::{Request, Requests};
use crate::engine::frame::Frame;
use crate::engine::scope::{Scopes, tlli_key};
use crate::engine::store::Records;
use crate::memory::{Wide, widest};
use crate::types::Node;
use crate::wire::plain_request::{Model, PlainRequest};
use std::vec::Drain;

/// Takes in a run of plain requests.
pub struct PlainRun<'a, F> {
    pub requests: &'a mut Requests<F>,
    pub ports: &'a Ports,
    pub scopes: &'a Scopes,
    pub records: &'a Records,
    /// The number of the frame before the run.
    pub number: u64,
}

impl<F: Frame> PlainRun<'_, F> {
    /// Stages the plain requests at the front, and gives their number.
    #[inline(never)]
    pub fn take(mut self, frames: &mut Drain<'_, F>) -> usize {
        let count = widest(
            #[inline(always)]
            |wide| self.enter_run(wide, frames.as_slice()),
        );
        self.requests.stage_entered(frames.take(count));
        count
    }

    /// Enters the requests at the front, and gives their number.
    #[inline(always)]
    fn enter_run(&mut self, wide: Option<Wide>, frames: &[F]) -> usize {
        let Some(head) = frames.first().map(F::head) else { return 0 };
        let Some(first) = PlainRequest::parse(head) else { return 0 };
        let sgsn = self.scopes.core(first.addresses()[1], first.vlans);
        let all_alike_pass =
            answers_every_bss(self.records) && self.ports.contains(first.ports()[1]);
        let (wide, model) = (wide.filter(|_| all_alike_pass), Model::new(head, first));
        for (index, frame) in frames.iter().enumerate() {
            if let Some(wide) = wide
                && let Some(request) = model.read(wide, frame.head())
            {
                self.enter_plain(&request, sgsn, index);
            } else if !self.enter_unlike(frame, index, (&first, sgsn)) {
                return index;
            }
        }
        frames.len()
    }

    /// Checks a frame in full, and enters its request. Most go to the same SGSN as the `first`.
    #[inline(never)]
    fn enter_unlike(&mut self, frame: &F, index: usize, first: (&PlainRequest<'_>, Node)) -> bool {
        let Some(request) = PlainRequest::parse(frame.head()) else { return false };
        let [bss, sgsn] = request.addresses();
        let passes = self.ports.carry_ns(request.ports())
            && (frame.udp_is_verified() || request.is_intact())
            && refusal(self.records, bss, false).is_none();
        if passes {
            let is_usual = (sgsn, request.vlans) == (first.0.addresses()[1], first.0.vlans);
            let sgsn = if is_usual { first.1 } else { self.scopes.core(sgsn, request.vlans) };
            self.enter_plain(&request, sgsn, index);
        }
        passes
    }

    /// `index` is the frame's place in its run.
    #[inline(always)]
    fn enter_plain(&mut self, request: &PlainRequest<'_>, sgsn: Node, index: usize) {
        let key = tlli_key(request.tlli(), sgsn, request.addresses()[0], request.bvci());
        let (hash, number) =
            (self.records.shard.hash(key), self.number.wrapping_add(index as u64 + 1));
        let request = Request::plain(key, hash, request.tag(), number, request.ip);
        self.requests.enter(request, index, self.records);
    }
}

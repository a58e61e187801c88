//! The short way in for a run of Gb requests of the usual form.

use super::gb::Request;
use super::scope::tlli_key;
use super::{Engine, Frame};
use crate::cache::{Key, Node, System};
use crate::memory::{LANES, Wide, widest};
use crate::wire::plain_request::{Model, PlainRequest};
use std::vec::Drain;

impl<F: Frame> Engine<F> {
    /// Stages the plain requests at the front. False if there is none.
    #[inline(never)]
    pub(super) fn take_plain_requests(&mut self, frames: &mut Drain<'_, F>) -> bool {
        let count = widest(
            #[inline(always)]
            |wide| self.enter_run(wide, frames.as_slice()),
        );
        self.number = self.number.wrapping_add(count as u64);
        self.requests.stage_entered(frames.take(count));
        count > 0
    }

    /// Enters the requests at the front, and gives their number.
    #[inline(always)]
    fn enter_run(&mut self, wide: Option<Wide>, frames: &[F]) -> usize {
        let Some(head) = frames.first().map(F::head) else { return 0 };
        let Some(first) = PlainRequest::parse(head) else { return 0 };
        let sgsn = self.scopes.core(first.addresses()[1], first.vlans);
        let all_alike_pass = self.records.answers_every_bss() && self.is_gb_port(first.ports()[1]);
        let (wide, model) = (wide.filter(|_| all_alike_pass), Model::new(head, &first));
        let mut count = 0;
        for frames in frames.chunks(LANES) {
            let before = count;
            if let (Some(wide), Some(frames)) = (wide, frames.first_chunk::<LANES>())
                && let Some(alike) = model.read(wide, |lane| frames[lane].head())
            {
                let (seed, number) = (self.records.post.seed, self.number_after(before));
                for (lane, (tlli, tag)) in alike.tllis.iter().zip(&alike.tags).enumerate() {
                    let key = Key::temporary(System::Gprs, (*tlli).into(), sgsn);
                    let (hash, number) = (seed.hash(key.id()), number.wrapping_add(lane as u64));
                    let request = Request::plain(key, hash, *tag as u8, number, first.ip);
                    self.requests.enter(request, before + lane, &self.records);
                }
                count += LANES;
            } else {
                count += self.enter_each(frames, before, (&first, sgsn));
            }
            if count < before + frames.len() {
                break;
            }
        }
        count
    }

    /// As [`Self::enter_run`], one frame at a time. Most go to the same SGSN as the `first` request.
    #[inline(never)]
    fn enter_each(
        &mut self,
        frames: &[F],
        before: usize,
        first: (&PlainRequest<'_>, Node),
    ) -> usize {
        let usual = (first.0.addresses()[1], first.0.vlans);
        let answers_all = self.records.answers_every_bss();
        for (index, frame) in frames.iter().enumerate() {
            let Some(request) = PlainRequest::parse(frame.head()) else { return index };
            let [bss, sgsn] = request.addresses();
            if !self.is_gb(request.ports())
                || !(frame.udp_is_verified() || request.is_intact())
                || !answers_all && self.records.refusal(bss, false).is_some()
            {
                return index;
            }
            let is_usual = (sgsn, request.vlans) == usual;
            let sgsn = if is_usual { first.1 } else { self.scopes.core(sgsn, request.vlans) };
            let key = tlli_key(request.tlli(), sgsn, bss, request.bvci());
            let (hash, number) = (self.records.shard.hash(key), self.number_after(before + index));
            let request = Request::plain(key, hash, request.tag(), number, request.ip);
            self.requests.enter(request, before + index, &self.records);
        }
        frames.len()
    }

    /// The number of the frame that comes after `count` more.
    #[inline(always)]
    fn number_after(&self, count: usize) -> u64 {
        self.number.wrapping_add(count as u64 + 1)
    }
}

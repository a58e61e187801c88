//! The short way in for a run of Gb requests of the usual form.

use super::paths::{KnownPaths, Nodes, Paths};
use super::ports::Ports;
use super::reader::Reader;
use super::requests::{Request, Requests};
use super::topology::Bvc;
use crate::cache::Seed;
use crate::engine::frame::Frame;
use crate::engine::scope::is_local;
use crate::engine::store::Records;
use crate::memory::{Wide, widest};
use crate::types::{Key, System};
use crate::wire::plain_request::PlainRequest;
use std::hint::select_unpredictable;

/// Takes in a run of plain requests.
pub struct PlainRun<'a, F> {
    pub requests: &'a mut Requests<F>,
    pub paths: &'a mut Paths,
    pub ports: &'a Ports,
    pub reader: &'a Reader,
    pub records: &'a Records,
}

impl<F: Frame> PlainRun<'_, F> {
    /// Enters the plain requests at the front, and gives their number.
    #[inline(never)]
    pub fn enter(mut self, frames: &[F]) -> usize {
        self.paths.follow(self.reader.topology.version());
        let mut count = 0;
        loop {
            count += self.enter_known(&frames[count..], count);
            match frames.get(count) {
                Some(frame) if self.enter_checked(frame, count) => count += 1,
                _ => return count,
            }
        }
    }

    /// As [`Self::enter`], as long as they are for local TLLIs and come by known paths.
    /// `before` is the number of frames of the run before these.
    #[inline(always)]
    fn enter_known(&mut self, frames: &[F], before: usize) -> usize {
        let (paths, outboxes) = (self.paths.view(), &self.records.outboxes);
        let (first, lists) = self.requests.lists(before);
        let [own, foreign] = lists;
        let (seed, me, workers) = (outboxes.seed, outboxes.me, outboxes.workers());
        if workers == 1 {
            widest(
                #[inline(always)]
                move |wide| {
                    read_known(wide, frames, first, paths, seed, |request| own.push(request))
                },
            )
        } else {
            widest(
                #[inline(always)]
                move |wide| {
                    read_known(wide, frames, first, paths, seed, |request| {
                        let is_own = request.hash().owner(workers) == me;
                        select_unpredictable(is_own, &mut *own, &mut *foreign).push(request);
                    })
                },
            )
        }
    }

    /// Checks a frame and its path in full, and enters its request.
    #[inline(never)]
    fn enter_checked(&mut self, frame: &F, index: usize) -> bool {
        let Some(request) = PlainRequest::parse(frame.head()) else { return false };
        let ([bss, sgsn], ports) = (request.addresses(), request.ports());
        let passes = request.is_of_a_cell()
            && self.ports.carry_ns(ports)
            && (frame.udp_is_verified() || request.is_intact())
            && self.reader.refusal(bss, self.records).is_none();
        if !passes {
            return false;
        }

        let bvc = Bvc { bss, port: ports[0], bvci: request.bvci() };
        let scope = self.reader.topology.scope(bvc, self.reader.endpoint(sgsn, request.vlans).node);
        let hash = self.paths.view().hash(request.path());
        if self.paths.view().get(hash).is_none() {
            self.paths.insert(hash, Nodes { area: scope.area, sgsn: scope.sgsn });
        }
        let key = scope.key(request.tlli(), bvc);
        let request = Request::plain(key, scope.sgsn, self.records.shard.hash(key), &request, 0);
        self.requests.enter(request, index, self.records);
        true
    }
}

/// `first` is the first frame's place among the staged ones.
#[inline(always)]
fn read_known<F: Frame>(
    wide: Option<Wide>,
    frames: &[F],
    first: u32,
    paths: KnownPaths<'_>,
    seed: Seed,
    mut enter: impl FnMut(Request),
) -> usize {
    let mut place = first;
    for frame in frames {
        let entered = PlainRequest::with_intact(
            wide,
            frame.head(),
            #[inline(always)]
            |request| {
                let nodes =
                    paths.get(paths.hash(request.path())).filter(|_| is_local(request.tlli()))?;
                let key = Key::temporary(System::Gprs, request.tlli().into(), nodes.area);
                enter(Request::plain(key, nodes.sgsn, seed.of_key(key), &request, place));
                Some(())
            },
        );
        if entered.is_none() {
            break;
        }
        place += 1;
    }
    (place - first) as usize
}

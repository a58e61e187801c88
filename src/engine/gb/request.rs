//! A RA-CAPABILITY-UPDATE that waits for its answer, and a burst's list of them.

use crate::cache::{Hash, Probe};
use crate::engine::mail::gb::Query;
use crate::types::{Key, Node, System};
use crate::wire::plain_request::PlainRequest;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub(super) probe: Probe,
    /// The frame's, for events. 0 for a plain request, which nobody watched arrive.
    pub(super) number: u64,
    /// Among the staged frames.
    pub(super) place: u32,
    pub(super) tag: u8,
    /// The offset of a plain request's IP header; 0 for any other form.
    pub(super) ip: u8,
    pub(super) is_answered: bool,
}

impl Request {
    #[inline(always)]
    pub(super) fn plain(probe: Probe, request: &PlainRequest<'_>, place: u32) -> Self {
        Self { place, ip: request.ip, ..Self::general(probe, request.tag(), 0) }
    }

    #[inline(always)]
    pub(super) fn general(probe: Probe, tag: u8, number: u64) -> Self {
        Self { probe, number, place: 0, tag, ip: 0, is_answered: false }
    }

    #[inline(always)]
    pub(super) fn query(&self, ticket: u32, overheard: bool) -> Query {
        Query { probe: self.probe, ticket, tag: self.tag, overheard, is_answered: false }
    }
}

/// Its places are made in advance, so that a loop fills them without checks.
#[derive(Default)]
pub struct RequestList {
    places: Vec<Request>,
    len: usize,
}

impl RequestList {
    pub fn with_room(count: usize) -> Self {
        let mut list = Self::default();
        list.grow(count);
        list
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        let nobody = Probe::new(Key::temporary(System::Gprs, 0, Node::ANY), Hash(0), Node::ANY);
        self.places.resize(len, Request::general(nobody, 0, 0));
    }

    /// Lets `fill` use the next `most` places, and keeps as many as it says.
    #[inline(always)]
    pub fn fill(&mut self, most: usize, fill: impl FnOnce(&mut [Request]) -> usize) -> usize {
        if self.places.len() < self.len + most {
            self.grow(self.len + most);
        }
        let count = fill(&mut self.places[self.len..][..most]);
        self.len += count;
        count
    }

    pub fn push(&mut self, request: Request) {
        self.fill(1, |room| {
            room[0] = request;
            1
        });
    }

    #[inline(always)]
    pub fn requests(&mut self) -> &mut [Request] {
        &mut self.places[..self.len]
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Moves the requests for other workers' keys to `foreign`. It takes no branch on a key.
    ///
    /// The place of one that moves then leaves out the requests that stay.
    pub fn split_off_foreign(&mut self, me: usize, workers: usize, foreign: &mut Self) {
        let requests = self.requests();
        let moved = foreign.fill(requests.len(), |room| {
            let mut kept = 0;
            for index in 0..requests.len() {
                let request = requests[index];
                (requests[kept], room[index - kept]) =
                    (request, Request { place: request.place - kept as u32, ..request });
                kept += usize::from(request.probe.hash.owner(workers) == me);
            }
            requests.len() - kept
        });
        self.len -= moved;
    }
}

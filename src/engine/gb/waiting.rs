//! The frames since the oldest request that another worker is looking up.

use super::request::Request;
use crate::types::Stamp;

/// The most frames that wait at one worker for the others. It is a power of two.
pub const WAITING_LIMIT: usize = 2048;

pub struct Slot<F> {
    /// None once it has been answered.
    pub frame: Option<F>,
    /// None if the frame only keeps its place.
    pub request: Option<Request>,
    pub since: Stamp,
}

/// A queue in which a frame's ticket names its slot. Slots outside the queue are empty.
pub struct Waiting<F> {
    slots: Box<[Slot<F>; WAITING_LIMIT]>,
    first_ticket: u32,
    next_ticket: u32,
}

impl<F> Waiting<F> {
    pub fn new() -> Self {
        let empty = |_| Slot { frame: None, request: None, since: 0 };
        let slots = Box::<[_]>::from_iter((0..WAITING_LIMIT).map(empty));
        let slots = slots.try_into().unwrap_or_else(|_| unreachable!());
        Self { slots, first_ticket: 0, next_ticket: 0 }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.next_ticket.wrapping_sub(self.first_ticket) as usize
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds a frame to a queue that is not full, and gives its ticket.
    #[inline(always)]
    pub fn push(&mut self, frame: F, request: Option<Request>, since: Stamp) -> u32 {
        debug_assert!(self.len() < WAITING_LIMIT);
        let ticket = self.next_ticket;
        self.slots[ticket as usize % WAITING_LIMIT] = Slot { frame: Some(frame), request, since };
        self.next_ticket = ticket.wrapping_add(1);
        ticket
    }

    /// None if the ticket's frame has left the queue.
    #[inline(always)]
    pub fn get(&mut self, ticket: u32) -> Option<&mut Slot<F>> {
        let is_queued = (ticket.wrapping_sub(self.first_ticket) as usize) < self.len();
        is_queued.then(|| &mut self.slots[ticket as usize % WAITING_LIMIT])
    }

    /// Sends frames from the front to `onward`, up to a request that still waits.
    #[inline(always)]
    pub fn release(&mut self, onward: &mut Vec<F>) {
        let (mut ticket, end) = (self.first_ticket, self.next_ticket);
        while let slot = &mut self.slots[ticket as usize % WAITING_LIMIT]
            && ticket != end
            && slot.request.is_none()
        {
            if slot.frame.is_some() {
                onward.extend(slot.frame.take());
            }
            ticket = ticket.wrapping_add(1);
        }
        self.first_ticket = ticket;
    }

    #[inline(always)]
    pub fn first(&mut self) -> Option<&mut Slot<F>> {
        self.get(self.first_ticket)
    }
}

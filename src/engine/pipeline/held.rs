//! SCTP frames that wait for another worker's reply, each with those behind it on its association.

use crate::engine::frame::Side;
use crate::types::Stamp;
use std::collections::VecDeque;

/// Beyond this many, all go on at once.
const MOST_HELD: usize = 1024;

/// How a frame came to this worker.
#[derive(Clone, Copy)]
pub struct Passage {
    pub side: Side,
    pub number: u64,
    pub is_steered: bool,
    /// It is a copy of a datagram whose fragments have gone on.
    pub is_reassembled: bool,
}

pub struct HeldFrame<F> {
    pub frame: F,
    pub from: Passage,
    /// That of its association.
    pub place: u32,
    pub deadline: Stamp,
}

pub struct Held<F> {
    pub frames: VecDeque<HeldFrame<F>>,
    /// Whether a reply may have come since they were last tried.
    pub has_news: bool,
}

impl<F> Held<F> {
    pub fn new() -> Self {
        Self { frames: VecDeque::with_capacity(2 * MOST_HELD), has_news: false }
    }

    pub fn is_full(&self) -> bool {
        self.frames.len() >= MOST_HELD
    }

    #[inline]
    pub fn is_due(&self, now: Stamp) -> bool {
        self.frames.front().is_some_and(|first| self.has_news || now >= first.deadline)
    }
}

//! What workers see on a port that its counters do not show, noted once a burst.

use super::health::Traffic;
use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The most broadcasts and multicasts that are noted between two readings.
const SAMPLES: usize = 256;

pub struct Sightings {
    unicast: AtomicBool,
    sending: AtomicBool,
    /// The hashes of group-addressed frames.
    broadcasts: CachePadded<ArrayQueue<u64>>,
}

impl Default for Sightings {
    fn default() -> Self {
        Self {
            unicast: false.into(),
            sending: false.into(),
            broadcasts: ArrayQueue::new(SAMPLES).into(),
        }
    }
}

/// Writes only once between readings, so that the workers' caches keep the line.
#[inline(always)]
fn raise(flag: &AtomicBool) {
    if !flag.load(Relaxed) {
        flag.store(true, Relaxed);
    }
}

impl Sightings {
    /// Looks at a burst as far as its first unicast frame.
    #[inline]
    pub fn received<'a>(&self, frames: impl Iterator<Item = &'a [u8]>) {
        for frame in frames {
            if frame.first().is_some_and(|octet| octet & 1 == 0) {
                return raise(&self.unicast);
            }
            self.note_broadcast(frame);
        }
    }

    #[cold]
    fn note_broadcast(&self, frame: &[u8]) {
        if !self.broadcasts.is_full() {
            let _ = self.broadcasts.push(foldhash::fast::FixedState::default().hash_one(frame));
        }
    }

    #[inline]
    pub fn sending(&self) {
        raise(&self.sending);
    }

    /// What was seen since the last call.
    pub fn take(&self) -> Traffic {
        Traffic {
            unicast: self.unicast.swap(false, Relaxed),
            sending: self.sending.swap(false, Relaxed),
            broadcasts: std::iter::from_fn(|| self.broadcasts.pop()).take(SAMPLES).collect(),
        }
    }
}

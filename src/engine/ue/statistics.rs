//! What all workers have seen of gateways and of phone models. A collision only makes the rules stricter.

use crate::cache::{Blob, fold};
use crate::memory::SharedWords;
use std::sync::atomic::{AtomicI8, Ordering::Relaxed};

const GATEWAYS: usize = 4096;
/// A gateway's score stays within this, either way.
const MOST_SCORE: i8 = 32;
/// A tunnel that was changed outweighs so many that were kept.
const CHANGE_WEIGHT: i8 = 4;
const SHARED: u64 = 1;

/// Whether a gateway keeps a phone's uplink tunnel while the phone is idle (TS 23.502 4.2.3.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Gateway {
    #[default]
    Untried,
    Keeps,
    Changes,
}

pub struct Statistics {
    scores: Box<[AtomicI8; GATEWAYS]>,
    /// By Masked IMEISV: a hash of it with its one capability, or [`SHARED`].
    devices: SharedWords,
}

impl Statistics {
    pub fn new(capacity: usize) -> Self {
        Self {
            scores: Box::new([const { AtomicI8::new(0) }; _]),
            devices: SharedWords::small((capacity / 16).clamp(1 << 16, 1 << 22)),
        }
    }

    #[inline]
    fn score(&self, gateway: u32) -> &AtomicI8 {
        &self.scores[(gateway >> 20) as usize % GATEWAYS]
    }

    #[inline]
    pub fn gateway(&self, gateway: u32) -> Gateway {
        match self.score(gateway).load(Relaxed) {
            0 => Gateway::Untried,
            1.. => Gateway::Keeps,
            _ => Gateway::Changes,
        }
    }

    /// A phone that is known without its tunnel has come with the same one, or with another.
    /// True if that now is what the gateway is taken to do, and was not before.
    #[inline(always)]
    pub fn note_tunnel(&self, gateway: u32, is_kept: bool) -> bool {
        !(is_kept && self.score(gateway).load(Relaxed) == MOST_SCORE)
            && self.change_score(gateway, is_kept)
    }

    #[inline(never)]
    fn change_score(&self, gateway: u32, is_kept: bool) -> bool {
        let (score, step) = (self.score(gateway), if is_kept { 1 } else { -CHANGE_WEIGHT });
        let old = score.load(Relaxed);
        let new = (old + step).clamp(-MOST_SCORE, MOST_SCORE);
        if new != old {
            score.store(new, Relaxed);
        }
        new != 0 && new.signum() != old.signum()
    }

    /// Takes over an earlier run's verdict.
    pub fn restore(&self, gateway: u32, keeps: bool) {
        let score = if keeps { CHANGE_WEIGHT } else { -CHANGE_WEIGHT };
        _ = self.score(gateway).compare_exchange(0, score, Relaxed, Relaxed);
    }

    /// Notes that a phone with this Masked IMEISV has this capability. True if some such phone has another.
    pub fn is_shared(&self, device: u64, capability: &Blob) -> bool {
        let hash = fold(device, 0x9e37_79b9_7f4a_7c15);
        let (word, own) = (
            &self.devices[(hash >> 16) as usize % self.devices.len()],
            (hash ^ capability.content_hash()) | 2,
        );
        let old = word.load(Relaxed);
        if old != own && old != SHARED {
            word.store(if old == 0 { own } else { SHARED }, Relaxed);
        }
        old != 0 && old != own
    }
}

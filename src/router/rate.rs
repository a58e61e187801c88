//! A token bucket, kept as the time at which it is full again.

use crate::types::{SECOND, Stamp};

#[derive(Clone, Copy, Debug)]
pub struct RateLimit {
    interval: Stamp,
    burst: u64,
    full_at: Stamp,
}

impl RateLimit {
    pub const fn new(per_second: u64, burst: u64) -> Self {
        Self { interval: SECOND / per_second, burst, full_at: 0 }
    }

    pub fn allows(&mut self, now: Stamp) -> bool {
        let full_at = self.full_at.max(now) + self.interval;
        let allowed = full_at <= now + self.burst * self.interval;
        if allowed {
            self.full_at = full_at;
        }
        allowed
    }
}

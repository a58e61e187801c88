//! The time that workers stamp records with.

use crate::types::Stamp;
use std::time::{Instant, SystemTime};

/// The wall clock at start, advanced by the monotonic clock.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    started: Instant,
    base: Stamp,
}

impl Clock {
    /// `not_before` is the newest stamp on disk, in case the wall clock has been set back.
    pub fn start(not_before: Stamp) -> Self {
        let wall = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as Stamp);
        Self { started: Instant::now(), base: wall.max(not_before.saturating_add(1)) }
    }

    #[inline]
    pub fn now(&self) -> Stamp {
        self.base + self.started.elapsed().as_nanos() as Stamp
    }

    pub fn started(&self) -> Stamp {
        self.base
    }
}

//! Turns this appliance's stamps into the group's time, so that clocks may disagree.

use super::layout::{Layout, Tick};
use crate::runtime::Clock;
use crate::types::{SECOND, Stamp};
use anyhow::Result;

pub struct GroupClock {
    clock: Clock,
    /// The group's time less ours.
    offset: Option<i64>,
    /// A time of the group that had passed at start.
    not_before: u64,
}

impl GroupClock {
    pub fn new(clock: Clock, not_before: u64) -> Self {
        Self { clock, offset: None, not_before }
    }

    /// Reads Redis's clock. The offset moves only as far as the round trip proves it wrong, so a
    /// slow reply cannot put one of our stamps before an earlier one.
    pub fn tick(&mut self, layout: &mut Layout, generation: u64, raise: bool) -> Result<Tick> {
        let before = self.clock.now();
        let passed =
            self.offset.map_or(self.not_before, |_| self.of(before).saturating_sub(SECOND / 10));
        let tick = layout.tick(passed, generation, raise)?;
        let least = tick.now.wrapping_sub(self.clock.now()) as i64;
        let most = tick.now.wrapping_sub(before) as i64;
        self.offset = Some(self.offset.unwrap_or(least).min(most).max(least));
        Ok(tick)
    }

    /// The stamp 0, which stands for "never", stays 0.
    pub fn of(&self, stamp: Stamp) -> u64 {
        match stamp {
            0 => 0,
            _ => stamp.saturating_add_signed(self.offset.unwrap_or(0)),
        }
    }

    pub fn now(&self) -> u64 {
        self.of(self.clock.now())
    }

    pub fn stamp(&self, time: u64) -> Stamp {
        if time == 0 {
            return 0;
        }
        time.saturating_add_signed(self.offset.unwrap_or(0).saturating_neg())
    }
}

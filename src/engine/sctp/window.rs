//! Which TSNs of one direction have been seen.

const WINDOW: u32 = 4096;
/// A TSN this far behind is of another life of the association, with the same tag.
const ANOTHER_LIFE: u32 = 1 << 24;

/// Serial number arithmetic (RFC 9260 1.6).
#[inline]
pub fn precedes(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Novelty {
    New,
    Repeated,
    /// Too far behind to tell.
    Unknown,
}

pub struct Window {
    /// None before the first chunk.
    highest: Option<u32>,
    /// Up to here the peer's acknowledgements have been checked.
    checked: u32,
    /// How many TSNs up to `highest` came in order and are not in `bits`, which thus stays out of the cache.
    unwritten: u32,
    /// The receiver window that this direction's sender last advertised, for what it is sent.
    pub advertised: Option<u32>,
    bits: Box<[u64; WINDOW as usize / 64]>,
}

impl Default for Window {
    fn default() -> Self {
        Self { highest: None, checked: 0, unwritten: 0, advertised: None, bits: Box::new([0; _]) }
    }
}

impl Window {
    #[inline]
    fn bit(&mut self, tsn: u32) -> (&mut u64, u64) {
        (&mut self.bits[(tsn % WINDOW / 64) as usize], 1 << (tsn % 64))
    }

    pub fn is_near(&self, tsn: u32) -> bool {
        self.highest
            .is_none_or(|highest| (tsn.wrapping_sub(highest) as i32).unsigned_abs() < ANOTHER_LIFE)
    }

    /// False if the chunk has certainly been seen.
    #[inline]
    pub fn may_be_new(&self, tsn: u32) -> bool {
        self.highest.is_none_or(|highest| precedes(highest, tsn)) || !self.has_lately_seen(tsn)
    }

    pub fn has_lately_seen(&self, tsn: u32) -> bool {
        let Some(back) = self.highest.map(|highest| highest.wrapping_sub(tsn)) else {
            return false;
        };
        back < self.unwritten
            || back < WINDOW && self.bits[(tsn % WINDOW / 64) as usize] >> (tsn % 64) & 1 != 0
    }

    #[inline(always)]
    pub fn is_old_acknowledgement(&self, cumulative: u32) -> bool {
        self.checked.wrapping_sub(cumulative).wrapping_sub(1) < WINDOW
    }

    #[inline(always)]
    pub fn see(&mut self, tsn: u32) -> Novelty {
        if self.see_in_turn(tsn) { Novelty::New } else { self.see_out_of_turn(tsn) }
    }

    /// As [`Self::see`] for the next TSN. False, with nothing done, for any other.
    #[inline(always)]
    pub fn see_in_turn(&mut self, tsn: u32) -> bool {
        let Some(highest) = self.highest.as_mut().filter(|highest| highest.wrapping_add(1) == tsn)
        else {
            return false;
        };
        (*highest, self.unwritten) = (tsn, self.unwritten + u32::from(self.unwritten < WINDOW));
        true
    }

    fn write_out(&mut self) {
        let highest = self.highest.unwrap_or(0);
        for back in 0..std::mem::take(&mut self.unwritten) {
            let (word, bit) = self.bit(highest.wrapping_sub(back));
            *word |= bit;
        }
    }

    #[inline(never)]
    fn see_out_of_turn(&mut self, tsn: u32) -> Novelty {
        self.write_out();
        match self.highest {
            Some(highest) if precedes(highest, tsn) => {
                for skipped in (1..=tsn.wrapping_sub(highest).min(WINDOW))
                    .map(|step| highest.wrapping_add(step))
                {
                    let (word, bit) = self.bit(skipped);
                    *word &= !bit;
                }
                self.highest = Some(tsn);
            }
            Some(highest) if highest.wrapping_sub(tsn) < WINDOW => {}
            Some(highest) if highest.wrapping_sub(tsn) < ANOTHER_LIFE => return Novelty::Unknown,
            _ => (self.highest, self.checked, *self.bits) = (Some(tsn), tsn, [0; _]),
        }
        let (word, bit) = self.bit(tsn);
        let novelty = if *word & bit == 0 { Novelty::New } else { Novelty::Repeated };
        *word |= bit;
        novelty
    }

    /// Whether the peer has received a chunk that did not pass here.
    #[inline(always)]
    pub fn acknowledges_unseen(&mut self, cumulative: u32) -> bool {
        let Some(highest) = self.highest else { return false };
        let unchecked = highest.wrapping_sub(self.checked);
        if unchecked <= self.unwritten && highest.wrapping_sub(cumulative) <= unchecked {
            self.checked = cumulative;
            return false;
        }
        self.acknowledges_gap(cumulative)
    }

    #[inline(never)]
    fn acknowledges_gap(&mut self, cumulative: u32) -> bool {
        let Some(highest) = self.highest.filter(|_| precedes(self.checked, cumulative)) else {
            return false;
        };
        if precedes(highest.wrapping_add(WINDOW), cumulative) {
            return false;
        }
        let count = cumulative.wrapping_sub(std::mem::replace(&mut self.checked, cumulative));
        let tsns = (0..count.min(WINDOW)).map(|back| cumulative.wrapping_sub(back));
        precedes(highest, cumulative)
            || tsns
                .filter(|&tsn| (self.unwritten..WINDOW).contains(&highest.wrapping_sub(tsn)))
                .any(|tsn| self.bits[(tsn % WINDOW / 64) as usize] >> (tsn % 64) & 1 == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::{Novelty::*, *};

    #[test]
    fn each_tsn_is_new_once_across_the_wrap() {
        let mut window = Window::default();
        let seen = [u32::MAX, 1, u32::MAX - 1, 1, 0, 0, 4097, 1, 2].map(|tsn| window.see(tsn));
        assert_eq!(seen, [New, New, New, Repeated, New, Repeated, New, Unknown, New]);
    }

    #[test]
    fn an_acknowledged_gap_is_noticed_once() {
        let mut window = Window::default();
        [10, 11, 13].into_iter().for_each(|tsn| assert_eq!(window.see(tsn), New));
        assert_eq!(
            [11, 13, 13, 14].map(|tsn| window.acknowledges_unseen(tsn)),
            [false, true, false, true]
        );
    }
}
